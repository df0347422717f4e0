"""How a term B Lˢu changes with the controls. All calls are collective.

With zⱼ = (K + pⱼM)⁻¹K u and Lˢu = Σ cⱼzⱼ, the change is

    δB Lˢu + B Lˢ log(L) u δs + B Σ cⱼ (K + pⱼM)⁻¹ δK (u - zⱼ).
"""

import numpy as np

from dolfrac.algebra.matrix import SplitMatrix, random_rows
from dolfrac.algebra.power_matrix import PowerTerm
from dolfrac.algebra.spectral_power import ZERO_ENERGY
from dolfrac.checks import Array
from dolfrac.model.equation.power import CompiledPower
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.numeric import constant_value
from dolfrac.parallel import largest
from dolfrac.sensitivity.controls import Controls
from dolfrac.sensitivity.forms import matrix_change
from dolfrac.sensitivity.maps import Map, chain, total


class PowerChange:
    """The derivatives of B Lˢu by the controls. It is false if none stands in the term."""

    def __init__(self, unknowns: Unknowns, controls: Controls, power: CompiledPower) -> None:
        self._power = power
        self._controls = controls
        self._walls = len(unknowns.fixed)
        self._of_weight = matrix_change(unknowns, controls, power.given.form, power.lumped)
        self._of_operator = matrix_change(unknowns, controls, power.given.operator)
        self._of_exponent = controls.derivatives(power.given.exponent)
        self._require_same_null_space()

    def __bool__(self) -> bool:
        return bool(self._of_weight or self._of_operator or self._of_exponent)

    def __call__(self, states: Array) -> Map | None:
        """The linearised map from the controls to the loads of some states, in one array."""
        free, fixed = self._power.terms()
        power = free.power
        loads = SplitMatrix(free.right, fixed.right).products(states)
        changes = []
        if self._of_weight:
            changes.append(self._of_weight(self._as_states(np.array([*map(power, loads)]))))
        if self._of_exponent:
            rows = np.ravel([free.left @ power.slope(load) for load in loads])
            for control, slope in self._of_exponent:
                slopes = [constant_value(slope)[0] for _ in control.units()]
                changes.append(control.spanning(np.outer(slopes, rows)))
        if self._of_operator:
            poles = len(power.rule.poles)
            z = np.concatenate([power.resolved(np.tile(load, (poles, 1))) for load in loads])
            rests = np.repeat(states, poles, axis=0) - self._as_states(z)
            changes.append(chain(self._of_operator(rests), _summed(free, len(states))))
        return total(changes)

    def _as_states(self, values: Array) -> Array:
        return np.pad(values, [(0, 0), (0, self._walls)])

    def _require_same_null_space(self) -> None:
        """Refuse controls that move an eigenvalue away from 0, where λˢ has an infinite slope."""
        power, comm = self._power.terms()[0].power, self._controls.comm
        if not self._of_operator or not len(power.null) or power.exponent == 1:
            return
        direction = random_rows(comm.rank, self._controls.size)[0].copy()
        noise = power.null * random_rows(comm.rank, power.null.shape[1])[0]
        changes = (self._of_operator(self._as_states(rows)) for rows in (power.null, noise))
        moved, size = (largest(comm, c.forward(direction)) if c else 0.0 for c in changes)
        if moved > ZERO_ENERGY**0.5 * size:
            raise ValueError(
                "a control moves an eigenvalue of the operator of Power away from 0, where its "
                "power has an infinite slope; start from a positive reaction"
            )


def _summed(term: PowerTerm, count: int) -> Map:
    """The map from a load bⱼ for each pole to B Σ cⱼ (K + pⱼM)⁻¹bⱼ, for `count` states at once."""
    power, weights = term.power, term.power.rule.weights

    def forward(loads: Array) -> Array:
        by_state = loads.reshape(count, len(weights), term.left.rows)
        return np.ravel([term.left @ (weights @ power.resolved(rows)) for rows in by_state])

    def backward(multipliers: Array) -> Array:
        loads = map(term.left.transposed_product, multipliers.reshape(count, term.left.rows))
        return np.ravel([power.resolved(np.outer(weights, load)) for load in loads])

    return Map(forward, backward)

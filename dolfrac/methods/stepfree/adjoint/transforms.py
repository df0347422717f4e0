"""A solution û(z) and the adjoints λ(z) = T(z)⁻ᵀ l of some loads, in the coordinates of two bases.

Any derivative of a reading is bilinear in those two. It is summed at the frequencies of a spectrum,
or along the Bromwich contours of a solution in time.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from dolfrac.algebra.system import Forcing
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError, without_warnings
from dolfrac.methods.stepfree.adjoint.reduction import is_stable_subdiffusion
from dolfrac.methods.stepfree.adjoint.responses import (
    END_FRACTION,
    PANEL_FRACTION,
    ReducedProblems,
    ReducedWindow,
    transposed,
)
from dolfrac.methods.stepfree.adjoint.temporal_factors import STEADY, TemporalFactor
from dolfrac.methods.stepfree.expansion import Expansion
from dolfrac.methods.stepfree.galerkin.banded import WholeSpace
from dolfrac.methods.stepfree.galerkin.direct import DirectExpansion
from dolfrac.methods.stepfree.galerkin.inversion import ContourQuadrature
from dolfrac.methods.stepfree.galerkin.poles import ContourShape
from dolfrac.methods.stepfree.galerkin.spectrum import Spectrum
from dolfrac.methods.stepfree.galerkin.transform import LaplaceSystem
from dolfrac.methods.stepfree.galerkin.window import WINDOW_RATIO, windows
from dolfrac.parallel import on_first_rank
from dolfrac.scalar.contour import NODES, Panel, error_weights
from dolfrac.scalar.signals import Signal

# A derivative below this fraction of its size at later times needs no digits of its own.
_NEGLIGIBLE = 1e-3
# An integrand that this many nodes do not resolve is rounding.
_MOST_NODES = 30_000
# The factors for this many panels, and the weights for this many times, are held at once.
_PANELS_AT_ONCE = 16
_TIMES_AT_ONCE = 128


class Coordinates(NamedTuple):
    """The solution and the adjoints at the points z."""

    z: Array
    solution: Array
    """The coordinates of û, by point, signal of the solution, and vector of its basis."""
    adjoints: Array
    """The coordinates of the adjoints, by point, load, and vector of their basis."""


Integrand = Callable[[Coordinates], Array]
"""A function from `Coordinates` to an array by point, by each of the `signals`, and by output."""


class Transforms(Protocol):
    """The bases of solution and adjoints, and sums over their coordinates. Calls are collective."""

    solution_basis: Array
    adjoint_basis: Array
    signals: list[Signal]
    """The signals of the solution, and then the other signals of the temporal factors."""

    def evaluate(self, integrand: Integrand, outputs: int) -> Array:
        """A row of outputs for each time or frequency."""


class PeriodicTransforms:
    """The `Transforms` of a spectrum, whose data are amplitudes and so have no signals."""

    def __init__(self, spectrum: Spectrum, loads: Sequence[Array], frequencies: Array) -> None:
        ivp = spectrum.ivp
        self.signals = [STEADY]
        self.solution_basis, solution = spectrum.coordinates(frequencies)
        held = np.zeros(ivp.system.mass.size - ivp.system.mass.free.rows)
        system = transposed(ivp.system)
        parts = []
        for load in loads:
            forcings = [Forcing(STEADY, load, boundary=held)]
            loaded = dataclasses.replace(system, separated=lambda *_, given=forcings: given)
            with without_warnings():
                adjoint = Spectrum(loaded, frequencies, ivp.rtol, ivp.options)
            parts.append(adjoint.coordinates(frequencies))
        self.adjoint_basis = np.vstack([basis for basis, _ in parts])
        starts = np.cumsum([0] + [len(basis) for basis, _ in parts]).tolist()
        adjoints = [
            _placed(y, start, starts[-1]) for (_, y), start in zip(parts, starts, strict=False)
        ]
        self._coordinates = Coordinates(1j * frequencies, solution[:, None], np.stack(adjoints, 1))

    def evaluate(self, integrand: Integrand, outputs: int) -> Array:
        """The complex amplitudes of the outputs."""
        return integrand(self._coordinates).sum(axis=1)


class _Window(NamedTuple):
    last: float
    rows: Array
    """The positions of the window's times among all times."""
    shape: ContourShape
    coordinates: Callable[[Array], Coordinates]


class TransientTransforms:
    """The `Transforms` of a solution in time. The outputs are zero at t = 0."""

    def __init__(
        self,
        solved: Expansion,
        loads: Sequence[Array],
        times: Array,
        temporals: Sequence[TemporalFactor],
    ) -> None:
        self._ivp = ivp = solved.ivp
        self._times = times
        transform = LaplaceSystem(ivp.system, ivp.forcings)
        self._of_solution = len(transform.signals)
        others = [temporal.signal for temporal in temporals if temporal.signal is not None]
        self.signals = list(dict.fromkeys([*transform.signals, *others, STEADY]))
        space = solved.space if isinstance(solved, DirectExpansion) else None
        if space is None and is_stable_subdiffusion(ivp.system, times.max()):
            space = WholeSpace.if_small(ivp.system, transform, ivp.options)
        if space is None:
            self._windows = self._in_bases(ReducedProblems(solved, loads, times, temporals))
        else:
            self._windows = self._in_whole_space(solved, space, loads)

    def _in_whole_space(
        self, solved: Expansion, space: WholeSpace, loads: Sequence[Array]
    ) -> list[_Window]:
        """The windows of a small system: one factorisation per node serves û and all adjoints."""
        self.solution_basis = self.adjoint_basis = space.vectors
        banded, sides = space.projected_system(), np.array(loads) @ space.vectors.T
        later = np.flatnonzero(self._times > 0)
        found = []
        for last, rows in windows(self._ivp, self._times[later]):
            times = self._times[later[rows]]
            reduced = solved.reduced(last, times) if isinstance(solved, DirectExpansion) else None
            found.append(
                _Window(
                    last,
                    later[rows],
                    reduced.shape if reduced else ContourShape(),
                    lambda z: Coordinates(z, *banded.solve_with_adjoints(z, sides)),
                )
            )
        return found

    def _in_bases(self, problems: ReducedProblems) -> list[_Window]:
        self.solution_basis = problems.state_basis
        self.adjoint_basis = np.vstack(problems.bases)
        return [
            _Window(each.last, each.rows, each.shape, functools.partial(self._reduced, each))
            for each in problems.windows
        ]

    def _reduced(self, window: ReducedWindow, z: Array) -> Coordinates:
        y = np.zeros((len(z), self._of_solution, 0))
        if window.state is not None:
            y = window.state.projected.solve(z, False).y
        nothing = np.zeros((len(z), 0))
        adjoints = [
            _placed(
                reduced.projected.solve(z, False).y[:, 0] if reduced else nothing,
                start,
                len(self.adjoint_basis),
            )
            for reduced, start in zip(window.adjoints, window.adjoint_starts, strict=True)
        ]
        solution = _placed(y, window.state_start, len(self.solution_basis))
        return Coordinates(z, solution, np.stack(adjoints, axis=1))

    def evaluate(self, integrand: Integrand, outputs: int) -> Array:
        """The inverse Laplace transform of the sum of each signal times its integrand."""

        def compute() -> Array:
            result = np.zeros((len(self._times), outputs))
            for window in self._windows:
                first = window.last / WINDOW_RATIO
                contour = window.shape.contour(window.last)
                integral = _BromwichIntegral(
                    ContourQuadrature(contour, self.signals, first, window.last),
                    self.signals,
                    lambda z, window=window: integrand(window.coordinates(z)),
                    self._ivp.rtol,
                )
                for start in range(0, len(window.rows), _TIMES_AT_ONCE):
                    rows = window.rows[start : start + _TIMES_AT_ONCE]
                    floor = _NEGLIGIBLE * np.abs(result).max(axis=0)
                    result[rows] = integral(self._times[rows], floor)
            return result

        with np.errstate(all="ignore"):
            return on_first_rank(self._ivp.system.layout.comm, compute)


class _BromwichIntegral:
    """Re Σ ∫ e^{zt} ĝ(z) F(z) dz over the signals g, by adaptive panels. Not collective."""

    def __init__(
        self,
        quadrature: ContourQuadrature,
        signals: list[Signal],
        function: Callable[..., Array],
        rtol: float,
    ) -> None:
        self._quadrature = quadrature
        self._signals = signals
        self._function = function
        self._rtol = rtol
        self._values: dict[Panel, Array] = {}

    def __call__(self, times: Array, floor: Array) -> Array:
        """The integral, with a row for each time.

        Errors are judged by the moduli of the terms, plus `floor`.
        """
        quadrature = self._quadrature
        known: dict[Panel, Array] = {}
        while quadrature.nodes <= _MOST_NODES:
            new = [panel for panel in quadrature.panels if panel not in known]
            known.update(zip(new, self._on_panels(new, times), strict=True))
            sums, moduli, errors = np.stack([known[panel] for panel in quadrature.panels], axis=1)
            whole = moduli.sum(axis=0) + floor
            if not np.isfinite(whole).all():
                break
            coarse = (errors > PANEL_FRACTION * whole).any(axis=(1, 2))
            too_short = (moduli[-1] > END_FRACTION * self._rtol * whole).any()
            if not quadrature.refine(np.append(coarse, too_short)):
                return sums.sum(axis=0)
        raise ConvergenceError(f"a derivative cannot be resolved by t = {times.max():g}")

    def _on_panels(self, panels: list[Panel], times: Array) -> Array:
        """For each panel its integral, that of the modulus, and its error, by time and output."""
        rule = self._quadrature.contour.rule
        missing = [panel for panel in panels if panel not in self._values]
        for start in range(0, len(missing), _PANELS_AT_ONCE):
            batch = missing[start : start + _PANELS_AT_ONCE]
            values = self._function(rule(batch)[0].ravel())
            self._values.update(zip(batch, np.split(values, len(batch)), strict=True))
        values = np.stack([self._values[panel] for panel in panels])
        z, of_rule = rule(panels)
        used = np.flatnonzero(values.any(axis=(0, 1, 3)))
        weights = np.empty((len(panels), len(times), NODES, len(used)), dtype=complex)
        for place, number in enumerate(used):
            transform = self._signals[number].smooth_transform(z.ravel(), times)[0]
            weights[..., place] = (transform.reshape(-1, *z.shape) * of_rule).swapaxes(0, 1)
        flat = values[:, :, used].reshape(len(panels), NODES * len(used), values.shape[-1])

        def summed(factors: Array, terms: Array) -> Array:
            return factors.reshape(*factors.shape[:-2], terms.shape[1]) @ terms

        errors = np.abs(summed(error_weights(weights, axis=2), flat)).max(axis=0)
        moduli = summed(np.abs(weights), np.abs(flat))
        return np.stack([summed(weights, flat).real, moduli, errors], axis=1)


def _placed(coordinates: Array, start: int, size: int) -> Array:
    """Coordinates along the last axis, among the zeros for the other vectors of a basis."""
    whole = np.zeros((*coordinates.shape[:-1], size), dtype=complex)
    whole[..., start : start + coordinates.shape[-1]] = coordinates
    return whole

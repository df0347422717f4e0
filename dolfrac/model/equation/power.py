"""`Power`, and the terms B Lˢu that it gives in an equation."""

from typing import Any, NamedTuple

import numpy as np
import ufl

from dolfrac import checks
from dolfrac.algebra.matrix import SplitMatrix
from dolfrac.algebra.power_matrix import PowerTerm, with_powers
from dolfrac.algebra.rigid import rigid_motions
from dolfrac.algebra.spectral_power import ZERO_ENERGY, SpectralPower
from dolfrac.algebra.system import Pencil, combination_of
from dolfrac.checks import Array
from dolfrac.methods.stepfree.lanczos.growth import is_semidefinite
from dolfrac.model.equation.dt import current_recorder
from dolfrac.model.equation.mass import mass_form
from dolfrac.model.equation.operators import FormAction, MatrixAssembler, NonlinearOperator
from dolfrac.model.equation.parsing import PowerForm
from dolfrac.model.equation.structure import has_mass, sum_of_squares_test
from dolfrac.model.symbolic.cached import Cached, inputs_of
from dolfrac.model.symbolic.numeric import constant_value
from dolfrac.model.symbolic.separation import ONE
from dolfrac.parallel import anywhere, collective, reduce, require_same

_OPERATOR = "the operator of Power"
# An eigenvalue must be this many times one that counts as zero.
_CLEAR_OF_ZERO = 4.0


def Power(u: Any, s: Any, operator: Any = None) -> Any:
    """The spectral power Lˢu, for use inside the `equation` of a `Problem`. Not collective.

    It multiplies each eigenfunction of L by λˢ. L has the problem's Dirichlet conditions, and
    natural ones elsewhere. With Dirichlet values that are not zero, the power acts on u less their
    L-harmonic extension. This is not the integral fractional Laplacian.

    Args:
        u: The u of `equation(u, v)`, which must be one Lagrange field.
        s: A number or `fem.Constant` in (0, 1].
        operator: L, as a bilinear form or a linear function `(u, v) -> form`. It must be symmetric,
            non-negative and free of time. Default: -Δ.

    Returns:
        A UFL expression like u. The equation must be linear in it, with a factor that may depend on
        x and on time.
    """
    return current_recorder("Power").power(u, s, operator)


class CompiledPower:
    """The matrices of one term B Lˢu, each assembled again if its inputs change. Collective."""

    def __init__(self, given: PowerForm, matrices: MatrixAssembler, kind: str) -> None:
        self.given = given
        self._unknowns = unknowns = matrices.unknowns

        def cached(name: str, form: ufl.Form, kind: str) -> Cached[SplitMatrix]:
            return Cached(unknowns.comm, inputs_of(form), matrices.assembler(name, form, kind))

        self._stiffness = cached(_OPERATOR, given.operator, "consistent")
        self._mass = cached("mass", mass_form(unknowns.V, ONE), kind)
        self._weight = cached("the factor of Power", given.form, kind)
        self.lumped = kind == "lumped" and has_mass(given.form)
        """Whether B is lumped."""
        self._action = FormAction(unknowns, given.operator)
        self._is_squares = sum_of_squares_test(given.operator)
        self._pencil = Cached(unknowns.comm, self._stiffness.inputs, self._checked_pencil)
        inputs = self._stiffness.inputs + inputs_of(ufl.as_ufl(given.exponent))
        self._power = Cached(unknowns.comm, inputs, self._new_power)
        self.terms = Cached(unknowns.comm, inputs + self._weight.inputs, self._new_terms)
        """The term's free and its Dirichlet columns."""

    def _checked_pencil(self) -> tuple[Pencil, Array]:
        """K and M, and the rigid motions that K annihilates."""
        pencil = Pencil(self._unknowns.layout, self._stiffness().free, self._mass().free)
        if not pencil.stiffness.symmetric:
            raise ValueError(f"{_OPERATOR} must be symmetric; write advection as a term of its own")
        is_plain = not anywhere(pencil.layout.comm, not self._is_squares())
        if not is_plain and not is_semidefinite(pencil):
            raise ValueError(
                f"{_OPERATOR} must be non-negative, and this one has an eigenvalue < 0"
            )
        self._require_resolved_constants(pencil)
        return pencil, rigid_motions(pencil, self._action, np.inf).null

    def _require_resolved_constants(self, pencil: Pencil) -> None:
        """Refuse a reaction that the form has, and that is lost in the rounding of K."""
        motions, comm = self._action.motions(), pencil.layout.comm
        products = self._action.products(transposed=False) if len(motions) else motions
        for z, product in zip(motions, products, strict=True):
            is_constant = not anywhere(comm, ((z != 0) & (z != 1)).any())
            energy, mass = reduce(comm, [z @ product, z @ (pencil.mass @ z)])
            if is_constant and 0 < energy <= _CLEAR_OF_ZERO * ZERO_ENERGY * pencil.top * mass:
                raise ValueError(
                    f"{_OPERATOR} has the eigenvalue {energy / mass:.2g}, which is lost in the "
                    "rounding of its matrix, though its power is not small; coarsen the mesh, or "
                    "raise the reaction or leave it out"
                )

    def _new_power(self) -> SpectralPower:
        with collective(self._unknowns.comm):
            [value] = constant_value(ufl.as_ufl(self.given.exponent))
            if not 0 < checks.real_number("the exponent of Power", value) <= 1:
                raise ValueError(f"the exponent of Power must lie in (0, 1], got {value}")
        require_same(self._unknowns.comm, "the exponent of Power", value)
        return SpectralPower(*self._pencil(), value)

    def _new_terms(self) -> tuple[PowerTerm, PowerTerm]:
        weight, power, stiffness = self._weight().free, self._power(), self._stiffness()
        factors = combination_of(weight, [power.pencil.mass])
        multiple = None if factors is None else float(factors[0])
        free, fixed = (PowerTerm(1.0, weight, power, columns, multiple) for columns in stiffness)
        return free, fixed


class OperatorWithPowers(NamedTuple):
    """N(u) + Σ B Lˢu at a time, and its Jacobian. Collective."""

    local: NonlinearOperator
    terms: list[tuple[PowerTerm, PowerTerm]]

    def residual(self, state: Array) -> Array:
        """The residual on the free unknowns."""
        total = self.local.residual(state)
        for free, fixed in self.terms:
            total += free.left @ free.power(SplitMatrix(free.right, fixed.right) @ state)
        return total

    def jacobian(self, state: Array) -> Any:
        """The Jacobian on the free unknowns."""
        return self.linearised(state).free

    def linearised(self, state: Array) -> SplitMatrix:
        """The Jacobian with its Dirichlet columns."""
        return with_powers(self.local.linearised(state), self.terms)

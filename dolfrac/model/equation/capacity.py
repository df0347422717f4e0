"""The compiled term c(u) ∂ₜu of an equation, as with an apparent heat capacity.

It has the form B(u) ∂ₜy of a storage's term, with y = u and the matrix B(u) in the place of g.
"""

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfrac.algebra.matrix import SplitMatrix
from dolfrac.checks import Array
from dolfrac.model.equation.derivatives import Derivative, DerivativeTerm
from dolfrac.model.equation.operators import MatrixAssembler
from dolfrac.model.equation.storage import Storage, StorageAtTime
from dolfrac.model.equation.storage_forms import NOT_LINEAR_IN_DT
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.model.symbolic.finite_slopes import with_finite_slopes
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.scalar.kernels import FrequencyRange, PowerSum
from dolfrac.scalar.variable_order import OrderNode

_NAME = "the factor in front of Dt"


class Capacity(Storage):
    """The compiled forms of the matrix B(u) in a term c(u) ∂ₜu. All calls are collective."""

    def _compile(self, form: ufl.Form, u: fem.Function, matrices: MatrixAssembler) -> None:
        rate = fem.Function(u.function_space)
        self._rates = rate.x.array
        self.assembled = substituted(form, {form.arguments()[1]: rate})
        self._compiled = compile_form(self.assembled, _NAME)
        self._matrix = matrices.assembler(_NAME, form, "consistent")
        change = expand_derivatives(ufl.derivative(with_finite_slopes(self.assembled, u), u))
        self._change = None if change.empty() else matrices.assembler(_NAME, change, "consistent")

    def terms(self, frequencies: FrequencyRange | None) -> list[DerivativeTerm]:
        """The single term B(u) ∂ₜu. An order that is not 1 at present is refused."""
        terms = Derivative.terms(self, frequencies)
        kernels = [term.kernel for term in terms]
        orders = [[a for a, _ in P.terms] if isinstance(P, PowerSum) else None for P in kernels]
        if orders != [[1.0]]:
            raise ValueError(NOT_LINEAR_IN_DT)
        return terms

    def at(self, t: float, node: OrderNode | None) -> "CapacityAtTime":
        """The term B(u) ∂ₜu at the time `t`."""
        return CapacityAtTime(self, t, node, 1.0)

    def stored(self, term: StorageAtTime, state: Array) -> Array:
        """The variable under the derivative, which is u."""
        return state.copy()

    def linearised(self, term: StorageAtTime, state: Array, earlier: Array) -> SplitMatrix:
        """The matrix B(u, t) at a state."""
        self.move_to(term, state)
        return self._matrix()

    def move_with_rate(self, term: StorageAtTime, state: Array, rate: Array) -> None:
        """Give the coefficients in the forms their values for a state and its derivative."""
        self.move_to(term, state)
        self._rates[self._unknowns.order] = rate

    def load(self, term: StorageAtTime, state: Array, rate: Array) -> Array:
        """The product B(u, t) · `rate`, in the order of a state."""
        self.move_with_rate(term, state, rate)
        return self._unknowns.assemble_all(self.assembled, self._compiled)[self._unknowns.order]

    def change_of_load(self, term: StorageAtTime, state: Array, rate: Array) -> SplitMatrix | None:
        """The derivative of B(u, t) · `rate` by u, or None if it is zero."""
        self.move_with_rate(term, state, rate)
        return self._change() if self._change else None


class CapacityAtTime(StorageAtTime):
    """The `StorageTerm` of a `Capacity`. Collective."""

    storage: Capacity
    acts_on_u = True

    def load(self, state: Array, rate: Array) -> Array:
        """B(u) times the derivative of u."""
        return self.storage.load(self, state, rate)

    def change_of_load(self, state: Array, rate: Array) -> SplitMatrix | None:
        """The derivative of B(u) · `rate` by u, or None if it is zero."""
        return self.storage.change_of_load(self, state, rate)

"""The compiled terms g(t) · P(∂ₜ) S(u, t) of an equation."""

from dataclasses import dataclass

import ufl
from dolfinx import fem

from dolfrac.algebra.matrix import Matrix, SplitMatrix
from dolfrac.checks import Array
from dolfrac.model.equation.derivatives import Derivative, DerivativeTerm
from dolfrac.model.equation.operators import MatrixAssembler
from dolfrac.model.equation.storage_forms import StorageForm
from dolfrac.model.equation.structure import has_mass, is_diagonal, is_pointwise
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.model.symbolic.lumping import LumpedForm
from dolfrac.model.symbolic.numeric import evaluate_tree, scalar_tree
from dolfrac.model.symbolic.powers import with_products
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.model.symbolic.roots import iteration_jacobian, with_odd_powers
from dolfrac.scalar.kernels import ABOVE_ONE, FrequencyRange
from dolfrac.scalar.variable_order import OrderNode

_NAME = "the expression under Dt"


class Storage(Derivative):
    """A compiled storage S. Its `form` and matrices have the structure of S'. Collective."""

    highest_order = 1.0

    def __init__(
        self, given: StorageForm, matrices: MatrixAssembler, clock: Clock, kind: str
    ) -> None:
        structure, order = given.structure, given.placeholder.order
        if order.varies and order.time is not None:
            raise ValueError(
                "Dt takes no order α(x, t) for an expression that is nonlinear in u or changes in "
                "time; give the expression a field of its own in a mixed space"
            )
        # Unlike row sums, quadrature at the vertices can lump fields that are coupled.
        is_coupled = matrices.can_lump_all and is_pointwise(structure) > is_diagonal(structure)
        super().__init__(
            given.placeholder, structure, matrices, "equation", "consistent" if is_coupled else kind
        )
        self._unknowns = matrices.unknowns
        self._clock = clock
        self.factor = scalar_tree(given.factor)
        self.unweighted = form = given.form
        """The form of S, with a placeholder for the weight of an order that varies."""
        if self.varying is not None:
            form = substituted(form, {self.weight: self.varying.weight})
        self.lumping = None
        if kind == "lumped" and has_mass(structure):
            self.lumping = LumpedForm(form, given.u)
            form = self.lumping.form
        self._values = given.u.x.array
        self._compile(form, given.u, matrices)

    def _compile(self, form: ufl.Form, u: fem.Function, matrices: MatrixAssembler) -> None:
        earlier = fem.Function(u.function_space)
        self._earlier_values = earlier.x.array
        self.assembled = with_products(with_odd_powers(form, u))
        """The linear form that is assembled, in which u and all coefficients stand."""
        self._compiled = compile_form(self.assembled, _NAME)
        jacobian = with_products(iteration_jacobian(form, u, earlier))
        if jacobian.empty():
            raise ValueError(
                f"{_NAME} has no slope, so it does not determine u; smooth its jump, for example "
                "with tanh"
            )
        self._jacobian = matrices.assembler(_NAME, jacobian, "consistent")

    def terms(self, frequencies: FrequencyRange | None) -> list[DerivativeTerm]:
        """The terms for the present value of the order. An order above 1 is refused."""
        terms = super().terms(frequencies)
        if (highest := max([term.kernel.highest for term in terms], default=0)) > ABOVE_ONE:
            raise ValueError(
                "Dt takes no order above 1 for an expression that is nonlinear in u or changes in "
                f"time, got {highest:.3g}; give the expression a field of its own in a mixed space"
            )
        return terms

    def at(self, t: float, node: OrderNode | None) -> "StorageAtTime":
        """The term of one node of the order, at a time."""
        self._clock.set(t)
        return StorageAtTime(self, t, node, float(evaluate_tree(self.factor)))

    def stored(self, term: "StorageAtTime", state: Array) -> Array:
        """S(u, t), in the order of a state."""
        self.move_to(term, state)
        return self._unknowns.assemble_all(self.assembled, self._compiled)[self._unknowns.order]

    def linearised(self, term: "StorageAtTime", state: Array, earlier: Array) -> SplitMatrix:
        """The Jacobian S'(u, t), for an iteration that has come from `earlier` to `state`."""
        self.move_to(term, state)
        self._earlier_values[self._unknowns.order] = earlier
        return self._jacobian()

    def move_to(self, term: "StorageAtTime", state: Array) -> None:
        """Give the coefficients in the forms their values for a term at a state."""
        self._clock.set(term.t)
        if self.varying is not None and term.node is not None:
            self.varying.select(term.node)
        if self.lumping is not None:
            self.lumping.update()
        # Assembly brings the ghosts up to date.
        self._values[self._unknowns.order] = state


@dataclass(frozen=True)
class StorageAtTime:
    """The `StorageTerm` of a `Storage`. Collective."""

    storage: Storage
    t: float
    node: OrderNode | None
    factor: float

    acts_on_u = False

    def stored(self, state: Array) -> Array:
        """S(u), with the rows of the Dirichlet unknowns too."""
        return self.storage.stored(self, state)

    def load(self, state: Array, rate: Array) -> Array:
        """The factor g(t) times `rate`, the time derivative of S."""
        return self.factor * rate

    def change_of_load(self, state: Array, rate: Array) -> SplitMatrix | None:
        """The derivative of `load` by u, which is zero."""
        return None

    def jacobian(self, state: Array, earlier: Array | None = None) -> Matrix:
        """S'(u) on the free unknowns."""
        return self.storage.linearised(self, state, state if earlier is None else earlier).free

    def linearised(self, state: Array) -> SplitMatrix:
        """S'(u) with its Dirichlet columns."""
        return self.storage.linearised(self, state, state)

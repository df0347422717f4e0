"""From UFL to the matrices of an equation, and to the action of its operator, linear or not."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfrac.algebra.matrix import Matrix, SplitMatrix
from dolfrac.checks import Array
from dolfrac.model.equation.linear_part import split_off_linear
from dolfrac.model.equation.structure import has_mass, is_diagonal
from dolfrac.model.space.fields import fields_of, flat_components
from dolfrac.model.space.pattern import Pattern
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.cached import Cached, inputs_of
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.model.symbolic.finite_slopes import with_finite_slopes
from dolfrac.model.symbolic.forms import with_fixed_degrees
from dolfrac.model.symbolic.powers import with_products
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.parallel import anywhere, require_finite, return_freed_memory

# With fewer unknowns on each rank, a product with a matrix costs more than assembling its terms.
_LEAST_FOR_A_MATRIX = 300

# A pattern of this many unknowns leaves holes in the heap that are worth handing back.
_WORTH_TRIMMING = 50_000


class MatrixAssembler:
    """Assembles all matrices of a problem on one sparsity pattern. Collective.

    `operator` is bilinear, unless it is a residual in `u`. The pattern also covers `others`.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        name: str,
        operator: ufl.Form,
        u: fem.Function | None,
        others: list[ufl.Form],
    ) -> None:
        self.unknowns = unknowns
        self._name = name
        self._others = others
        self._was_released = False
        self._operator = (
            operator if u is None else ufl.derivative(with_finite_slopes(operator, u), u)
        )
        self._compiled = compile_form(self._operator, name)
        self._unlumpable = [
            (number, field)
            for number, field in enumerate(fields_of(unknowns.V))
            if not (field.lagrange and field.holds_values) or field.element.degree > 1
        ]

    @cached_property
    def _pattern(self) -> Pattern:
        V = self.unknowns.V
        covering = self._compiled
        # An integral whose derivative vanishes is not compiled, and gives no entries.
        integrals = expand_derivatives(self._operator).integrals()
        own = {(integral.integral_type(), integral.subdomain_id()) for integral in integrals}
        needed = {("cell", "everywhere")}
        if any(form.integrals_by_type("interior_facet") for form in self._others):
            needed.add(("interior_facet", "everywhere"))
        if not needed <= own:
            trial, test = ufl.TrialFunction(V), ufl.TestFunction(V)
            form = ufl.inner(trial, test) * ufl.dx
            if any(kind == "interior_facet" for kind, _ in own | needed):
                form += ufl.inner(ufl.avg(trial), ufl.avg(test)) * ufl.dS
            covering = compile_form(form)
        return Pattern(self.unknowns, covering)

    def release(self) -> None:
        """Free the pattern, which weighs as much as a matrix. If it is needed again, it stays."""
        if not self._was_released:
            self._was_released = self.__dict__.pop("_pattern", None) is not None
            if self.unknowns.size > _WORTH_TRIMMING:
                return_freed_memory()

    def operator(self) -> SplitMatrix:
        """The operator, or its Jacobian, for the current values of its coefficients."""
        return self._pattern.assemble(self._operator, self._compiled, self._name)

    @property
    def can_lump_all(self) -> bool:
        """Whether every field has Lagrange elements of degree 0 or 1."""
        return not self._unlumpable

    def assembler(self, name: str, form: ufl.Form, kind: str) -> Callable[[], SplitMatrix]:
        """The call that assembles a form. If `kind` is `"lumped"`, a mass matrix is lumped."""
        if kind == "lumped" and has_mass(form):
            return self._lumped(name, form)
        compiled = compile_form(form, name)
        return lambda: self._pattern.assemble(form, compiled, name)

    def _lumped(self, name: str, form: ufl.Form) -> Callable[[], SplitMatrix]:
        if not is_diagonal(form):
            raise ValueError(
                "mass='lumped' cannot lump a derivative that couples components, or that acts on "
                "u and on its gradient with one order; use mass='consistent'"
            )
        unknowns = self.unknowns
        sums = row_sums(form)
        compiled = compile_form(sums, name)

        def assemble() -> SplitMatrix:
            diagonal = unknowns.assemble_vector(sums, compiled)
            require_finite(unknowns.comm, name, diagonal)
            for number, field in self._unlumpable:
                if anywhere(unknowns.comm, diagonal[unknowns.layout.fields[number]].any()):
                    raise ValueError(
                        "lumping can give a negative or zero mass to unknowns of "
                        f"{field.element.family.name} elements of degree {field.element.degree}; "
                        "use Lagrange elements of degree 1, or mass='consistent' with "
                        "projection='l2'"
                    )
            return unknowns.diagonal_matrix(diagonal)

        return assemble


def row_sums(form: ufl.Form) -> ufl.Form:
    """The diagonal of a lumped matrix. Values at the vertices would give no mass where ρ = 0."""
    trial = form.arguments()[1]
    ones = ufl.as_tensor(np.ones(trial.ufl_shape).tolist()) if trial.ufl_shape else 1
    return substituted(with_fixed_degrees(form), {trial: ones})


class NonlinearForm:
    """A form in u, compiled so that it is quick to assemble many times. Calls are collective."""

    def __init__(
        self, form: ufl.Form, u: fem.Function, matrices: MatrixAssembler, clock: Clock
    ) -> None:
        self.values: Array = u.x.array
        self.matrices = matrices
        self.clock = clock
        self._linear: Cached[SplitMatrix] | None = None
        unknowns = matrices.unknowns
        form = with_fixed_degrees(form)
        if unknowns.size > _LEAST_FOR_A_MATRIX * unknowns.comm.size:
            linear, rest = split_off_linear(form, u, clock)
            if not linear.empty() and not rest.empty():
                assemble = matrices.assembler("operator", linear, "consistent")
                self._linear = Cached(unknowns.comm, inputs_of(linear), assemble)
                form = rest
        form = with_products(form)
        self.rest = form
        self.compiled = compile_form(form)

    def at(self, t: float) -> "NonlinearOperator":
        """The operator at a time, for the current values of other coefficients."""
        return NonlinearOperator(self, None if self._linear is None else self._linear(), t)


class NonlinearOperator(NamedTuple):
    """N(u) at a time, and its Jacobian. Collective."""

    form: NonlinearForm
    linear: SplitMatrix | None
    """The matrix of the terms that are linear in u, if they were split off the form."""
    t: float

    def residual(self, state: Array) -> Array:
        """The residual N(u) on the free unknowns."""
        form = self.form
        self._move_to(state)
        residual = form.matrices.unknowns.assemble_vector(form.rest, form.compiled)
        if self.linear is not None:
            residual += self.linear @ state
        return residual

    def jacobian(self, state: Array) -> Matrix:
        """N'(u) on the free unknowns."""
        return self.linearised(state).free

    def linearised(self, state: Array) -> SplitMatrix:
        """N'(u) with its Dirichlet columns."""
        self._move_to(state)
        return self.form.matrices.operator()

    def _move_to(self, state: Array) -> None:
        self.form.clock.set(self.t)
        # Assembly brings the ghosts up to date.
        self.form.values[self.form.matrices.unknowns.order] = state


class FormAction:
    """The `RigidAction` of a bilinear form, for the present values of its coefficients."""

    def __init__(self, unknowns: Unknowns, form: ufl.Form) -> None:
        self._unknowns = unknowns
        self._form = form
        self._compiled: dict[bool, tuple[ufl.Form, fem.Form | None]] = {}
        mesh = unknowns.V.mesh
        block = unknowns.block
        self._offset = fem.Constant(mesh, np.zeros(block))
        self._slope = fem.Constant(mesh, np.zeros((block, mesh.geometry.dim)))

    def motions(self) -> Array:
        """The rigid modes that vanish on all Dirichlet unknowns."""
        unknowns = self._unknowns
        rows = [unknowns.affine(*field)[unknowns.free] for field in self._allowed()]
        return np.reshape(rows, (len(rows), len(unknowns.free)))

    def products(self, transposed: bool) -> Array:
        """The form's matrix K, or Kᵀ, times each of the rigid `motions`."""
        if transposed not in self._compiled:
            form = self._applied(transposed)
            self._compiled[transposed] = form, None if form.empty() else compile_form(form)
        (form, compiled) = self._compiled[transposed]
        fields = self._allowed()
        rows = np.zeros((len(fields), len(self._unknowns.free)))
        for row, (offset, slope) in zip(rows, fields, strict=True):
            self._offset.value = offset
            self._slope.value = slope
            if compiled is not None:
                row[:] = self._unknowns.assemble_vector(form, compiled)
        return rows

    def _allowed(self) -> list[tuple[Array, Array]]:
        unknowns = self._unknowns
        return [
            field
            for field in unknowns.rigid_fields()
            if not anywhere(unknowns.comm, unknowns.affine(*field)[unknowns.fixed].any())
        ]

    def _applied(self, transposed: bool) -> ufl.Form:
        V = self._unknowns.V
        (test, trial) = self._form.arguments()
        field = self._offset
        if len(self._unknowns.rigid_fields()) > self._unknowns.block:
            field = field + self._slope * ufl.SpatialCoordinate(V.mesh)
        entries = np.vectorize(lambda i: field[int(i)], otypes=[object])(flat_components(V))
        shaped = ufl.as_tensor(entries.tolist())
        mapping = {test: shaped, trial: test} if transposed else {trial: shaped}
        return expand_derivatives(substituted(with_fixed_degrees(self._form), mapping))

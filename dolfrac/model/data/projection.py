"""How `initial` and `velocity` enter the space: L2, lumped or Ritz projection, or interpolation.

Every projection keeps the Dirichlet values at t = 0.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfrac.algebra.linear import LinearSolver
from dolfrac.algebra.matrix import Matrix, SplitMatrix
from dolfrac.algebra.options import MASS_OPTIONS
from dolfrac.algebra.system import Pencil
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.model.data.loads import DataTerm, LoadBuilder, is_sum
from dolfrac.model.data.measures import Measure
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.cached import Cached, Input, inputs_of, terminals
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.model.symbolic.expressions import as_expression, interpolator, is_python_callable
from dolfrac.model.symbolic.forms import is_rough
from dolfrac.model.symbolic.numeric import constant_value
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.model.symbolic.separation import space_free
from dolfrac.parallel import largest, require_finite

Projection = Callable[[], Array]
"""A collective call that returns the free values of u_h(0)."""

# Conjugate gradients on a mass matrix get no closer than this.
_PROJECTION_RTOL = 1e-14
# A projection is corrected if it leaves more than this fraction of its load.
_PROJECTION_RESIDUAL = 2e-14

# Data satisfy the Dirichlet conditions if they are within this fraction of their size of them.
_SAME_BOUNDARY = 1e-8
# Data are not in H1 if one more degree changes their gradient by this fraction of its energy.
_UNRESOLVED_ENERGY = 0.1
# Data that vary by less than this fraction are constant, and their gradient is rounding.
_CONSTANT = 1e-10
# The Ritz iteration shifts K by this fraction of its lowest eigenvalue. If that turns out to be too
# much, it takes this fraction of the shift.
_RITZ_SHIFT = 1e-2
# It has stalled if a correction is more than this fraction of the last.
_RITZ_STALLED = 0.3
# It ends at a correction of this relative size, which is rounding.
_RITZ_TOLERANCE = 1e-13
# Each of its solves has this accuracy, and a stalled iteration is accepted at it.
_RITZ_SOLVE_RTOL = 1e-8
# It needs about 8 solves, and gives up after this many.
_MOST_RITZ_SOLVES = 40


def initial_load(
    unknowns: Unknowns,
    name: str,
    terms: list[DataTerm],
    mass: Cached[SplitMatrix],
    boundary: Cached[Array],
) -> Cached[Array]:
    """⟨v, χ⟩ for the free basis functions χ, less the fraction of the Dirichlet values."""
    inputs: list[Input] = [*(term.load for term in terms), *mass.inputs, boundary]
    inputs += [value for term in terms for value in inputs_of(term.g)]

    def add_up() -> Array:
        loads = (constant_value(term.g)[0] * term.load() for term in terms)
        total = sum(loads, -(mass().fixed @ boundary()))
        require_finite(unknowns.comm, name, total)
        return total

    return Cached(unknowns.comm, inputs, add_up)


def mass_projection(
    unknowns: Unknowns, load: Cached[Array], mass: Cached[SplitMatrix]
) -> Callable[[], Projection]:
    """Project by M u_h = load. One call fixes the data, and the call that it returns solves."""

    def prepare() -> Projection:
        return functools.cache(functools.partial(mass_solve, unknowns, mass().free, load()))

    return Cached(unknowns.comm, [load, *mass.inputs], prepare)


def mass_solve(unknowns: Unknowns, matrix: Matrix, right_side: Array) -> Array:
    """M⁻¹ times a load, to rounding. Collective."""
    # M does not couple the fields, so each can have its own scale.
    comm = unknowns.comm
    nodal = right_side / matrix.diagonal
    fields = unknowns.layout.fields
    scale = [largest(comm, nodal[field]) or 1.0 for field in fields] @ fields
    right_side = right_side / scale
    as_one_field = unknowns.layout._replace(fields=fields.any(axis=0, keepdims=True))
    solver = LinearSolver(as_one_field, MASS_OPTIONS, _PROJECTION_RTOL, 1, own=True)
    values = solver.solve(matrix, right_side)
    # The solver's test is on u, which a delta in a tiny cell dominates. What lasts is M u.
    residual = right_side - matrix @ values
    if largest(comm, residual) > _PROJECTION_RESIDUAL * largest(comm, right_side):
        values += solver.solve(matrix, residual)
    solver.release()
    return scale * values


def has_point_values(data: Any) -> bool:
    """Whether data can be interpolated."""
    return not (isinstance(data, Measure | ufl.Form) or is_sum(data))


def pointwise_data(V: fem.FunctionSpace, name: str, data: Any, projection: str) -> Any:
    """The data as a callable or a UFL expression. Data without point values are refused."""
    if not has_point_values(data):
        raise ValueError(
            f"projection={projection!r} needs {name} data with point values, which a measure, a "
            "linear form or a list lacks; use projection='l2' or 'lumped'"
        )
    if is_python_callable(data):
        return data
    return as_expression(V.mesh, name, 0 if data is None else data, tuple(V.value_shape))


def interpolant(V: fem.FunctionSpace, name: str, data: Any) -> Callable[[], fem.Function]:
    """A collective call that interpolates the data as they are then."""
    u = fem.Function(V)
    fill = interpolator(name, data, u)

    def interpolate() -> fem.Function:
        fill()
        require_finite(V.mesh.comm, name, u.x.array)
        return u

    return interpolate


class RitzProjection:
    """The Ritz projection u_h of v, with a(u_h, χ) = a(v, χ).

    In the null space of a, such as the mean, u_h is the L2 projection.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        name: str,
        data: Any,
        form: ufl.Form,
        stiffness: Cached[SplitMatrix],
        mass: Cached[SplitMatrix],
        boundary: Cached[Array],
        l2_projection: Projection,
    ) -> None:
        self._unknowns = unknowns
        self._stiffness = stiffness
        self._mass = mass
        self._boundary = boundary
        self._l2_projection = l2_projection
        V = unknowns.V
        self._name = name
        self._nodal = interpolant(V, name, data)
        self._fine: list[Callable[[], fem.Function]] = []
        """For data without a UFL gradient, their interpolants of two higher degrees."""
        self._energies: list[fem.Form] = []
        is_callable = is_python_callable(data)
        if not is_callable and not all(
            f.ufl_element() in ufl.H1 for f in terminals(data, fem.Function)
        ):
            raise _not_in_h1()
        if not is_callable and space_free(data):
            data = self._nodal()
        if is_callable or is_rough(data):
            # A callable has no gradient, and UFL's gradient of a conditional ignores its jump.
            degree = V.element.basix_element.degree
            shape = tuple(V.value_shape) or None
            spaces = [fem.functionspace(V.mesh, ("Lagrange", degree + k, shape)) for k in (2, 3)]
            self._fine = [interpolant(space, name, data) for space in spaces]
            coarse, data = (interpolate() for interpolate in self._fine)
            self._energies = [
                compile_form(ufl.inner(ufl.grad(e), ufl.grad(e)) * ufl.dx)
                for e in (data - coarse, data)
            ]
        self.form = substituted(form, {form.arguments()[1]: data})
        self._compiled = compile_form(self.form)

    def __call__(self) -> Array:
        """The Ritz projection of the present data, on the free unknowns."""
        unknowns = self._unknowns
        comm = self._unknowns.comm
        boundary = self._boundary()
        nodal = self._nodal().x.array
        size = largest(comm, nodal)
        if largest(comm, nodal[unknowns.fixed] - boundary) > _SAME_BOUNDARY * size:
            raise ValueError(
                f"projection='ritz' needs {self._name} data that satisfy bcs; use projection='l2'"
            )
        if self._fine:
            spread = max(largest(comm, interpolate().x.array - size) for interpolate in self._fine)
            change, whole = (comm.allreduce(fem.assemble_scalar(e)) for e in self._energies)
            if change > _UNRESOLVED_ENERGY * whole and spread > _CONSTANT * size:
                raise _not_in_h1()
        stiffness = self._stiffness()
        load = unknowns.assemble_vector(self.form, self._compiled) - stiffness.fixed @ boundary
        require_finite(comm, f"the gradient of {self._name}", load)

        # Corrections by K + σM converge to the answer and leave the null space of K alone.
        pencil = Pencil(unknowns.layout, stiffness.free, self._mass().free)
        solver = LinearSolver(pencil.layout, {}, _RITZ_SOLVE_RTOL, 8, own=True)
        u = self._l2_projection()
        previous = np.inf
        shift = _RITZ_SHIFT * pencil.bottom
        matrix = pencil.stiffness.shifted(shift, pencil.mass)
        for _ in range(_MOST_RITZ_SOLVES):
            correction = solver.solve(matrix, load - pencil.stiffness @ u)
            u = u + correction
            change = largest(comm, correction)
            stalled = change > _RITZ_STALLED * previous
            if change <= (_RITZ_SOLVE_RTOL if stalled else _RITZ_TOLERANCE) * largest(comm, u):
                solver.release()
                return u
            if stalled:
                shift *= _RITZ_SHIFT
                matrix = pencil.stiffness.shifted(shift, pencil.mass)
            previous = np.inf if stalled else change
        raise ConvergenceError("projection='ritz' does not converge here; use projection='l2'")


def _not_in_h1() -> ValueError:
    return ValueError(
        "projection='ritz' needs initial data in H1, and these are discontinuous or not resolved "
        "by the mesh; use projection='l2' or 'lumped'"
    )


class Projector(NamedTuple):
    """How data at t = 0 are projected."""

    unknowns: Unknowns
    clock: Clock
    kind: str
    density: Any
    mass: Cached[SplitMatrix]
    """The mass matrix: lumped for the lumped projection, and consistent for the others."""
    operator: ufl.Form
    stiffness: Cached[SplitMatrix]


class Projected(NamedTuple):
    """The projection of data at t = 0, as collective calls that read the present data."""

    values: Projection
    """A call for the projected data on the free unknowns."""
    load: Callable[[], Array] | None = None
    """A call for the projector's mass matrix times `values`, if that is known without a solve."""
    deferred: Callable[[], Projection] | None = None
    """With `load`: a call that gives the present `values` at any later time."""

    def fixed(self, mass: Matrix) -> tuple[Projection, Array]:
        """A call for the projection of the present data, and `mass` times that projection."""
        if self.load and self.deferred:
            return self.deferred(), self.load()
        values = self.values()
        return lambda: values, mass @ values


def project(projector: Projector, name: str, data: Any, boundary: Cached[Array]) -> Projected:
    """Compile the projection of one argument, which has these Dirichlet values. Collective."""
    unknowns, clock, kind, density, mass, operator, stiffness = projector
    if isinstance(data, tuple) and any(map(callable, data)):
        raise TypeError(f"{name} must not be a pair (g, load); to add data, pass a list")
    if kind in ("interpolate", "ritz"):
        pointwise = pointwise_data(unknowns.V, name, data, kind)
        if kind == "interpolate":
            nodal = interpolant(unknowns.V, name, pointwise)
            return Projected(lambda: nodal().x.array[unknowns.free])
    terms = LoadBuilder(unknowns, clock.at_rest(), name, density).terms(data)
    if any(term.functions for term in terms):
        raise TypeError(f"{name} must not hold a pair (g, load) whose g is a function of t")
    load = initial_load(unknowns, name, terms, mass, boundary)
    deferred = mass_projection(unknowns, load, mass)

    def by_mass() -> Array:
        return deferred()()

    if kind != "ritz":
        return Projected(by_mass, load, deferred)
    return Projected(
        RitzProjection(unknowns, name, pointwise, operator, stiffness, mass, boundary, by_mass)
    )


def velocity_on_boundary(unknowns: Unknowns, data: Any, moving: bool) -> Cached[Array]:
    """The Dirichlet part of ∂ₜu(0): from `data` if the Dirichlet values move, and otherwise zero.

    Data without point values give zero too. The L2 projection makes up for that in M ∂ₜu(0).
    """
    comm = unknowns.comm
    if not moving or not has_point_values(data):
        return Cached(comm, [], lambda: 0.0 * unknowns.fixed)
    pointwise = pointwise_data(unknowns.V, "velocity", data, "interpolate")
    nodal = interpolant(unknowns.V, "velocity", pointwise)
    return Cached(comm, [lambda: nodal().x.array], lambda: nodal().x.array[unknowns.fixed])

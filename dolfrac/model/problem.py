"""The problem as the user states it."""

import copy
import zlib
from collections.abc import Callable, Mapping, Sequence
from time import perf_counter
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfrac import checks
from dolfrac.checks import brief
from dolfrac.errors import refusing_deep_expressions
from dolfrac.model.discretisation import Discretisation, ProblemDefinition
from dolfrac.model.equation.orders import Order
from dolfrac.model.equation.parsing import short_form
from dolfrac.model.space.fields import degree_of, fields_of, require_basis, unknowns_of
from dolfrac.model.symbolic.cached import Cached
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.expressions import is_python_callable
from dolfrac.parallel import collective, one_blas_thread, require_same
from dolfrac.scalar.kernels import PowerSum


class Problem:
    """A time-fractional equation and its data. Collective.

    Give either `equation`, or `alpha` for ρ ∂ₜᵅu + L u = f. Forms are compiled and data are checked
    at once. Each solve reads the Constants and Functions as they are then, orders included, and
    assembles again whatever has changed.

    Args:
        V: A function space, scalar, vector-valued or mixed. On a mixed space, all data have the
            flat shape of u.
        alpha: Any order that `Dt` takes, such as a number in (0, 2] or `{order: weight}`.
        bcs: Dirichlet conditions on `V` or its parts; `[]` means natural conditions. For values
            that depend on `time`, see `dirichlet`.
        operator: With `alpha`: L, as a UFL bilinear form or a function `(u, v) -> form` that may
            be nonlinear in `u`. Default: -Δ.
        initial: A number, UFL expression, `Function`, callable of `x`, UFL linear form or
            measure, or a list of these to add. Default: zero. A field without a derivative needs
            none.
        source: f, in the same forms, or a pair `(g, load)` for g(t) × load, where g is a Python
            function of t, `Measured`, `PiecewiseLinear`, or a UFL expression in `time`. Default:
            zero.
        time: A scalar `fem.Constant` that the forms depend on and that the solver sets.
        mass: `"consistent"`, or `"lumped"` into its row sums (degree 1 only).
        projection: How `initial` and `velocity` enter the space: `"l2"`, `"lumped"`, `"ritz"` or
            `"interpolate"`.
        storage: With `alpha`: ρ > 0, as a number, UFL expression or `Function`. Default: 1.
        equation: A function `(u, v) -> form` for the whole left side, written with `Dt`.
        velocity: ∂ₜu(0), for orders above 1, in the forms of `initial`. Default: zero.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        alpha: Any = None,
        *,
        bcs: Sequence[fem.DirichletBC],
        operator: Any = None,
        initial: Any = None,
        source: Any = None,
        time: fem.Constant | None = None,
        mass: str = "consistent",
        projection: str = "l2",
        storage: Any = None,
        equation: Callable[[Any, Any], Any] | None = None,
        velocity: Any = None,
    ) -> None:
        _require_supported(V)
        with collective(V.mesh.comm):
            checks.choice("mass", mass, ("consistent", "lumped"))
            checks.choice("projection", projection, ("l2", "lumped", "ritz", "interpolate"))
            _require_one_form(alpha, equation, operator, storage)
            clock = Clock(time)
            order = None if alpha is None else Order.parse("alpha", alpha, time)
        require_same(V.mesh.comm, "mass and projection", mass, projection)
        if order is not None:
            equation = short_form(V, order, operator, storage)
        assert equation is not None
        self._alpha = dict(alpha) if isinstance(alpha, Mapping) else alpha
        definition = ProblemDefinition(
            V=V,
            equation=equation,
            alpha=order,
            bcs=bcs,
            initial=initial,
            velocity=velocity,
            source=source,
            clock=clock,
            mass=mass,
            projection=projection,
        )
        self._definition = definition
        started = perf_counter()
        self._discretisation = _for_each_geometry(definition, lambda: Discretisation(definition))
        with one_blas_thread(), refusing_deep_expressions():
            self._discretisation().assemble(None)
        self._setup_seconds = perf_counter() - started

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space."""
        return self._definition.V

    @property
    def alpha(self) -> Any:
        """The order, or a dict of weights by order. It is None for an `equation`."""
        order = self._definition.alpha
        plain_numbers = order is not None and all(
            isinstance(s.order, float) and isinstance(s.weight, float) and not s.riemann_liouville
            for s in order.summands
        )
        return PowerSum.parse(self._alpha, most=2).as_given() if plain_numbers else self._alpha

    def __repr__(self) -> str:
        V = self.V
        discretisation = self._discretisation.last
        orders = dict.fromkeys(str(derivative.order) for derivative in discretisation.derivatives)
        unknowns = unknowns_of(V)
        cells = V.mesh.topology.index_map(V.mesh.topology.dim).size_global
        kind = discretisation.reason_for_stepping or "linear, with constant coefficients"
        return (
            f"<Problem of order {', '.join(orders)}: {unknowns} unknowns of degree {degree_of(V)} "
            f"on {cells} {V.mesh.topology.cell_name()} cells; {kind}>"
        )


def _for_each_geometry(
    definition: ProblemDefinition, discretise: Callable[[], Discretisation]
) -> Cached[Discretisation]:
    """Cache a discretisation until the coordinates change: users move and scale meshes in place."""
    x = definition.V.mesh.geometry.x
    return Cached(definition.comm, [lambda: np.array(zlib.crc32(x))], discretise)


def restated_problem(problem: Problem, discretisation: Discretisation) -> Problem:
    """A copy of `problem` that uses `discretisation`, which is on a finer space. Collective."""
    definition = discretisation.definition
    ready = [discretisation]
    result = copy.copy(problem)
    result._definition = definition
    result._discretisation = _for_each_geometry(
        definition, lambda: ready.pop() if ready else Discretisation(definition)
    )
    result._discretisation()
    result._setup_seconds = 0.0
    return result


def definition_of(problem: Any) -> ProblemDefinition:
    """The arguments that a `Problem` was built from. Any other type is refused. Not collective."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a dolfrac.Problem, got {brief(problem)}")
    return problem._definition


def discretisation_of(problem: Problem) -> Discretisation:
    """The compiled problem, for the mesh as it stands now. Collective."""
    return problem._discretisation()


def take_setup_seconds(problem: Problem) -> float:
    """The seconds that building the problem took, for the first solve that asks, and then 0."""
    seconds = problem._setup_seconds
    problem._setup_seconds = 0.0
    return seconds


def _require_one_form(alpha: Any, equation: Any, operator: Any, storage: Any) -> None:
    if (alpha is None) == (equation is None):
        got = "neither" if alpha is None else "both"
        raise ValueError(f"give either alpha or equation, got {got}")
    if equation is None:
        return
    if operator is not None or storage is not None:
        raise ValueError("operator and storage go with alpha; write them into the equation")
    if not is_python_callable(equation):
        raise TypeError(f"equation must be a function of (u, v), got {brief(equation)}")


def _require_supported(V: Any) -> None:
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a dolfinx.fem.FunctionSpace, got {brief(V)}")
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise RuntimeError(
            f"dolfrac needs a real, double-precision PETSc build, and this one has "
            f"{np.dtype(PETSc.ScalarType)} scalars; switch to the real build of DOLFINx"
        )
    if V.mesh.geometry.x.dtype != np.float64:
        raise ValueError(f"the mesh must have float64 coordinates, got {V.mesh.geometry.x.dtype}")
    if V.mesh.topology.dim == 0:
        raise ValueError(
            "the mesh has only points as cells; dolfrac needs cells of 1 to 3 dimensions"
        )
    if len(V.component()):
        raise ValueError("V must be a whole space, and this is a part of one; collapse it")
    if fields_of(V)[-1].components.stop != np.prod(V.value_shape):
        raise ValueError(
            "this DOLFINx has two shapes for a symmetric tensor in a mixed space; leave out "
            "symmetry=True, or use version 0.11"
        )
    require_basis(V, "V")

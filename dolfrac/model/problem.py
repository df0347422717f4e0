"""The problem as the user states it."""

import zlib
from collections.abc import Mapping, Sequence
from time import perf_counter
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfrac import checks
from dolfrac.algebra.system import System
from dolfrac.checks import brief
from dolfrac.model.assembly import Assembly, Description
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.cached import Cached
from dolfrac.model.symbolic.clock import Clock
from dolfrac.parallel import collective, one_blas_thread, require_same, shared_comm
from dolfrac.scalar.kernels.powers import Powers


class Problem:
    """The equation ρ ∂ₜᵅu + L u = f with a Caputo derivative, and its data. Collective.

    Forms are compiled and data are checked at once. Each solve reads the Constants and Functions
    as they are then, and assembles again whatever has changed.

    Args:
        V: A Lagrange space of any degree, scalar or vector-valued.
        alpha: An order in (0, 1], or `{order: weight}` for a sum of derivatives.
        bcs: Dirichlet conditions on `V`; `[]` means natural conditions. For values that depend on
            `time`, see `dirichlet`.
        operator: L, as a UFL bilinear form or a function `(u, v) -> form` that may be nonlinear
            in `u`. Default: -Δ.
        initial: A number, UFL expression, `Function`, callable of `x`, UFL linear form or
            measure, or a list of these to add. Default: zero.
        source: f, in the same forms, or a pair `(g, load)` for g(t) × load, where g is a Python
            function of t, `Measured`, or a UFL expression in `time`. Default: zero.
        time: A scalar `fem.Constant` that the forms depend on and that the solver sets.
        mass: `"consistent"`, or `"lumped"` into its row sums (degree 1 only).
        projection: How `initial` becomes u_h(0): `"l2"`, `"lumped"`, `"ritz"` or `"interpolate"`.
        storage: ρ > 0, as a number, UFL expression or `Function`. Default: 1.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        alpha: float | Mapping[float, float],
        *,
        bcs: Sequence[fem.DirichletBC],
        operator: Any = None,
        initial: Any = None,
        source: Any = None,
        time: fem.Constant | None = None,
        mass: str = "consistent",
        projection: str = "l2",
        storage: Any = None,
    ) -> None:
        _require_supported(V)
        with collective(V.mesh.comm):
            checks.choice("mass", mass, ("consistent", "lumped"))
            checks.choice("projection", projection, ("l2", "lumped", "ritz", "interpolate"))
            derivative, clock = Powers.parse(alpha), Clock(time)
        require_same(V.mesh.comm, "alpha, mass and projection", derivative.terms, mass, projection)
        given = Description(
            V, derivative, bcs, operator, initial, source, clock, mass, projection, storage
        )
        self._model = Model(given)

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space."""
        return self._model.given.V

    @property
    def alpha(self) -> float | dict[float, float]:
        """The order, or a dict of weights by order."""
        return self._model.given.derivative.as_given()


class Model:
    """What the solvers get of a `Problem`. Collective."""

    def __init__(self, given: Description) -> None:
        started, mesh = perf_counter(), given.V.mesh
        self.given, self.clock, self.comm = given, given.clock, shared_comm(mesh.comm)
        # Everything depends on the coordinates, and users do move and scale meshes in place.
        self._assembly = Cached(
            self.comm, [lambda: np.array(zlib.crc32(mesh.geometry.x))], lambda: Assembly(given)
        )
        self._unreported_seconds = 0.0
        with one_blas_thread():
            self.discretise()
        self._unreported_seconds = perf_counter() - started

    def discretise(self) -> tuple[Unknowns, System, float]:
        """The numbering, the system as it stands now, and the seconds spent on it."""
        started = perf_counter() - self._unreported_seconds
        self._unreported_seconds = 0.0
        PETSc.garbage_cleanup(self.comm)
        assembly = self._assembly()
        return assembly.unknowns, assembly.system(), perf_counter() - started


def model_of(problem: Any) -> Model:
    """The inside of what must be a `Problem`."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a dolfrac.Problem, got {brief(problem)}")
    return problem._model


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
    element = V.ufl_element()
    if element.is_mixed or element.element_family != basix.ElementFamily.P or len(V.component()):
        raise ValueError(
            f"V must be a whole Lagrange space, scalar or vector-valued, got {element}; collapse "
            "a subspace, and give a system one space with a shape"
        )

"""`initial` or `velocity`, and the projection that takes it into the space."""

from collections.abc import Callable
from typing import Any, NamedTuple

import ufl

from dolfrac.algebra.matrix import Blocks, Matrix
from dolfrac.checks import Array
from dolfrac.model.data import projection
from dolfrac.model.data.loads import Loads
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.cached import Cached
from dolfrac.model.symbolic.clock import Clock


class Projector(NamedTuple):
    """How data at t = 0 are projected."""

    unknowns: Unknowns
    clock: Clock
    kind: str
    density: Any
    mass: Cached[Blocks]
    """Lumped for the lumped projection, and consistent for the others."""
    operator: ufl.Form
    stiffness: Cached[Blocks]


class Projected(NamedTuple):
    """Collective calls for the present values of the data."""

    values: projection.Projection
    """The free unknowns."""
    load: Callable[[], Array] | None = None
    """The projector's mass matrix times those, where that is known without a solve."""
    deferred: Callable[[], projection.Projection] | None = None
    """With `load`: a call that gives the present `values` at any later time."""

    def fixed(self, mass: Matrix) -> tuple[projection.Projection, Array]:
        """A call for the values as the data are now, and `mass` times those."""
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
        pointwise = projection.pointwise_data(unknowns.V, name, data, kind)
        if kind == "interpolate":
            nodal = projection.interpolant(unknowns.V, name, pointwise)
            return Projected(lambda: nodal().x.array[unknowns.free])
    terms = Loads(unknowns, clock.at_rest(), name, density).terms(data)
    if any(term.functions for term in terms):
        raise TypeError(f"{name} must not hold a pair (g, load) whose g is a function of t")
    load = projection.initial_load(unknowns, name, terms, mass, boundary)
    deferred = projection.mass_projection(unknowns, load, mass)

    def by_mass() -> Array:
        return deferred()()

    if kind != "ritz":
        return Projected(by_mass, load, deferred)
    return Projected(
        projection.RitzProjection(
            unknowns, name, pointwise, operator, stiffness, mass, boundary, by_mass
        )
    )


def velocity_on_boundary(unknowns: Unknowns, data: Any, moving: bool) -> Cached[Array]:
    """The Dirichlet part of ∂ₜu(0): that of the data where the values move, and otherwise zero.

    Data without point values give zero too. The L2 projection makes up for that in M ∂ₜu(0).
    """
    comm = unknowns.comm
    if not moving or not projection.has_point_values(data):
        return Cached(comm, [], lambda: 0.0 * unknowns.fixed)
    pointwise = projection.pointwise_data(unknowns.V, "velocity", data, "interpolate")
    nodal = projection.interpolant(unknowns.V, "velocity", pointwise)
    return Cached(comm, [lambda: nodal().x.array], lambda: nodal().x.array[unknowns.fixed])

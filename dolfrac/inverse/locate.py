"""`locate`: the point releases behind some readings."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfrac import checks
from dolfrac.checks import Array
from dolfrac.errors import warn
from dolfrac.geometry.cells import bounding_box
from dolfrac.geometry.points import locate as locate_in_mesh
from dolfrac.inverse.experiment import Experiment, abscissae_of
from dolfrac.inverse.forward import ForwardModel
from dolfrac.inverse.misfit import Misfit
from dolfrac.inverse.releases import ReleaseSearch
from dolfrac.methods.stepfree.adjoint.responses import SensorResponses, sensor_responses
from dolfrac.methods.stepfree.adjoint.temporal_factors import STEADY, TemporalFactor
from dolfrac.methods.stepfree.expansion import Expansion
from dolfrac.methods.stepfree.krylov import Krylov
from dolfrac.model.data.loads import LoadBuilder
from dolfrac.model.data.measures import NoPoints, PointDelta
from dolfrac.model.data.time_factors import TimeFactor, require_time_factor
from dolfrac.model.discretisation import Discretisation
from dolfrac.model.problem import Problem
from dolfrac.model.space.evaluation import stencils
from dolfrac.model.space.fields import field_of_component, flat_components
from dolfrac.model.symbolic.expressions import is_python_callable
from dolfrac.model.symbolic.separation import ONE
from dolfrac.parallel import collective, led_by_first_rank, one_blas_thread, reduce, require_same
from dolfrac.scalar.kernels import InitialData
from dolfrac.sensitivity import maps
from dolfrac.sensitivity.data import inverse_mass
from dolfrac.sensitivity.jacobian import require_adjoint
from dolfrac.sensitivity.maps import Map

# A sensor's curves are kept as far as they exceed this fraction of its strongest.
_KEPT = 1e-9
# A release whose readings are below this fraction of the largest anywhere is lost in their error.
_FAINT = 1e-7
# A node whose readings are within this fraction of a combination of known ones adds nothing.
_DEPENDENT = 1e-10


class UnitResponses:
    """The weighted readings of a unit release at each place, in a few coordinates.

    `maps` has for each temporal factor of the `responses` the map from the release to its load, or
    None. All calls are collective.
    """

    def __init__(
        self,
        misfit: Misfit,
        responses: SensorResponses,
        maps: list[Map | None],
        component: int,
    ) -> None:
        self._unknowns = unknowns = misfit.models[0].discretisation.unknowns
        self._component = component
        self._comm = unknowns.comm
        u = fem.Function(unknowns.V)
        weights = misfit.spread(0, misfit.weights)
        self._rotations = []
        fields = []
        for basis, own, weight in zip(responses.bases, responses.columns, weights.T, strict=True):
            tables = [weight[:, None] * table[:, 0, own] for table in responses.tables]
            rotation = self._comm.bcast(_range_of(tables))
            self._rotations.append(rotation)
            for row in rotation:
                parts = [row @ table @ basis for table in tables]
                field = sum(
                    x if m is None else m.backward(x) for x, m in zip(parts, maps, strict=True)
                )
                unknowns.fill(u, np.pad(field, (0, len(unknowns.fixed))))
                fields.append(u.x.array.copy())
        self._fields = np.reshape(fields, (len(fields), len(u.x.array)))
        self._nodes, self._x = self._candidates()
        self._squares = np.einsum("ij,ij->j", self._fields, self._fields)[self._nodes]
        self._floor = _FAINT**2 * float(reduce(self._comm, self._squares.max(initial=0.0), MPI.MAX))
        self.box = np.array(bounding_box(unknowns.V.mesh))

    def _candidates(self) -> tuple[Array, Array]:
        """The owned unknowns of the component, and their coordinates."""
        V = self._unknowns.V
        field = field_of_component(V, "locate", self._component)
        place = flat_components(field.space).ravel()[self._component - field.components.start]
        entries = field.dofs()[:, place :: field.space.ufl_element().block_size]
        space = field.space.collapse()[0] if field.path else V
        x = np.zeros((self._fields.shape[1], V.mesh.geometry.dim))
        x[entries] = space.tabulate_dof_coordinates()[space.dofmap.list, : x.shape[1]]
        nodes = np.intersect1d(entries, self._unknowns.free)
        return nodes, x[nodes]

    def coordinates(self, readings: Array) -> Array:
        """The coordinates of weighted readings by time and sensor, 0 if missing. Not collective."""
        pairs = zip(self._rotations, readings.T, strict=True)
        return np.concatenate([rotation @ curve for rotation, curve in pairs])

    def at(self, points: Array) -> Array:
        """The response to a unit release at each point, as a row. Outside the mesh it is zero."""
        V = self._unknowns.V
        values = np.zeros((len(points), len(self._fields)))
        found = locate_in_mesh(V.mesh, points, strict=False)
        dofs, basis = stencils(V, found)[self._component]
        values[found.rows] = np.einsum("rpk,pk->pr", self._fields[:, dofs], basis)
        values = reduce(self._comm, values)
        return values * ((values**2).sum(axis=1, keepdims=True) > self._floor)

    def best_node(self, residual: Array, known: Array) -> Any:
        """The node where one more release lowers χ² most, or None if it does so nowhere.

        The readings of the releases found so far span the orthonormal rows `known`.
        """
        overlaps = (np.vstack([residual, known]) @ self._fields)[:, self._nodes]
        new = self._squares - (overlaps[1:] ** 2).sum(axis=0)
        usable = (self._squares > self._floor) & (new > _DEPENDENT * self._squares)
        gains = np.where(usable, overlaps[0], 0.0) / np.sqrt(np.where(usable, new, 1.0))
        mine = (gains.max(), self._x[gains.argmax()].tolist()) if len(gains) else (0.0, [])
        gain, point = max(self._comm.allgather(mine))
        return np.array(point) if gain > 0 else None


def _range_of(tables: list[Array]) -> Array:
    """Orthonormal rows that span the columns of all tables, each of which has its own unit."""
    columns = np.hstack([table / (np.abs(table).max(initial=0.0) or 1.0) for table in tables])
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > _KEPT * values.max(initial=0.0)].T


def locate(
    problem: Problem,
    sensors: Any,
    times: npt.ArrayLike,
    data: npt.ArrayLike,
    *,
    sigma: npt.ArrayLike,
    g: Any = None,
    component: int = 0,
    max_points: int = 10,
    petsc_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> PointDelta:
    """Find how many point releases explain the readings, where they are and how strong. Collective.

    The problem must be one that `Krylov` solves. Its own data count as a known background, to which
    the releases add. A release is positive, and is reported only if noise is unlikely to mimic it.

    Args:
        problem: The problem without the releases.
        sensors: As for `Solution.sample`, but no `Outflow` and no function of u.
        times: The times of the readings. Those at t = 0 are ignored.
        data: As for `Experiment`.
        sigma: The standard deviation of the noise: a number, or an array like `data`.
        g: None if the releases are the initial value. For a source g(t) × releases: a number, a
            Python function of t, `Measured`, or a UFL expression in `time`.
        component: What is released, as a place in the flat value of u.
        max_points: The most releases to look for. If the data ask for more, that draws a warning.
        petsc_options: As for `solve`.
        progress: Whether a long search shows a counter, as `solve` does.

    Returns:
        The releases, the strongest first, with their `points` and `weights`. There may be none.
    """
    if sigma is None:
        raise TypeError("locate needs sigma, to tell a release from noise")
    if sensors is None:
        raise TypeError("locate needs sensors; to recover a release from whole fields, use fit")
    experiment = Experiment(problem, sensors, data, times=times, sigma=sigma)
    misfit = Misfit([experiment], Krylov(), petsc_options)
    [model] = misfit.models
    discretisation, comm = model.discretisation, misfit.comm
    times = abscissae_of(experiment)
    count = int(np.count_nonzero(misfit.spread(0, misfit.weights)[times > 0]))
    with collective(comm):
        most = checks.count("max_points", max_points)
        factor = _require_locatable(model, count, g, component)
    require_same(comm, "the options of locate", repr((most, component, g is None)))
    with (
        one_blas_thread(),
        discretisation.clock.restored(),
        misfit.showing("locate", progress),
    ):
        discretisation.clock.set(0.0)
        background = model.predict()
        assert background.solved is not None
        left = misfit.spread(0, -misfit.of([background]))
        left[times == 0] = 0
        _, solved = background.solved
        unit_responses = _unit_responses(misfit, solved, factor, component)
        coordinates = unit_responses.coordinates(left)

        def lead(ask: Any) -> Any:
            return ReleaseSearch(
                responses=lambda points: ask(("at", points)),
                best_node=lambda *arguments: ask(("best_node", *arguments)),
                box=unit_responses.box,
                data=coordinates,
                rest=max(float(np.sum(left**2) - coordinates @ coordinates), 0.0),
                readings=count,
            ).run(most)

        def serve(request: tuple[Any, ...]) -> Any:
            misfit.report("placing releases")
            method, *arguments = request
            return getattr(unit_responses, method)(*arguments)

        found, needs_more = led_by_first_rank(comm, lead, serve)
        if needs_more:
            warn(f"the data ask for more than max_points={most} releases; raise it, or check sigma")
        else:
            misfit.warn_if_poor(found.chi_square, "positive point releases do not explain them")
        return _measure(discretisation, found.points, found.amounts, component, weighted=g is None)


def _require_locatable(model: ForwardModel, readings: int, g: Any, component: int) -> Any:
    """Refuse what cannot be searched, and return g as a UFL expression and Python functions."""
    discretisation = model.discretisation
    mesh = model.problem.V.mesh
    if discretisation.reason_for_stepping:
        raise ValueError(
            "locate needs a problem that takes no time steps, but "
            f"{discretisation.reason_for_stepping}; fit the weights of a PointDelta instead"
        )
    require_adjoint(model.sensors[0], "locate")
    model.sensors[0].require_linear("locate")
    field_of_component(model.problem.V, "locate", component)
    if mesh.topology.dim < mesh.geometry.dim:
        raise ValueError("locate needs cells that fill their space, and no curve or surface")
    if not readings:
        raise ValueError("locate needs readings at times after 0")
    if g is None:
        if discretisation.definition.projection not in ("l2", "lumped"):
            raise ValueError("a release as the initial value needs projection='l2' or 'lumped'")
        return None
    if is_python_callable(g):
        return ONE, (g,)
    expression = g if callable(g) else ufl.as_ufl(checks.real_number("g", g))
    require_time_factor(expression, "locate")
    return expression, ()


def _unit_responses(misfit: Misfit, solved: Expansion, g: Any, component: int) -> UnitResponses:
    [model] = misfit.models
    discretisation = model.discretisation
    system = solved.ivp.system
    later = solved.ivp.times
    temporals: list[TemporalFactor] = []
    loads: list[Map | None] = []
    if g is None:
        projector = discretisation.projector()
        for kernel, A in zip(system.kernels, system.matrices, strict=True):
            if kernel.start >= InitialData.VALUE:
                temporals.append(TemporalFactor(STEADY, kernel))
                through_mass = maps.chain(inverse_mass(projector), maps.product(A.free))
                loads.append(None if A is projector.mass() else through_mass)
        if not temporals:
            raise ValueError("no derivative of this equation takes an initial value; pass g")
    else:
        factor = TimeFactor(misfit.comm, g[0], discretisation.clock, g[1], "g")
        signal = factor.signal(later[0], later[-1], solved.ivp.rtol) if factor.varies else STEADY
        temporals = [TemporalFactor(signal)]
        loads = [None if factor.varies else maps.times(factor(later[-1]))]
    probe = model.sensors[0].matrix()
    free = len(discretisation.unknowns.free)
    sensors = [probe[[row]].toarray()[0, :free] for row in range(probe.shape[0])]
    responses = sensor_responses(solved, sensors, abscissae_of(model.experiments[0]), temporals)
    return UnitResponses(misfit, responses, loads, component)


def _measure(
    discretisation: Discretisation, points: Array, amounts: Array, component: int, weighted: bool
) -> PointDelta:
    """The releases as a `PointDelta`, the strongest first.

    An initial value is `weighted` by the coefficient ρ, which its weights must leave out.
    """
    V: fem.FunctionSpace = discretisation.definition.V
    unit = np.eye(int(np.prod(V.value_shape)))[component].reshape(tuple(V.value_shape))
    if not len(points):
        return NoPoints(points, np.empty((0, *unit.shape)))
    density = discretisation.projector().density if weighted else ONE
    if density is not ONE:
        loads = LoadBuilder(
            discretisation.all_unknowns,
            discretisation.clock.at_rest(),
            "storage",
            density,
        )
        # The basis functions add up to 1, so the entries of a unit load add up to the storage.
        sums = [loads.terms(PointDelta([x], unit))[0].load().sum() for x in points]
        amounts = amounts / discretisation.unknowns.comm.allreduce(np.array(sums))
    order = np.argsort(-amounts)
    return PointDelta(points[order], np.multiply.outer(amounts[order], unit))

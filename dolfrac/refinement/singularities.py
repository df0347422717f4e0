"""The points of Dirac data, and the sensors that would read an infinite value there."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dolfrac.checks import Array
from dolfrac.geometry.cells import bounding_box
from dolfrac.geometry.points import coordinates
from dolfrac.model.data.measures import Measure, Points, Simplices
from dolfrac.model.discretisation import AssembledSystem, Discretisation
from dolfrac.readings.sensors import Sensors
from dolfrac.scalar.kernels import PowerSum

# A sensor lies on a source if it is closer than this fraction of the coordinates.
_COINCIDENT = 1e-12


def _supports(data: Any) -> Iterator[Any]:
    if isinstance(data, Measure):
        yield from (term.support for term in data.terms)
    elif isinstance(data, list | tuple):
        for part in data:
            yield from _supports(part)


def _points(discretisation: Discretisation, data: Any) -> Array:
    mesh = discretisation.unknowns.V.mesh
    given = [support.points for support in _supports(data) if isinstance(support, Points)]
    none = np.empty((0, mesh.geometry.dim))
    return np.concatenate([none, *(coordinates(mesh, "points", points) for points in given)])


def sensor_points(discretisation: Discretisation, sensors: Any) -> Array:
    """The points of point sensors, and of the `PointDelta`s among other sensors. Collective."""
    if sensors is None:
        return _points(discretisation, None)
    compiled = Sensors(discretisation, sensors)
    if not compiled.names:
        raise ValueError("sensors is empty; leave it out for the error of the fields")
    if compiled.given:
        return _points(discretisation, compiled.given)
    return coordinates(discretisation.unknowns.V.mesh, "points", sensors)


def data_points(discretisation: Discretisation) -> Array:
    """The points of the `PointDelta`s in the initial data and the source. Collective."""
    definition = discretisation.definition
    return _points(discretisation, [definition.initial, definition.velocity, definition.source])


def dirac_points(discretisation: Discretisation, sensors: Any) -> Array:
    """Where the solution or a dual one has a singularity within a cell. Collective."""
    return np.concatenate([data_points(discretisation), sensor_points(discretisation, sensors)])


def require_finite_readings(system: AssembledSystem, sensors: Any) -> None:
    """Refuse a point sensor on a point source in 2D or 3D, or on a curve in 3D. Collective."""
    discretisation = system.discretisation
    definition = discretisation.definition
    # Only the heat equation smooths out an initial δ.
    smooths = all(
        isinstance(P, PowerSum) and P.terms[0][0] == P.highest == 1 for P in system.kernels
    )
    data = [definition.source, definition.velocity, None if smooths else definition.initial]
    require_off_deltas(discretisation, data, sensors)


def require_off_deltas(discretisation: Discretisation, data: list[Any], sensors: Any) -> None:
    """Refuse a point sensor on a point of `data` in 2D or 3D, or on a curve in 3D. Collective."""
    mesh = discretisation.definition.V.mesh
    points = sensor_points(discretisation, sensors)
    starts = ends = _points(discretisation, data)[: None if mesh.topology.dim > 1 else 0]
    for support in _supports(data):
        if isinstance(support, Simplices) and support.corners.shape[1] < mesh.topology.dim:
            first, second = coordinates(mesh, "vertices", support.vertices)[support.corners.T]
            starts, ends = np.concatenate([starts, first]), np.concatenate([ends, second])
    closest = _COINCIDENT * np.abs(bounding_box(mesh)).max()
    for point in points:
        if (_distances(point, starts, ends) <= closest).any():
            raise ValueError(
                f"the sensor at {point.tolist()} lies on a Dirac delta of the data, where the "
                "solution has no finite value; move it off, as to the radius of a well, or let it "
                "read a mean over a region"
            )


def _distances(point: Array, starts: Array, ends: Array) -> Array:
    """The distances from a point to segments, which may have no length."""
    along = ends - starts
    squares = np.sum(along**2, axis=1).clip(min=np.finfo(float).tiny)
    fractions = (np.sum((point - starts) * along, axis=1) / squares).clip(0, 1)
    return np.linalg.norm(starts + fractions[:, None] * along - point, axis=1)

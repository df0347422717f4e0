"""What the sensors would read of a unit release, as a field over the place of the release."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfrac.checks import Array
from dolfrac.geometry.cells import bounding_box
from dolfrac.geometry.points import locate
from dolfrac.inverse.experiment import Experiment
from dolfrac.methods.stepfree.adjoint.responses import Responses
from dolfrac.model.space.evaluation import stencils
from dolfrac.model.space.fields import field_of_component, flat_components
from dolfrac.parallel import reduce
from dolfrac.sensitivity.maps import Map

# A sensor's curves are kept as far as they exceed this share of its strongest.
_KEPT = 1e-9
# A release whose readings are below this share of the largest anywhere is lost in their error.
_FAINT = 1e-7
# A node whose readings are within this share of a combination of known ones adds nothing.
_DEPENDENT = 1e-10


class Signatures:
    """The weighted readings for each place, in a few coordinates. All calls are collective.

    `maps` has for each course of the `responses` the map from the release to its load, or None.
    """

    def __init__(
        self, experiment: Experiment, responses: Responses, maps: list[Map | None], component: int
    ) -> None:
        self._unknowns = unknowns = experiment.assembly.unknowns
        self._component, self._comm, u = component, unknowns.comm, fem.Function(unknowns.V)
        weights = experiment.spread(experiment.weights, 0.0).reshape(len(experiment.times), -1)
        self._rotations, fields = [], []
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
        """Those of weighted readings by time and sensor, zero where missing. Not collective."""
        pairs = zip(self._rotations, readings.T, strict=True)
        return np.concatenate([rotation @ curve for rotation, curve in pairs])

    def at(self, points: Array) -> Array:
        """A row for each point. Outside the mesh it is zero."""
        V, values = self._unknowns.V, np.zeros((len(points), len(self._fields)))
        found = locate(V.mesh, points, strict=False)
        dofs, basis = stencils(V, found)[self._component]
        values[found.rows] = np.einsum("rpk,pk->pr", self._fields[:, dofs], basis)
        values = reduce(self._comm, values)
        return values * ((values**2).sum(axis=1, keepdims=True) > self._floor)

    def best_node(self, residual: Array, known: Array) -> Any:
        """Where a release gains most, beside those whose readings span the orthonormal `known`."""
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

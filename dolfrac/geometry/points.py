"""Locating points: each one in exactly one cell on one rank."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfrac import checks
from dolfrac.checks import Array
from dolfrac.geometry.cells import pull_back
from dolfrac.geometry.search import nearby_cells
from dolfrac.parallel import collective, reduce, require_same

# How far outside its cell a point may lie, relative to the cell.
_TOLERANCE = 1e-10


class Located(NamedTuple):
    """The points that fall to this rank."""

    rows: Array
    """Their positions in the input."""
    cells: Array
    reference: Array
    """Their reference coordinates."""

    def basis(self, V: fem.FunctionSpace) -> tuple[Array, Array]:
        """For each point, the local nodes of its cell and the values of their basis functions."""
        nodes = V.dofmap.list[self.cells]
        if not len(nodes):
            return nodes, np.empty(nodes.shape)
        return nodes, V.element.basix_element.tabulate(0, self.reference)[0, ..., 0]


def coordinates(mesh: Mesh, name: str, points: Any) -> Array:
    """Check points of shape (n, gdim) or (n, 3), and return them as (n, gdim). Collective."""
    gdim = mesh.geometry.dim
    with collective(mesh.comm):
        x = checks.real_array(name, points)
        if x.ndim < 2:
            x = x.reshape(-1, 1 if gdim == 1 else x.size or gdim)
        if x.ndim != 2 or x.shape[1] not in (gdim, 3):
            raise ValueError(f"{name} must have shape (n, {gdim}) or (n, 3), got {x.shape}")
        off = np.flatnonzero(x[:, gdim:].any(axis=1))
        if len(off):
            raise ValueError(
                f"{name}[{off[0]}] = {x[off[0]].tolist()} is outside the mesh, which has only "
                f"{gdim} coordinates"
            )
    require_same(mesh.comm, name, x)
    return x[:, :gdim]


def padded(points: Array) -> Array:
    """Points with three coordinates each, as DOLFINx takes them."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def locate(mesh: Mesh, points: Array, strict: bool = True) -> Located:
    """Give each point to one cell, the same on any number of ranks. Collective.

    A point outside the mesh is an error, or is left out if not `strict`.
    """
    rows, cells = nearby_cells(mesh, points[:, None])
    reference, outside = pull_back(mesh, cells, points[rows])
    inside = outside <= _TOLERANCE
    rows, cells, reference = rows[inside], cells[inside], reference[inside]
    # The cell that came first in the input wins. The rest of the key breaks ties in meshes whose
    # input numbers repeat.
    original = mesh.topology.original_cell_index
    keys = original[cells] * mesh.comm.size + mesh.comm.rank
    unclaimed = np.iinfo(np.int64).max
    best = np.full(len(points), unclaimed)
    np.minimum.at(best, rows, keys)
    best = reduce(mesh.comm, best, MPI.MIN)
    lost = np.flatnonzero(best == unclaimed)
    if strict and len(lost):
        raise ValueError(
            f"points[{lost[0]}] = {points[lost[0]].tolist()} is outside the mesh "
            f"({len(lost)} of {len(points)} points are)"
        )
    won = np.flatnonzero(keys == best[rows])
    won = won[np.unique(rows[won], return_index=True)[1]]
    return Located(rows[won], cells[won], reference[won])


def values_at(functions: list[fem.Function], points: Array, strict: bool = True) -> list[Array]:
    """Functions on one mesh at checked points, on every rank. Collective.

    Outside the mesh the values are NaN if not `strict`.
    """
    mesh = functions[0].function_space.mesh
    found = locate(mesh, points, strict)
    inside = reduce(mesh.comm, np.bincount(found.rows, minlength=len(points))) > 0
    results = []
    for u in functions:
        u.x.scatter_forward()
        values = np.zeros((len(points), *u.function_space.value_shape))
        with collective(mesh.comm):
            if len(found.rows):
                local = u.eval(padded(points[found.rows]), found.cells)
                values[found.rows] = local.reshape(-1, *values.shape[1:])
        values[~inside] = np.nan
        results.append(reduce(mesh.comm, values))
    return results


def evaluate(u: fem.Function, points: npt.ArrayLike) -> Array:
    """Evaluate a function at points. Collective.

    Args:
        u: Any real finite element function.
        points: Shape (n, gdim) or (n, 3), the same on every rank.

    Returns:
        The values in input order, on every rank: shape (n,), or (n, components).

    Raises:
        ValueError: If a point lies outside the mesh.
    """
    if not isinstance(u, fem.Function):
        raise TypeError(f"u must be a dolfinx.fem.Function such as solution(t), got {u!r}")
    return values_at([u], coordinates(u.function_space.mesh, "points", points))[0]

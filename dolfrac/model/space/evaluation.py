"""Values at points: of the basis functions, of a Function, and as a matrix on states."""

from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from scipy import sparse

from dolfrac.checks import Array, brief
from dolfrac.geometry.points import Located, coordinates, locate, padded
from dolfrac.model.space.fields import Field, fields_of, flat_components, require_basis
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.parallel import collective, reduce


class Stencil(NamedTuple):
    """One component of u at the points is (values * u.x.array[dofs]).sum(axis=1)."""

    dofs: Array
    values: Array


def stencils(V: fem.FunctionSpace, found: Located) -> list[Stencil]:
    """A stencil for each entry of the flat value of u. Collective."""
    result = []
    for field in fields_of(V):
        if _is_tabulated(field):
            result += _tabulated(field, found)
        else:
            dofs = field.dofs(found.cells)
            result += [Stencil(dofs, values) for values in _probed(V, field, found, dofs)]
    return result


def _is_tabulated(field: Field) -> bool:
    """Whether the basis in a cell is that of the reference cell, with no map or orientation."""
    return field.lagrange and not field.space.element.needs_dof_transformations


def _tabulated(field: Field, found: Located) -> list[Stencil]:
    dofs = field.dofs(found.cells)
    block = field.space.ufl_element().block_size
    values = np.empty((0, field.element.dim))
    if len(dofs):
        values = field.element.tabulate(0, found.reference)[0, ..., 0]
    return [
        Stencil(dofs[:, place::block], values) for place in flat_components(field.space).ravel()
    ]


def _probed(V: fem.FunctionSpace, field: Field, found: Located, dofs: Array) -> Array:
    """A field's basis at the points, by DOLFINx's evaluation, which knows maps and orientations."""
    u = fem.Function(V)
    part = field.of(u)
    size = field.components.stop - field.components.start
    values = np.empty((size, *dofs.shape))
    waiting = np.arange(len(dofs))
    turns = np.random.default_rng(0).permutation(len(field.space.dofmap.list))[found.cells]
    while len(waiting):
        # Cells that share no unknown are probed together.
        first = np.full(len(u.x.array), turns.max())
        np.minimum.at(first, dofs[waiting], turns[waiting, None])
        alone = (first[dofs[waiting]] == turns[waiting, None]).all(axis=1)
        chosen = waiting[alone]
        waiting = waiting[~alone]
        for column, entries in enumerate(dofs[chosen].T):
            u.x.array[entries] = 1
            probed = part.eval(padded(found.x[chosen]), found.cells[chosen])
            values[:, chosen, column] = probed.reshape(-1, size).T
            u.x.array[entries] = 0
    return values


def sensor_matrix(unknowns: Unknowns, points: Any) -> Any:
    """This rank's fraction of a matrix with a row for each point and component. Collective.

    Summed over the ranks, `matrix @ state` is u at the points.
    """
    V = unknowns.V
    block = unknowns.block
    index_map = unknowns.V.dofmap.index_map
    points = coordinates(V.mesh, "points", points)
    found = locate(V.mesh, points)
    components = stencils(V, found)
    mine = [
        (
            np.repeat(found.rows * len(components) + number, dofs.shape[1]),
            index_map.local_to_global(dofs.ravel() // block) * block + dofs.ravel() % block,
            values.ravel(),
        )
        for number, (dofs, values) in enumerate(components)
    ]
    # A cell's unknowns can belong to other ranks, which must be told of their weights.
    entries = [part for parts in unknowns.comm.allgather(mine) for part in parts]
    rows, columns, weights = (np.concatenate(c) for c in zip(*entries, strict=True))
    start, stop = np.multiply(index_map.local_range, block)
    owned = (start <= columns) & (columns < stop)
    shape = (len(points) * len(components), stop - start)
    matrix = sparse.csr_array((weights[owned], (rows[owned], columns[owned] - start)), shape=shape)
    return matrix[:, unknowns.order]


def values_at(functions: list[fem.Function], points: Array, strict: bool = True) -> list[Array]:
    """The values of Functions on one mesh at checked points, on every rank. Collective.

    Outside the mesh the values are NaN if not `strict`.
    """
    mesh = functions[0].function_space.mesh
    for u in functions:
        require_basis(u.function_space, f"reading the Function '{u.name}' at a point")
    found = locate(mesh, points, strict)
    inside = reduce(mesh.comm, np.bincount(found.rows, minlength=len(points))) > 0
    results = []
    for u in functions:
        u.x.scatter_forward()
        values = np.zeros((len(points), *u.function_space.value_shape))
        with collective(mesh.comm):
            if len(found.rows):
                local = _evaluated(u, found)
                values[found.rows] = local.reshape(-1, *values.shape[1:])
        values[~inside] = np.nan
        results.append(reduce(mesh.comm, values))
    return results


def _evaluated(u: fem.Function, found: Located) -> Array:
    """The flat value of u, with a row for each point."""
    columns = []
    for field in fields_of(u.function_space):
        if _is_tabulated(field):
            # DOLFINx would invert the cell map again, which can fail at the apex of a pyramid.
            parts = _tabulated(field, found)
            columns += [(values * u.x.array[dofs]).sum(axis=1) for dofs, values in parts]
        else:
            values = field.of(u).eval(padded(found.x), found.cells)
            columns += list(values.reshape(len(found.cells), -1).T)
    return np.column_stack(columns)


def evaluate(u: fem.Function, points: npt.ArrayLike) -> Array:
    """Evaluate a function at points. Collective.

    Args:
        u: Any real finite element function.
        points: Shape (n, gdim) or (n, 3), the same on every rank.

    Returns:
        The values in input order, on every rank: shape (n,), or (n, components).

    Raises:
        ValueError: If a point lies further outside the mesh than its curvature explains.
    """
    if not isinstance(u, fem.Function):
        raise TypeError(f"u must be a dolfinx.fem.Function such as solution(t), got {brief(u)}")
    return values_at([u], coordinates(u.function_space.mesh, "points", points))[0]

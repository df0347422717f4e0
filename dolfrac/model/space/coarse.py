"""The spaces of degree 1 within the fields, on which algebraic multigrid works."""

import functools
import itertools

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from dolfrac.algebra.matrix import Matrix
from dolfrac.algebra.system import CoarseSpace, FieldBlock
from dolfrac.checks import Array
from dolfrac.geometry.cells import bounding_box, cell_nodes, sum_over_ranks
from dolfrac.model.space.fields import Field, fields_of
from dolfrac.parallel import shared_comm

# Basis functions are rounded to this many decimals, so that their zeros are exact.
_DECIMALS = 12


def blocks_of(V: fem.FunctionSpace, free: Array) -> tuple[FieldBlock, ...]:
    """The fields of a space in groups, or nothing unless multigrid suits them all.

    Reacting species of one degree form one group, since they may be coupled more strongly than
    they diffuse. Beside a displacement, each field stands alone.
    """
    fields = fields_of(V)
    if not all(map(_suits_multigrid, fields)):
        return ()
    are_species = not any(map(_is_displacement, fields)) and all(map(_is_continuous, fields))
    groups: dict[int, list[int]] = {}
    for number, field in enumerate(fields):
        first_alike = [other.element for other in fields].index(field.element)
        groups.setdefault(first_alike if are_species else number, []).append(number)

    def block(numbers: list[int]) -> FieldBlock:
        members = [fields[number] for number in numbers]
        first = members[0]
        is_plain = first.element.degree == 1 and len(members) == 1 and not first.space.value_shape
        coarse = functools.partial(coarse_space, V, free, members)
        has_coarse = _is_continuous(first) and not is_plain
        return FieldBlock(numbers, _is_displacement(first), coarse if has_coarse else None)

    return tuple(map(block, groups.values()))


def _is_displacement(field: Field) -> bool:
    return tuple(field.space.value_shape) == (field.space.mesh.geometry.dim,)


def _is_continuous(field: Field) -> bool:
    return field.space.ufl_element() in ufl.H1


def _suits_multigrid(field: Field) -> bool:
    """Whether a field is a Lagrange scalar, or a continuous Lagrange vector."""
    element, shape = field.space.ufl_element(), field.space.value_shape
    if element.is_quadrature or element.family_name == "real" or len(shape) > 1:
        return False
    return field.has_usual_nodes and field.holds_values and (_is_continuous(field) or not shape)


def coarse_space(
    V: fem.FunctionSpace, free: Array, fields: list[Field], whole_nodes: bool = True
) -> CoarseSpace:
    """The hat functions of some fields of V that have one continuous Lagrange element. Collective.

    `free` has the local entries of the free unknowns. With `whole_nodes`, a vertex that is held in
    some components keeps unknowns for those too, which stand for no function. Multigrid can then
    aggregate nodes.
    """
    comm, element = shared_comm(V.mesh.comm), fields[0].element
    linear = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
    hats = linear.tabulate(0, element.points)[0, ..., 0].round(_DECIMALS)
    by_node = [f.dofs().reshape(-1, len(hats), f.space.ufl_element().block_size) for f in fields]
    dofs = np.concatenate(by_node, axis=2)
    numbers = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=np.int64)
    is_free = np.zeros(len(numbers.array), dtype=bool)
    is_free[free] = True
    # For each entry, one of the places at which it stands in `dofs`.
    places = np.full(len(is_free), -1)
    places[dofs.ravel()] = np.arange(dofs.size)

    # The vertices come first in each cell.
    cells, corners, _ = np.unravel_index(places[np.unique(dofs[:, : linear.dim, 0])], dofs.shape)
    nodes = dofs[cells, corners]
    has_free = is_free[nodes].any(axis=1)
    is_kept = np.broadcast_to(has_free[:, None], nodes.shape) if whole_nodes else is_free[nodes]
    coarse = nodes[is_kept]
    first = comm.exscan(len(coarse)) or 0
    numbers.array[:] = -1
    numbers.array[coarse] = np.where(is_free[coarse], first + np.arange(len(coarse)), -1)
    numbers.scatter_forward()

    rows = free[places[free] >= 0]
    cell, node, component = np.unravel_index(places[rows], dofs.shape)
    columns = numbers.array[dofs[cell, : linear.dim, component]]
    x = cell_nodes(V.mesh, cells)[np.arange(len(cells)), corners]
    modes = [mode[is_kept] for mode in _rigid_modes(fields[0], x, dofs.shape[2])]
    return CoarseSpace(
        prolongation=_sparse_rows(comm, columns, hats[node], len(coarse)),
        block=dofs.shape[2] if whole_nodes else 1,
        modes=np.array(modes) * is_free[coarse],
        is_inner=~_beside_held(V, is_free, dofs)[rows],
    )


def _beside_held(V: fem.FunctionSpace, is_free: Array, dofs: Array) -> Array:
    """True at the entries that share a row of `dofs` with a Dirichlet unknown, on any rank."""
    index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
    is_owned = np.arange(len(is_free)) < index_map.size_local * block
    is_held = sum_over_ranks(index_map, 1.0 * (is_owned & ~is_free), block) > 0
    touching = dofs[is_held[dofs].any(axis=(1, 2))].ravel()
    return sum_over_ranks(index_map, np.bincount(touching, minlength=len(is_free)), block) > 0


def _sparse_rows(comm: MPI.Intracomm, columns: Array, values: Array, owned_columns: int) -> Matrix:
    """The matrix with these entries in each row, but for those in negative columns."""
    order = columns.argsort(axis=1)
    columns, values = (np.take_along_axis(a, order, axis=1) for a in (columns, values))
    kept = (columns >= 0) & (values != 0)
    pointers = np.append(0, kept.sum(axis=1).cumsum()).astype(PETSc.IntType)
    csr = pointers, columns[kept].astype(PETSc.IntType), values[kept]
    return Matrix.from_csr(comm, csr, owned_columns)


def _rigid_modes(field: Field, x: Array, block: int) -> list[Array]:
    """The constants and any rotations of a field, with `block` components at each point."""
    mesh = field.space.mesh
    modes = [np.tile(unit, (len(x), 1)) for unit in np.eye(block)]
    if _is_displacement(field):
        x = x[:, :block] - np.mean(bounding_box(mesh), axis=0)
        for i, j in itertools.combinations(range(block), 2):
            modes.append(np.zeros((len(x), block)))
            modes[-1][:, i], modes[-1][:, j] = -x[:, j], x[:, i]
    return modes

"""Which cells share which facets."""

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfrac.checks import Array
from dolfrac.geometry.cells import node_keys, owned_cells, sum_over_ranks
from dolfrac.parallel import Exchange


def has_one_facet_type(mesh: Mesh) -> bool:
    """Whether DOLFINx can number the facets. Prisms and pyramids have two kinds."""
    return len({len(facet) for facet in basix.topology(mesh.basix_cell())[-2]}) == 1


def require_one_facet_type(mesh: Mesh, what: str) -> None:
    """Refuse something that needs numbered facets on a mesh that has none."""
    if not has_one_facet_type(mesh):
        raise ValueError(
            f"{what} is not possible on {mesh.topology.cell_name()} cells, whose facets DOLFINx "
            "cannot number; use SurfaceDelta for data, and fem.locate_dofs_geometrical for bcs"
        )


def facet_neighbours(mesh: Mesh) -> tuple[Array, Array]:
    """The facets of each owned cell, and for each facet the cells that share it. Collective.

    The count covers all ranks, whether or not the mesh has ghost cells.
    """
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    per_cell = len(basix.topology(mesh.basix_cell())[dim - 1])
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, per_cell)[: owned_cells(mesh)]
    facet_map = topology.index_map(dim - 1)
    local = np.bincount(facets.ravel(), minlength=facet_map.size_local + facet_map.num_ghosts)
    return facets, sum_over_ranks(facet_map, local)


def cells_at_sides(mesh: Mesh) -> Array:
    """For each owned cell and each of its facets, how many cells share that facet. Collective."""
    if has_one_facet_type(mesh):
        facets, neighbours = facet_neighbours(mesh)
        return neighbours[facets]
    # All sides with the same vertices go to the same rank, which counts them.
    vertices, facets = (
        node_keys(mesh, np.arange(owned_cells(mesh))),
        basix.topology(mesh.basix_cell())[-2],
    )
    keys = np.column_stack([vertices[:, facet].sum(axis=1) for facet in facets])
    exchange = Exchange(mesh.comm, (keys.ravel() % np.uint64(mesh.comm.size)).astype(np.int64))
    _, which, counts = np.unique(
        exchange.forward(keys.ravel()), return_inverse=True, return_counts=True
    )
    return exchange.backward(counts[which]).reshape(keys.shape)

"""Point values as a sparse matrix that acts on states."""

from typing import Any

import numpy as np
from scipy import sparse

from dolfrac.geometry.points import coordinates, locate
from dolfrac.model.space.unknowns import Unknowns


def sensor_matrix(unknowns: Unknowns, points: Any) -> Any:
    """This rank's share: summed over ranks, `matrix @ state` is u at the points. Collective."""
    V, block = unknowns.V, unknowns.block
    points = coordinates(V.mesh, "points", points)
    found = locate(V.mesh, points)
    nodes, weights = found.basis(V)
    # A cell's nodes can belong to other ranks, which must be told of their weights.
    index_map = V.dofmap.index_map
    mine = (
        np.repeat(found.rows, nodes.shape[1]),
        index_map.local_to_global(nodes.ravel()),
        weights.ravel(),
    )
    rows, nodes, weights = (
        np.concatenate(c) for c in zip(*unknowns.comm.allgather(mine), strict=True)
    )
    start, stop = index_map.local_range
    owned = (start <= nodes) & (nodes < stop)
    by_node = sparse.csr_array(
        (weights[owned], (rows[owned], nodes[owned] - start)), shape=(len(points), stop - start)
    )
    return sparse.csr_array(sparse.kron(by_node, sparse.eye_array(block), format="csr"))[
        :, unknowns.order
    ]

"""Point values as a sparse matrix that acts on states."""

from typing import Any

import numpy as np
from scipy import sparse

from dolfrac.geometry.points import coordinates, locate
from dolfrac.model.space.evaluation import stencils
from dolfrac.model.space.unknowns import Unknowns


def sensor_matrix(unknowns: Unknowns, points: Any) -> Any:
    """This rank's share of a matrix with a row for each point and component. Collective.

    Summed over the ranks, `matrix @ state` is u at the points.
    """
    V, block, index_map = unknowns.V, unknowns.block, unknowns.V.dofmap.index_map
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

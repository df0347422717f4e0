"""How Dirichlet values change with the controls. All calls are collective."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from dolfrac.model.data.boundary import Boundary, Portion
from dolfrac.model.data.time_factors import Factor
from dolfrac.sensitivity.controls import Controls
from dolfrac.sensitivity.loads import product_changes
from dolfrac.sensitivity.maps import Map, chain, from_rows
from dolfrac.sensitivity.pointwise import interpolant_change


def dirichlet_changes(controls: Controls, boundary: Boundary) -> Iterator[tuple[Factor, Map]]:
    """Terms factor(t) · map to the Dirichlet part of a state. Read each factor before the next."""
    for portion in boundary.portions:
        change = _value_change(controls, portion)
        if change is not None:
            change = chain(change, _placement(boundary, portion))
        yield from product_changes(controls, portion.factor, portion.profile, change)


def _value_change(controls: Controls, portion: Portion) -> Map | None:
    """To the owned entries of the condition's own Function or Constant."""
    if portion.space is not None:
        return interpolant_change(portion.space, controls, portion.value, portion.cells)
    same = (c.selection for c in controls.members if c.given._cpp_object is portion.value)
    return next(same, None)


def _placement(boundary: Boundary, portion: Portion) -> Map:
    """Where those entries go. The condition tells, if it is given their numbers as values."""
    comm = boundary.unknowns.comm
    numbers, owned = _numbering(boundary.holder(portion.number), comm.rank)
    columns = np.rint(boundary.placed(portion.number, 1.0 + numbers)).astype(np.int64) - 1
    rows, shape = np.flatnonzero(columns >= 0), (len(columns), comm.allreduce(owned))
    return from_rows(
        comm, sparse.csr_array((np.ones(len(rows)), (rows, columns[rows])), shape), owned
    )


def _numbering(holder: Any, rank: int) -> tuple[Any, int]:
    """The global number of each local entry, and how many this rank owns."""
    if not hasattr(holder, "x"):
        value = np.asarray(holder.value)
        return np.arange(value.size).reshape(value.shape), value.size * (rank == 0)
    dofmap = holder.function_space.dofmap
    index_map, block = dofmap.index_map, dofmap.index_map_bs
    nodes = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    numbers = index_map.local_to_global(nodes)[:, None] * block + np.arange(block)
    return numbers.ravel(), index_map.size_local * block

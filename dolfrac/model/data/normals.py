"""Interpolating Dirichlet values that hold `FacetNormal`, which DOLFINx knows only on facets."""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfrac.checks import Array
from dolfrac.geometry.cells import require_one_facet_type, sum_over_ranks
from dolfrac.model.space.entities import closure_dofs
from dolfrac.model.symbolic.expressions import interpolator
from dolfrac.model.symbolic.rewriting import substituted


def facet_interpolator(name: str, value: Any, u: fem.Function, chosen: Array) -> Callable[[], None]:
    """A collective call that sets `u` on the `chosen` facets of each owned cell.

    For the k-th facet of a cell, the normal is a function on that cell. A node in which facets meet
    gets the mean of their values.
    """
    V, mesh = u.function_space, u.function_space.mesh
    require_one_facet_type(mesh, f"FacetNormal in {name}")
    scratch = fem.Function(V)
    sides = []
    for k, reference in enumerate(basix.cell.facet_outward_normals(mesh.basix_cell())):
        normal = ufl.JacobianInverse(mesh).T * ufl.as_vector(reference.tolist())
        on_side = substituted(value, {ufl.FacetNormal(mesh): normal / ufl.sqrt(normal**2)})
        cells = np.flatnonzero(chosen[:, k]).astype(np.int32)
        dofs = np.unique(closure_dofs(V, mesh.topology.dim - 1, k, cells))
        sides.append((interpolator(name, on_side, scratch, cells, ghosts=False), dofs))

    def summed(values: Array) -> Array:
        return sum_over_ranks(V.dofmap.index_map, values, V.dofmap.index_map_bs)

    every = np.concatenate([dofs for _, dofs in sides])
    counts = np.maximum(summed(np.bincount(every, minlength=len(u.x.array))), 1)

    def interpolate() -> None:
        total = np.zeros(len(counts))
        for fill, dofs in sides:
            fill()
            total[dofs] += scratch.x.array[dofs]
        u.x.array[:] = summed(total) / counts

    return interpolate

"""The test problems of Jin, Lazarov, Pasciak and Zhou.

They come from "Galerkin FEM for fractional order parabolic equations with initial data in H^-s,
0 < s ≤ 1": L = -Δ on the unit interval or square, zero boundary values, and P1 elements.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfrac
from dolfrac.verification import BoxSolution, h1_error, l2_error

_BUBBLE, _CORNER, _MIDDLE = (0, 1, [0, 1, -1]), (0.5, 1, [0.5, -1.5, 1]), (0.25, 0.75, [1])

# For each example, its data as products of 1D factors, and the norm that its errors are divided by.
EXAMPLES: dict[str, tuple[list[Any], float]] = {
    "point": ([(0.5,)], 1),
    "a": ([(_BUBBLE, _BUBBLE)], 1 / 30),
    "b": ([(_CORNER, _CORNER)], 1 / 960),
    "c": ([(_MIDDLE, _MIDDLE)], 1 / 2),
    "d": ([(0.25, _MIDDLE), (0.75, _MIDDLE), (_MIDDLE, 0.25), (_MIDDLE, 0.75)], 1),
}


def square_outline(domain: mesh.Mesh) -> mesh.MeshTags:
    """Tag 1 on the boundary of [1/4, 3/4]²."""

    def on_outline(x: np.ndarray) -> np.ndarray:
        return np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.25)

    domain.topology.create_connectivity(1, 2)
    facets = mesh.locate_entities(domain, 1, on_outline)
    # A diagonal across a corner has both of its ends on the outline too.
    facets = facets[on_outline(mesh.compute_midpoints(domain, 1, facets).T)]
    return mesh.meshtags(domain, 1, facets, 1)


def initial_data(example: str, domain: mesh.Mesh) -> Any:
    if example == "point":
        return dolfrac.PointDelta([[0.5]])
    if example == "d":
        return dolfrac.FacetDelta(square_outline(domain), 1)
    x, y = ufl.SpatialCoordinate(domain)
    if example == "a":
        return x * (1 - x) * y * (1 - y)
    if example == "b":
        return ufl.conditional(
            ufl.And(x > 0.5, y > 0.5), (x - 0.5) * (x - 1) * (y - 0.5) * (y - 1), 0
        )
    return ufl.conditional(ufl.And(abs(x - 0.5) < 0.25, abs(y - 0.5) < 0.25), 1, 0)


def problem(example: str, cells: int, alpha: float = 0.5, **options: str) -> dolfrac.Problem:
    """An example on a mesh with that many cells a side."""
    comm = MPI.COMM_WORLD
    domain = (
        mesh.create_unit_interval(comm, cells)
        if example == "point"
        else mesh.create_unit_square(comm, cells, cells)
    )
    V = fem.functionspace(domain, ("Lagrange", 1))
    initial = initial_data(example, domain)
    return dolfrac.Problem(V, alpha, bcs=[dolfrac.zero_dirichlet(V)], initial=initial, **options)


def errors(example: str, u: fem.Function, reference: Any) -> dict[str, float]:
    """The two errors, scaled as in the paper."""
    norm = EXAMPLES[example][1]
    return {"L2": l2_error(u, reference) / norm, "H1": h1_error(u, reference) / norm}


def exact(example: str, alpha: float, t: float) -> BoxSolution:
    return BoxSolution(alpha, t, EXAMPLES[example][0])

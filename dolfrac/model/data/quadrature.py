"""Integrating over the supports of Dirac measures: points, tagged facets, curves and surfaces."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfrac.checks import Array
from dolfrac.geometry.cells import (
    facet_neighbours,
    is_simplex,
    pull_back,
    require_one_facet_type,
    sum_over_ranks,
)
from dolfrac.geometry.clipping import clip
from dolfrac.geometry.points import Located, coordinates, locate, padded
from dolfrac.model.data.measures import Facets, Points, Simplices
from dolfrac.model.space.evaluation import stencils
from dolfrac.model.space.fields import degree_of
from dolfrac.model.symbolic.compiling import compile_expression, require_double
from dolfrac.model.symbolic.forms import (
    estimated_degree,
    is_polynomial,
    refresh_ghosts,
    require_tags,
)
from dolfrac.model.symbolic.numeric import constant_value
from dolfrac.model.symbolic.separation import space_free
from dolfrac.parallel import anywhere, reduce, require_same

# A UFL density is replaced in each cell by its L2 projection, of at most this degree.
_DENSITY_DEGREE = 6


def density_degree(density: Any) -> int:
    """The polynomial degree with which a UFL density is represented."""
    if space_free(density):
        return 0
    return (
        min(estimated_degree(density), _DENSITY_DEGREE)
        if is_polynomial(density)
        else _DENSITY_DEGREE
    )


class Quadrature:
    """This rank's fraction of a rule for χ ↦ ∫ ρ χ. Building it is collective.

    On straight simplices, parallelograms and parallelepipeds it is exact if ρ has degree `degree`.
    """

    def __init__(self, V: fem.FunctionSpace, support: Points | Simplices, degree: int) -> None:
        self._V = V
        mesh = V.mesh
        if isinstance(support, Points):
            points = coordinates(mesh, "points", support.points)
            require_same(mesh.comm, "weights", support.weights)
            self._found = locate(mesh, points)
            x = self._found.x
            weights = _point_weights(V, support)[self._found.rows]
        else:
            degree += degree_of(V)
            # Along a line through a box the coordinates multiply. In other quadrilaterals the
            # basis is no polynomial at all, and needs the further margin.
            degree = degree if is_simplex(mesh) else degree * mesh.topology.dim + 6
            self._found, x, weights = _cut_rule(mesh, support, min(degree, 30))
        self.x = np.ascontiguousarray(padded(x).T)
        """The quadrature points, with shape (3, n)."""
        self.weights = weights
        self.cells = self._found.cells
        self.stencils = stencils(V, self._found)

    def contributions(self, values: Array) -> Array:
        """The local load, ghosts included, for values of ρ with shape (n, 1 or components)."""
        index_map = self._V.dofmap.index_map
        block = self._V.dofmap.index_map_bs
        load = np.zeros((index_map.size_local + index_map.num_ghosts) * block)
        amounts = np.broadcast_to(self.weights * values, (len(values), len(self.stencils)))
        for (dofs, basis), amount in zip(self.stencils, amounts.T, strict=True):
            load += np.bincount(dofs.ravel(), (basis * amount[:, None]).ravel(), len(load))
        return load

    def sampler(self, density: Any, degree: int, columns: int = 1) -> Callable[[], Array]:
        """A collective call that returns a UFL density at the points, as a polynomial of a degree.

        If the density is linear in an argument, each component has `columns` for its basis.
        """
        if space_free(density):
            return lambda: np.tile(constant_value(density), (self.x.shape[1], 1))
        mesh = self._V.mesh
        cell = mesh.basix_cell()
        legendre = basix.PolynomialType.legendre
        # FFCx evaluates at the same reference points in all cells, and ours differ by cell.
        points, weights = basix.make_quadrature(cell, 2 * degree, basix.QuadratureType.gauss_jacobi)
        project = basix.tabulate_polynomials(legendre, cell, degree, points) * weights
        require_double("the density of a measure", density)
        compiled = compile_expression(density, points, mesh)
        cells, index = np.unique(self._found.cells, return_inverse=True)
        size = columns * int(np.prod(density.ufl_shape))

        def sample() -> Array:
            refresh_ghosts(density)
            values = np.empty((len(index), size))
            if len(cells):
                series = project @ compiled.eval(mesh, cells).reshape(len(cells), len(points), size)
                for start in range(0, len(index), 2**14):
                    part = slice(start, start + 2**14)
                    table = basix.tabulate_polynomials(
                        legendre, cell, degree, self._found.reference[part]
                    )
                    values[part] = np.einsum("kp,pkc->pc", table, series[index[part]])
            return values

        return sample


def _point_weights(V: fem.FunctionSpace, support: Points) -> Array:
    """The weights of the points, with shape (n, 1 or components)."""
    count = len(support.points)
    shape = tuple(V.value_shape)
    weights = support.weights
    if weights.ndim == 0:
        return np.full((count, 1), weights)
    if weights.shape not in (shape, (count, *shape)):
        raise ValueError(
            f"weights must have shape {shape} or {(count, *shape)} for {count} points on this "
            f"space, got {weights.shape}"
        )
    return np.broadcast_to(weights, (count, *shape)).reshape(count, -1)


def _cut_rule(mesh: Mesh, support: Simplices, degree: int) -> tuple[Located, Array, Array]:
    dim = mesh.topology.dim
    corners = support.corners.shape[1]
    if dim < corners:
        needed = "2D or 3D" if corners == 2 else "3D"
        raise ValueError(
            f"{support.name} needs {needed} cells, got {dim}D ones; use PointDelta or FacetDelta"
        )
    vertices = coordinates(mesh, "vertices", support.vertices)
    require_same(mesh.comm, f"the connectivity of {support.name}", support.corners)
    pieces = clip(mesh, vertices[support.corners], support.name)
    shape = basix.CellType.interval if corners == 2 else basix.CellType.triangle
    points, weights = basix.make_quadrature(shape, degree)
    x = (np.column_stack([1 - points.sum(axis=1), points]) @ pieces.corners).reshape(
        -1, mesh.geometry.dim
    )
    cells = np.repeat(pieces.cells, len(weights))
    found = Located(np.arange(len(x)), cells, pull_back(mesh, cells, x)[0], x)
    return found, x, np.outer(pieces.sizes, weights / weights.sum()).reshape(-1, 1)


def marked_facets(mesh: Mesh, name: str, support: Facets) -> Array:
    """True at the local facets that any rank has tagged. Collective."""
    dim = mesh.topology.dim - 1
    require_one_facet_type(mesh, name)
    require_tags(mesh, name, support.tags, dim)
    for tag in support.values:
        if not anywhere(mesh.comm, (support.tags.values == tag).any()):
            present = np.unique(np.concatenate(mesh.comm.allgather(np.unique(support.tags.values))))
            raise ValueError(f"tag {tag} marks no facet; the tags are {present.tolist()}")
    mesh.topology.create_entities(dim)
    facet_map = mesh.topology.index_map(dim)
    marked = np.zeros(facet_map.size_local + facet_map.num_ghosts)
    marked[support.tags.indices[np.isin(support.tags.values, support.values)]] = 1
    return sum_over_ranks(facet_map, marked) > 0


class FacetIntegral:
    """Integrates from each owned cell at a facet, and takes their mean. Collective.

    One-sided integrals need no ghost cells, and no choice between "+" and "-".
    """

    def __init__(self, mesh: Mesh, support: Facets) -> None:
        marked = marked_facets(mesh, "FacetDelta", support)
        facets, neighbours = facet_neighbours(mesh)
        sides = np.argwhere(marked[facets]).astype(np.int32)
        shared = neighbours[facets[sides[:, 0], sides[:, 1]]]
        self.cells = np.unique(sides[:, 0])
        # Where a network or a surface branches, more than two cells meet.
        most = int(reduce(mesh.comm, shared.max(initial=2), MPI.MAX))
        self._counts = range(1, most + 1)
        domains = [(count, sides[shared == count].ravel()) for count in self._counts]
        self._ds = ufl.Measure("ds", domain=mesh, subdomain_data=domains)

    def __call__(self, integrand: Any) -> ufl.Form:
        """The integral over the facets."""
        return sum(1 / count * integrand * self._ds(count) for count in self._counts)

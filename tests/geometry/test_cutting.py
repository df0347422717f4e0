"""Cut simplices fill their parents, conform, and have the interface on their facets."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfrac.geometry.cells import cell_nodes, owned_cells
from dolfrac.geometry.cutting import cut, edge_ends
from dolfrac.geometry.rebuilding import vertex_coordinates

from support import COMM
from support.problems import DIMS, box, curved_square, tag_facets

pytestmark = pytest.mark.parallel


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def cut_along(domain, level):
    ends = level(vertex_coordinates(domain))[:, edge_ends(domain)]
    cells, edges = np.nonzero(ends[..., 0] * ends[..., 1] < 0)
    first, second = ends[cells, edges].T
    return cut(domain, cells, edges, first / (first - second))


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
@pytest.mark.slow_unless(cell="triangle")
def test_a_plane_becomes_facets(cell):
    dim = DIMS[cell]
    domain = box(cell, 3, ghosts=False)
    normal = np.array([1, 0.2, -0.1])[:dim]
    subdivision = cut_along(domain, lambda x: (x - 0.5) @ normal - 0.07)
    fine = subdivision.fine
    x = ufl.SpatialCoordinate(fine)
    level = sum((x[i] - 0.5) * normal[i] for i in range(dim)) - 0.07
    assert integral(ufl.conditional(level < 0, 1.0, 0.0) * ufl.dx(degree=0)) == pytest.approx(0.57)
    # A hanging node would make a facet within the box an exterior one.
    assert integral(1 * ufl.ds(fine)) == pytest.approx(2 * dim)
    tags = subdivision.tags(tag_facets(domain, lambda x: np.isclose(x[dim - 1], 1)))
    assert integral(1 * ufl.ds(fine, subdomain_data=tags)(1)) == pytest.approx(1)
    parents = subdivision.inherited(vertex_coordinates(domain))
    corners = parents[:, :1] + subdivision.corners @ (parents[:, 1:] - parents[:, :1])
    np.testing.assert_allclose(cell_nodes(fine, np.arange(len(corners))), corners, atol=1e-14)
    assert (subdivision.totals(np.ones(owned_cells(fine))) >= 1).all()


@pytest.mark.slow
def test_curved_cells_keep_their_shape():
    domain = curved_square(2, 2)
    domain.geometry.x[:, 1] *= 1 + 0.3 * domain.geometry.x[:, 0] ** 2
    fine = cut_along(domain, lambda x: x[..., 0] - 0.3).fine
    assert integral(1 * ufl.dx(fine)) == pytest.approx(integral(1 * ufl.dx(domain)), rel=1e-12)

"""Split meshes cover the same domain, and know where their cells and tags came from."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dolfrac.compat import highest_degree
from dolfrac.geometry.cells import (
    cell_map,
    cell_nodes,
    cell_volumes,
    cells_at_sides,
    is_simplex,
    owned_cells,
)
from dolfrac.geometry.splitting import Grading, can_split, split

from support import COMM
from support.meshes import disk, flat_in_3d, network, prisms, pyramids, sphere
from support.problems import box, curved_square
from support.references import integral

MESHES = {
    "intervals": lambda: box("interval", 2),
    "triangles": lambda: box("triangle", 3, ghosts=False),
    "quadrilaterals": lambda: box("quadrilateral", 2),
    "tetrahedra": lambda: box("tetrahedron", 2),
    "hexahedra": lambda: box("hexahedron", 2),
    "prisms": lambda: prisms(COMM),
    "curved triangles": lambda: disk(3, 3),
    "curved quadrilaterals": lambda: bent(curved_square(2, 2, "quadrilateral")),
    "network": lambda: network(COMM),
    "submesh": lambda: sphere(COMM, 2),
}


def bent(domain):
    domain.geometry.x[:, 1] *= 1 + domain.geometry.x[:, 0] ** 2
    return domain


def split_twice(domain):
    first = split(domain, np.arange(owned_cells(domain)) % 3 == 0)
    return first.then(split(first.fine, np.arange(owned_cells(first.fine)) % 4 == 0))


@pytest.mark.parallel
@pytest.mark.parametrize("name", MESHES)
def test_cells_lie_where_their_corners_say(name):
    coarse = MESHES[name]()
    if highest_degree(coarse) < 2:
        pytest.skip("this DOLFINx has no elements of degree 2 on prisms")
    assert can_split(coarse)
    subdivision = split_twice(coarse)
    fine = subdivision.fine
    point = np.array([[0.1, 0.2, 0.3][: coarse.topology.dim]])
    cells = np.arange(len(subdivision.parents))
    parents = subdivision.inherited(cell_nodes(coarse, np.arange(owned_cells(coarse))))
    if len(cells):
        found = cell_map(fine, cell_nodes(fine, cells), np.repeat(point, len(cells), axis=0))[0]
        expected = cell_map(coarse, parents, subdivision.in_parents(point)[:, 0])[0]
        np.testing.assert_allclose(found, expected, atol=1e-13)
    assert COMM.allreduce(owned_cells(fine)) > COMM.allreduce(owned_cells(coarse))
    # A hanging node would leave sides inside the mesh without a neighbour.
    exposed = subdivision.inherited_by_entities(fine.topology.dim - 1, cells_at_sides(coarse) == 1)
    assert np.array_equal(cells_at_sides(fine) == 1, exposed[: owned_cells(fine)])


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_tags_cover_what_they_did(cell):
    coarse = box(cell, 2)
    subdivision = split_twice(coarse)
    dim = coarse.topology.dim
    for kind, entity_dim, marker, size in [
        ("dx", dim, lambda x: x[0] < 0.51, 0.5),
        ("ds", dim - 1, lambda x: (x[0] < 0.51) & np.isclose(x[1], 1), 0.5),
        ("dS", dim - 1, lambda x: np.isclose(x[0], 0.5), 1.0),
    ]:
        entities = mesh.locate_entities(coarse, entity_dim, marker)
        owned = entities[entities < coarse.topology.index_map(entity_dim).size_local]
        tags = subdivision.tags(mesh.meshtags(coarse, entity_dim, owned, 7))
        measure = ufl.Measure(kind, subdivision.fine, subdomain_data=tags)
        assert COMM.allreduce(fem.assemble_scalar(fem.form(1 * measure(7)))) == pytest.approx(size)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["triangles", "tetrahedra", "curved triangles"])
def test_grading_halves_the_cells_at_a_point_and_keeps_ranks_balanced(name):
    coarse = MESHES[name]()
    assert is_simplex(coarse)
    dim, levels = coarse.topology.dim, 20
    point = np.array([[0.62, 0.71, 0.4][:dim]])
    fine = split(
        coarse, np.zeros(owned_cells(coarse), bool), Grading(point, np.array([levels]))
    ).fine
    smallest, before = (min(COMM.allgather(cell_volumes(m).min())) for m in (fine, coarse))
    assert smallest < 4 * before * 2.0 ** (-dim * levels)
    distance = np.abs(fine.geometry.x[:, :dim] - point).max(axis=1).min()
    assert min(COMM.allgather(distance)) < 2.0**-levels
    counts = COMM.allgather(owned_cells(fine))
    assert max(counts) < 1.2 * np.mean(counts) and sum(counts) < 10**dim * levels


def test_a_surface_keeps_its_normal():
    coarse = flat_in_3d(COMM)
    fluxes = []
    for domain in coarse, split_twice(coarse).fine:
        weight = 1 + ufl.SpatialCoordinate(domain)[0]
        fluxes.append(integral(weight * ufl.CellNormal(domain)[2], domain))
    assert fluxes[1] == pytest.approx(fluxes[0], abs=1e-13)


def test_pyramids_are_not_split():
    assert not can_split(pyramids(COMM))


def test_a_sliver_keeps_its_volume():
    domain = box("tetrahedron", 1)
    x, height = domain.geometry.x, 1e-10
    x[:, 2] = 0.3 * x[:, 0] + 0.7 * x[:, 1] + height * x[:, 2]
    np.testing.assert_allclose(cell_volumes(domain), height / 6, rtol=1e-4)

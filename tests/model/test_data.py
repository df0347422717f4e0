"""Initial data in every form, the projections, and point evaluation."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh

import dolfrac
from dolfrac import FacetDelta, PointDelta, Problem, solve
from dolfrac.verification import h1_error, l2_error

from support import COMM
from support.problems import DIMS, box, clamped, curved_square, laplacian, space, start, tag_facets
from support.references import Dense, gathered, integral, pairing, rate


def quadratic(x):
    return 1 + x[0] + 2 * x[0] * x[1] - x[2] ** 2


@pytest.mark.parametrize("cell", DIMS)
@pytest.mark.parametrize("ghosts", [True, False])
@pytest.mark.parallel_if(cell=["interval", "triangle", "hexahedron"])
def test_points_count_once_wherever_they_lie(cell, ghosts):
    dim = DIMS[cell]
    V = space(cell, 4, 2, ghosts=ghosts)
    rng = np.random.default_rng(1)
    # Vertices, points on edges and facets, and points inside cells.
    points = np.vstack([rng.integers(0, 9, (60, dim)) / 8, rng.random((20, dim))])
    weights, x = rng.uniform(-1, 2, 80), np.pad(points, ((0, 0), (0, 3 - dim))).T
    assert pairing(V, PointDelta(points, weights), quadratic) == pytest.approx(
        weights @ quadratic(x), rel=1e-11
    )
    u = fem.Function(V)
    u.interpolate(quadratic)
    np.testing.assert_allclose(dolfrac.evaluate(u, points), quadratic(x), atol=1e-13)
    np.testing.assert_allclose(dolfrac.evaluate(u, x.T), quadratic(x), atol=1e-13)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron"])
def test_points_in_distorted_cells_far_from_the_origin(cell):
    domain, dim = box(cell, 5), DIMS[cell]
    x = domain.geometry.x
    x[:, 0] += 0.3 * x[:, 0] * (1 - x[:, 0]) * np.sin(5 * x[:, 1])
    x[:, :dim] += 1e5
    V = fem.functionspace(domain, ("Lagrange", 3))
    points = 1e5 + np.vstack(
        [np.random.default_rng(2).random((30, dim)), np.ones(dim), np.zeros(dim)]
    )
    assert pairing(V, PointDelta(points), lambda x: x[0] - 1e5) == pytest.approx(
        (points[:, 0] - 1e5).sum(), rel=1e-9
    )


def test_points_in_curved_cells():
    domain = curved_square(3, 2)
    x = domain.geometry.x
    x[:, 1] += 0.8 * x[:, 0] * (1.1 - x[:, 0])
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    u.interpolate(lambda x: x[1])
    s = np.linspace(0, 1, 41)
    top = np.column_stack([s, 1 + 0.8 * s * (1.1 - s)])
    np.testing.assert_allclose(dolfrac.evaluate(u, top), top[:, 1], atol=1e-12)
    with pytest.raises(ValueError, match="outside"):
        dolfrac.evaluate(u, top + np.array([0, 1e-7]))


@pytest.mark.parallel
def test_evaluating_vectors_and_nothing():
    u = fem.Function(space(shape=(2,)))
    u.interpolate(lambda x: x[:2])
    np.testing.assert_allclose(
        dolfrac.evaluate(u, [[0.3, 0.9], [0, 1]]), [[0.3, 0.9], [0, 1]], atol=1e-14
    )
    assert dolfrac.evaluate(u, np.empty((0, 2))).shape == (0, 2)


@pytest.mark.parametrize("cell", DIMS)
@pytest.mark.parametrize("ghosts", [True, False])
@pytest.mark.parallel_if(cell=["interval", "triangle"])
def test_interior_and_exterior_facets(cell, ghosts):
    V = space(cell, 4, ghosts=ghosts)
    planes = [0, 0.25, 0.5, 0.75]
    dim = V.mesh.topology.dim - 1
    facets = [mesh.locate_entities(V.mesh, dim, lambda x, c=c: np.isclose(x[0], c)) for c in planes]
    tags = mesh.meshtags(V.mesh, dim, np.sort(np.concatenate(facets)), 1)
    assert pairing(V, FacetDelta(tags, 1, 3), lambda x: 1 + x[0]) == pytest.approx(
        3 * 5.5, rel=1e-12
    )


@pytest.mark.parametrize("ghosts", [True, False])
@pytest.mark.parallel
def test_all_facets_tagged_by_their_owners_alone(ghosts):
    V = space(n=5, ghosts=ghosts)
    V.mesh.topology.create_entities(1)
    tags = mesh.meshtags(V.mesh, 1, np.arange(V.mesh.topology.index_map(1).size_local), 7)
    assert pairing(V, FacetDelta(tags, 7), lambda x: 1 + 0 * x[0]) == pytest.approx(12 + 5 * 2**0.5)


@pytest.mark.parametrize("cell", DIMS)
@pytest.mark.parallel
def test_zero_dirichlet_skips_rank_boundaries_without_ghosts(cell):
    u = solve(clamped(space(cell, 6, ghosts=False), initial=1, projection="interpolate"), 0)(0)
    assert gathered(u).sum() == 5 ** DIMS[cell]


def test_facet_densities():
    V = space(n=4, ghosts=False)
    tags, x = tag_facets(V.mesh, lambda x: np.isclose(x[0], 0.5)), ufl.SpatialCoordinate(V.mesh)
    jump = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    jump.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 3.0))
    for density, exact in [(x[1] ** 2, 1 / 4), (lambda x: x[1] ** 2, 1 / 4), (jump, 1)]:
        assert pairing(V, FacetDelta(tags, 1, density), lambda x: x[1]) == pytest.approx(
            exact, rel=1e-12
        )


def test_measures_add_and_scale():
    V = space(n=4)
    a, b = (
        PointDelta([[0.1, 0.2]]),
        FacetDelta(tag_facets(V.mesh, lambda x: np.isclose(x[0], 0.5)), 1),
    )
    x, c = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 4.0)
    cases = [
        (2 * a + b, 0.7),
        (np.float64(3) * a - b / 2, 0.05),
        (sum([a, -b]), -0.4),
        (c * a + b * c, 2.4),
        (x[1] * a, 0.02),
        ([a, 2.0], 1.1),
    ]
    for data, exact in cases:
        assert pairing(V, data, lambda x: x[0]) == pytest.approx(exact, rel=1e-12)


def kinds(V):
    x, f = ufl.SpatialCoordinate(V.mesh), fem.Function(fem.functionspace(V.mesh, ("Lagrange", 4)))

    def bubble(x):
        return x[0] * (1 - x[0]) * x[1] * (1 - x[1])

    f.interpolate(bubble)
    return {
        "ufl": bubble(x),
        "callable": bubble,
        "function": f,
        "form": bubble(x) * ufl.TestFunction(V) * ufl.dx,
    }


@pytest.mark.parametrize("kind", ["ufl", "callable", "function", "form"])
@pytest.mark.parametrize("projection", ["l2", "lumped", "ritz", "interpolate"])
@pytest.mark.parallel_if(kind="function")
def test_projections_match_their_definitions(kind, projection):
    V = space(n=6)
    data, v = kinds(V), ufl.TestFunction(V)
    if kind == "form" and projection in ("ritz", "interpolate"):
        with pytest.raises(ValueError, match="needs initial data with point values"):
            clamped(V, initial=data[kind], projection=projection)
        return
    dense = Dense(V, [dolfrac.zero_dirichlet(V)], lumped=projection == "lumped")
    exact = fem.Function(V)
    if projection == "interpolate":
        exact.interpolate(data["callable"])
        expected = dense.values(exact)
    else:
        form = laplacian(data["ufl"], v) if projection == "ritz" else data["form"]
        fem.assemble_vector(exact.x.array, fem.form(form))
        exact.x.scatter_reverse(la.InsertMode.add)
        expected = np.linalg.solve(
            dense.K if projection == "ritz" else dense.M, dense.values(exact)
        )
    assert (
        dense.error(solve(clamped(V, initial=data[kind], projection=projection), 0)(0), expected)
        < 1e-12
    )


def test_the_ritz_projection_keeps_the_mean_under_natural_conditions():
    errors = []
    for n in (8, 16):
        V = space(n=n)
        f = ufl.exp(ufl.SpatialCoordinate(V.mesh)[0])
        u = start(V, f, projection="ritz")
        assert integral(u, V.mesh) == pytest.approx(np.e - 1, rel=1e-9)
        assert h1_error(u, f) <= h1_error(start(V, f, projection="interpolate"), f)
        errors.append(l2_error(u, f))
    assert rate(errors) > 1.9
    assert l2_error(start(V, lambda x: 2.0, projection="ritz"), 2) < 1e-11


def test_discontinuous_data_are_integrated():
    V = space(n=8)
    x = ufl.SpatialCoordinate(V.mesh)
    for data in (
        ufl.conditional(abs(x[0] - 0.5) < 0.25, 1, 0),
        lambda x: np.abs(x[0] - 0.5) < 0.25,
    ):
        assert pairing(V, data, lambda x: x[0]) == pytest.approx(0.25, rel=1e-12)
        with pytest.raises(ValueError, match="in H1"):
            start(V, data, projection="ritz")


def test_the_ritz_projection_needs_the_boundary_values():
    with pytest.raises(ValueError, match="satisfy bcs"):
        clamped(space(), initial=1, projection="ritz")


@pytest.mark.parametrize("cell", DIMS)
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_lumped_mass_is_the_row_sum(cell):
    V = space(cell, 4)
    solution = solve(
        Problem(V, 0.5, bcs=[], initial=PointDelta([[0.3] * DIMS[cell]]), mass="lumped"), 0.01
    )
    dense = Dense(V, [], lumped=True)
    assert dense.error(solution(0.01), dense.relaxed(solution(0), 0.5, 0.01)) < 1e-10


@pytest.mark.parametrize("method", [dolfrac.Krylov(), dolfrac.L1(100)], ids=str)
def test_the_lumped_start_stays_positive(method):
    V = space(n=16)
    problem = clamped(V, initial=PointDelta([[0.31, 0.42]]), mass="lumped", projection="lumped")
    solution = solve(problem, [1e-6, 1e-4], method)
    for t in (0, 1e-6, 1e-4):
        values = gathered(solution(t))
        assert values.min() >= -1e-12 * values.max()
    assert gathered(start(V, PointDelta([[0.31, 0.42]]))).min() < -1


@pytest.mark.parallel
def test_meshes_on_a_part_of_the_ranks():
    comm = COMM.Split(COMM.rank % 2)
    V = space(n=6, comm=comm)
    solution = solve(Problem(V, 0.5, bcs=[], initial=1 + COMM.rank % 2), 0.1)
    assert solution.sample([[0.2, 0.2]])[0, 0] == pytest.approx(1 + COMM.rank % 2)


def test_a_start_that_is_read_late_is_that_of_its_solve():
    V = space(n=4)
    level, storage = fem.Constant(V.mesh, 2.0), fem.Constant(V.mesh, 3.0)
    problem = dolfrac.Problem(V, 0.5, bcs=[], initial=level, storage=storage)
    first = dolfrac.solve(problem, 1)
    level.value, storage.value = 5.0, 7.0
    second = dolfrac.solve(problem, 1)
    np.testing.assert_allclose(first(0).x.array, 2, rtol=1e-12)
    np.testing.assert_allclose(second(0).x.array, 5, rtol=1e-12)


def test_a_boundary_value_may_have_a_term_that_is_a_plain_number():
    V = space("interval", 2)
    x, t = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.0)
    problem = dolfrac.Problem(V, 0.5, bcs=[dolfrac.dirichlet(V, 1 + t**3 * x)], time=t)
    np.testing.assert_allclose(dolfrac.solve(problem, 2).sample([[0], [1]]), [[1, 9]])

"""A problem that is stated again equals the one that a user would write on the finer space."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, dS, ds, dx, grad, inner

import dolfrac
from dolfrac import CurveDelta, Dt, FacetDelta, Outflow, PointDelta, Problem, SurfaceDelta, solve
from dolfrac.geometry.cells import owned_cells
from dolfrac.geometry.splitting import split
from dolfrac.model.discretisation import Discretisation
from dolfrac.model.problem import discretisation_of, restated_problem
from dolfrac.model.restating import restated

from support import COMM
from support.problems import box, element, from_arrays, laplacian, mixed, tag_facets

POINTS = [[0.3, 0.45, 0.6], [0.8, 0.15, 0.9]]


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


def points(domain):
    return np.array(POINTS)[:, : domain.geometry.dim]


def lagrange(domain, degree, shape=None):
    return fem.functionspace(domain, ("Lagrange", degree, shape))


def interpolated(domain, kind, function):
    f = fem.Function(fem.functionspace(domain, kind))
    f.interpolate(function)
    return f


def coefficients(domain, degree):
    V, x = lagrange(domain, degree), ufl.SpatialCoordinate(domain)
    material = interpolated(domain, ("DG", 0), lambda x: 1 + 4 * (x[0] > 0.5))
    storage = interpolated(domain, ("Lagrange", 1), lambda x: 1 + np.abs(x[1] - 0.5))
    flow = interpolated(domain, ("RT", 1), lambda x: x[:2] - 0.3)

    def operator(u, v):
        return material * (1 + x[1]) * inner(grad(u), grad(v)) * dx + dot(flow, grad(u)) * v * dx

    data = {"initial": lambda x: x[0] * x[1], "source": x[0], "storage": storage}
    bcs = [dolfrac.zero_dirichlet(V)]
    return Problem(V, fem.Constant(domain, 0.6), bcs=bcs, operator=operator, **data), points(domain)


def tagged_measures(domain, degree):
    V, dim = lagrange(domain, degree), domain.topology.dim
    half = mesh.locate_entities(domain, dim, lambda x: x[0] < 0.51)
    cells = dx(subdomain_data=mesh.meshtags(domain, dim, half, 3))
    held, open_side = tag_facets(domain, left), tag_facets(domain, right)
    middle = dS(subdomain_data=tag_facets(domain, lambda x: np.isclose(x[0], 0.5)))

    def operator(u, v):
        robin = 2 * u * v * ds(1, subdomain_data=open_side)
        return laplacian(u, v) + 5 * u * v * cells(3) + robin + u("+") * v("+") * middle(1)

    v = ufl.TestFunction(V)
    source = v * dx(1, subdomain_data=[(1, half[half < owned_cells(domain)])])
    bcs = [dolfrac.dirichlet(V, 1, held.indices)]
    sensors = [v * cells(3), Outflow(held, 1), Outflow(open_side, 1), FacetDelta(open_side, 1)]
    return Problem(V, 0.5, bcs=bcs, operator=operator, initial=1, source=source), sensors


def plain_conditions(domain, degree):
    V, t = lagrange(domain, degree, (2,)), fem.Constant(domain, 0.0)
    dim = domain.topology.dim - 1
    g = fem.Function(V)
    g.interpolate(lambda x: [np.abs(x[1] - 0.5), x[1]])
    top = mesh.locate_entities_boundary(domain, dim, lambda x: np.isclose(x[1], 1))
    domain.topology.create_connectivity(dim, dim + 1)
    bcs = [
        fem.dirichletbc(g, fem.locate_dofs_geometrical(V, left)),
        fem.dirichletbc(np.array([0.5, 1.0]), fem.locate_dofs_geometrical(V, right), V),
        fem.dirichletbc(t, fem.locate_dofs_topological(V.sub(1), dim, top), V.sub(1)),
    ]
    return Problem(V, 0.5, bcs=bcs, time=t), points(domain)


def inner_line_and_pin(domain, degree):
    V = lagrange(domain, degree)
    markers = (lambda x: np.isclose(x[0], 0.5)), (lambda x: right(x) & np.isclose(x[1], 0))
    bcs = [fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, marker), V) for marker in markers]
    return Problem(V, 0.5, bcs=bcs), points(domain)


def walls_of_a_shaft(domain, degree):
    """Some triangles of the free top have all their vertices on the held walls."""
    V = lagrange(domain, degree)
    walls = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.499)
    return Problem(V, 0.5, bcs=[fem.dirichletbc(0.0, walls, V)], initial=1), points(domain)


def deltas(domain, degree):
    V, t, x = lagrange(domain, degree), fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    corners = [[0.1, 0.2, 0.3], [0.9, 0.3, 0.4], [0.4, 0.8, 0.7]]
    middle = tag_facets(domain, lambda x: np.isclose(x[0], 0.5))
    initial = PointDelta([[0.2, 0.6, 0.3]], 1 + x[0]) + FacetDelta(middle, 1, x[1])
    source = [t * CurveDelta(corners, density=x[2]), (np.cos, SurfaceDelta(corners, [[0, 1, 2]]))]
    sensors = [PointDelta(POINTS), CurveDelta(POINTS, density=x[0])]
    return Problem(V, 0.5, bcs=[], initial=initial, source=source, time=t), sensors


def darcy(domain, degree):
    V = mixed(domain, element(domain, "RT", degree), element(domain, "DG", degree - 1))
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)

    def equation(w, test):
        (q, p), (r, v) = ufl.split(w), ufl.split(test)
        return (Dt(p, 0.5) * v + div(q) * v + dot(q, r) - p * div(r)) * dx

    fluxes = V.sub(0).collapse()[0]
    g = fem.Function(fluxes)
    g.interpolate(lambda x: [1 + 0 * x[0], 0 * x[0]])
    inlet, outlet = (tag_facets(domain, side).indices for side in (left, right))
    domain.topology.create_connectivity(1, 2)
    bcs = [
        fem.dirichletbc(g, fem.locate_dofs_topological((V.sub(0), fluxes), 1, inlet), V.sub(0)),
        dolfrac.dirichlet(V.sub(0), 2 * n, outlet),
    ]
    return Problem(V, equation=equation, bcs=bcs, initial=ufl.as_vector([0, 0, x[1]])), points(
        domain
    )


def wave_of_varying_order(domain, degree):
    V, t, x = lagrange(domain, degree), fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    order = interpolated(domain, ("DG", 0), lambda x: np.where(x[0] > 0.5, 1.2, 1.6))
    bcs = [dolfrac.dirichlet(V, t**2 * x[0])]
    return Problem(V, order, bcs=bcs, velocity=x[0] * (1 - x[0]), time=t), points(domain)


def nonlinear(domain, degree):
    V, x = lagrange(domain, degree), ufl.SpatialCoordinate(domain)
    rule = dx(degree=2 * degree + 2)

    def equation(u, v):
        return Dt(u, 0.7) * v * dx + ((1 + u**2) * inner(grad(u), grad(v)) - x[0] * v) * rule

    return Problem(V, equation=equation, bcs=[], initial=x[0]), points(domain)


def interior_penalty(domain, degree):
    V = fem.functionspace(domain, ("DG", degree))
    n, h = ufl.FacetNormal(domain), ufl.CellDiameter(domain)

    def operator(u, v):
        a, b = ufl.jump(u, n), ufl.jump(v, n)
        fluxes = dot(ufl.avg(grad(u)), b) + dot(ufl.avg(grad(v)), a)
        return laplacian(u, v) + (20 * degree**2 / ufl.avg(h) * dot(a, b) - fluxes) * dS

    initial = ufl.SpatialCoordinate(domain)[0]
    return Problem(V, 0.5, bcs=[], operator=operator, initial=initial), points(domain)


CASES = [
    (coefficients, "triangle"),
    (tagged_measures, "triangle"),
    (tagged_measures, "quadrilateral"),
    (plain_conditions, "triangle"),
    (inner_line_and_pin, "triangle"),
    (walls_of_a_shaft, "tetrahedron"),
    (deltas, "tetrahedron"),
    (darcy, "triangle"),
    (wave_of_varying_order, "triangle"),
    (nonlinear, "interval"),
    (interior_penalty, "triangle"),
]


def finer(problem, degree=2):
    domain = problem.V.mesh
    subdivision = split(domain, np.arange(owned_cells(domain)) % 2 == 0)
    definition = restated(discretisation_of(problem).definition, subdivision, degree)
    return restated_problem(problem, Discretisation(definition))


@pytest.mark.parametrize(("build", "cell"), CASES)
@pytest.mark.parallel_if(build=["coefficients", "tagged_measures", "plain_conditions", "darcy"])
@pytest.mark.slow_unless(build=["coefficients", "plain_conditions"])
@pytest.mark.slow_in_parallel
def test_it_equals_the_problem_written_there(build, cell):
    problem, sensors = build(box(cell, 2), 1)
    moved = finer(problem)
    written, its_sensors = build(moved.V.mesh, 2)
    expected = solve(written, [0.1, 0.5]).sample(its_sensors)
    found = solve(moved, [0.1, 0.5]).sample(sensors)
    np.testing.assert_allclose(found, expected, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parallel
def test_it_follows_the_constants_and_functions_of_the_user():
    domain = box("triangle", 2)
    V = lagrange(domain, 1)
    alpha, wall = fem.Constant(domain, 0.5), fem.Constant(domain, 0.0)
    initial, far_wall = fem.Function(V), fem.Function(V)
    bcs = [
        fem.dirichletbc(wall, fem.locate_dofs_geometrical(V, left), V),
        fem.dirichletbc(far_wall, fem.locate_dofs_geometrical(V, right)),
    ]
    moved = finer(Problem(V, alpha, bcs=bcs, initial=initial))
    earlier = solve(moved, 0.1)
    wall.value = initial.x.array[:] = far_wall.x.array[:] = 3.0
    np.testing.assert_allclose(solve(moved, 0.1).sample(points(domain)), 3)
    assert not earlier.sample(points(domain)).any()
    alpha.value = 2.5
    with pytest.raises(ValueError, match="order in"):
        solve(moved, 0.1)


@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_gradients_are_by_the_users_own_controls():
    domain = box("triangle", 2)
    V, alpha = lagrange(domain, 1), fem.Constant(domain, 0.5)
    kappa = interpolated(domain, ("Lagrange", 1), lambda x: 1 + x[0])
    operator = lambda u, v: kappa * inner(grad(u), grad(v)) * dx  # noqa: E731
    problem = Problem(V, alpha, bcs=[dolfrac.zero_dirichlet(V)], operator=operator, initial=1)
    moved = finer(finer(problem, 1))
    by_alpha, by_kappa = solve(moved, 0.1).gradient([alpha, kappa], points(domain), None, [[1, 1]])
    change = interpolated(domain, ("Lagrange", 1), lambda x: np.cos(3 * x[0]) + x[1]).x.array
    owned = V.dofmap.index_map.size_local

    def reading(step):
        alpha.value = 0.5 + step
        kappa.interpolate(lambda x: 1 + x[0])
        kappa.x.array[:] += step * change
        return solve(moved, 0.1).sample(points(domain)).sum()

    assert by_kappa.function_space.mesh is domain
    slope = by_alpha + COMM.allreduce(by_kappa.x.array[:owned] @ change[:owned])
    assert slope == pytest.approx((reading(1e-4) - reading(-1e-4)) / 2e-4, rel=1e-5)


@pytest.mark.parallel
def test_what_cannot_be_moved_is_refused_by_name():
    domain = box("triangle", 4)
    V = lagrange(domain, 1)
    region = fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.6)
    held = Problem(V, 0.5, bcs=[dolfrac.zero_dirichlet(V), fem.dirichletbc(1.0, region, V)])
    with pytest.raises(ValueError, match=r"bcs\[1\] cannot be moved"):
        finer(held)
    Q = fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=2))
    source = fem.Function(Q, name="recharge") * ufl.TestFunction(V) * dx(degree=2)
    with pytest.raises(ValueError, match="'recharge' to a finer space needs basis"):
        finer(Problem(V, 0.5, bcs=[], source=source))


@pytest.mark.slow
@pytest.mark.parallel
def test_a_flux_on_a_surface_keeps_its_values():
    x = [[0, 0, 0], [1, 0, 0], [0, 1, 1], [1, 1, 1], [2, 0, 0], [2, 1, 1]]
    slope = from_arrays("triangle", [[0, 1, 2], [1, 3, 2], [1, 4, 3], [4, 5, 3]], x)
    flux = fem.Function(fem.functionspace(slope, ("RT", 1)))
    flux.x.array[:] = 0.1
    V = fem.functionspace(slope, ("Lagrange", 1))
    problem = dolfrac.Problem(V, 1, bcs=[], source=ufl.inner(flux, flux))
    solution = dolfrac.solve(problem, 1, refine=dolfrac.Refine(1e-3, degree=1))
    rate = COMM.allreduce(fem.assemble_scalar(fem.form(ufl.inner(flux, flux) * ufl.dx)))
    assert solution.V.mesh is not slope
    assert solution.sample([ufl.TestFunction(V) * ufl.dx]) == pytest.approx(rate, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_constant_condition_where_the_next_degree_has_moments():
    domain = box("quadrilateral", 2)
    V = fem.functionspace(domain, element(domain, "serendipity"))
    on_wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    problem = dolfrac.Problem(V, 0.5, bcs=[fem.dirichletbc(1.0, on_wall, V)], initial=1)
    assert dolfrac.solve(problem, 1).space_error() < 1e-9

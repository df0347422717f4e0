"""Sensors that integrate, and the outflow."""

import csv

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfrac
from dolfrac import (
    BDF,
    Adaptive,
    CurveDelta,
    Dt,
    FacetDelta,
    Krylov,
    Outflow,
    PointDelta,
    Problem,
    solve,
)

from support import COMM
from support.measurements import LEFT, REST, RIGHT, sides
from support.problems import Mode, box, clamped, element, laplacian, mixed, space, tag_facets
from support.references import integral, invert, ml


@pytest.mark.parametrize("method", [Krylov(), BDF(2, 8)])
@pytest.mark.parallel
def test_forms_and_measures_read_their_integrals(method):
    V = space(n=6, degree=2)
    x, v, tags = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V), sides(V.mesh)
    bcs = [dolfrac.dirichlet(V, 1 + x[1], tags.find(LEFT))]
    solution = solve(Problem(V, 0.6, bcs=bcs, initial=PointDelta([[0.3, 0.4]])), [0, 0.1], method)
    sensors = [
        v * dx,
        x[0] ** 2 * v * dx + v.dx(1) * dx,
        FacetDelta(tags, LEFT),
        PointDelta([[0.2, 0.3], [0.7, 0.1]], [2, -1]),
        CurveDelta([[0.5, 0], [0.5, 1]]) - FacetDelta(tags, RIGHT, lambda x: x[1]),
    ]
    middle = mesh.locate_entities(V.mesh, 1, lambda x: np.isclose(x[0], 0.5))
    dS = ufl.dS(V.mesh, subdomain_data=mesh.meshtags(V.mesh, 1, middle, 1))
    for t, readings in zip(solution.times, solution.sample(sensors), strict=True):
        u = solution(t)
        screen = u("+") * dS(1) - x[1] * u * ufl.ds(V.mesh, subdomain_data=tags)(RIGHT)
        expected = [
            integral(u, V.mesh),
            integral(x[0] ** 2 * u + u.dx(1), V.mesh),
            1.5,
            dolfrac.evaluate(u, [[0.2, 0.3], [0.7, 0.1]]) @ [2, -1],
            COMM.allreduce(fem.assemble_scalar(fem.form(screen))),
        ]
        np.testing.assert_allclose(readings, expected, rtol=1e-11)
    assert solution.sample(v * dx, 0.1).shape == (1, 1)


def test_the_file_names_its_columns_and_points_is_still_a_keyword(folder):
    V = space("interval")
    solution, tags = solve(clamped(V, initial=1), [0.1, 1]), sides(V.mesh)
    sensors = [ufl.TestFunction(V) * dx, Outflow(tags, LEFT)]
    dolfrac.write_sensors(solution, folder / "a.csv", sensors)
    dolfrac.write_sensors(solution, folder / "b.csv", points=[[0.5]])
    COMM.barrier()
    header, *rows = csv.reader((folder / "a.csv").read_text().splitlines())
    assert header == ["t", "sensor0", "outflow1"]
    np.testing.assert_array_equal(np.array(rows, dtype=float)[:, 1:], solution.sample(sensors))
    np.testing.assert_array_equal(solution.sample(points=[[0.5]]), solution.sample([[0.5]]))


@pytest.mark.parametrize(
    ("alpha", "method", "rtol"),
    [(0.4, Krylov(), 1e-10), (1.6, Krylov(), 1e-10), (0.7, Adaptive(1e-8), 1e-8)],
)
def test_a_mode_loses_its_eigenvalue_times_its_mass(alpha, method, rtol):
    mode, times = Mode(), np.array([0.01, 0.1, 0.3])
    solution, tags = solve(mode.problem(alpha, initial=mode.phi), times, method), sides(mode.V.mesh)
    mass = integral(mode.phi, mode.V.mesh) * ml(-mode.value * times**alpha, alpha).real
    for tag in (LEFT, RIGHT):
        outflow = solution.sample([Outflow(tags, tag)])[:, 0]
        np.testing.assert_allclose(outflow, mode.value * mass / 2, rtol=rtol)


def cumulative(solution, sensors, end):
    """The integrals of the readings over (0, end), by Gauss panels that shrink towards 0."""
    points, weights = np.polynomial.legendre.leggauss(12)
    edges = np.append(0, end * 2.0 ** np.arange(-12, 1))
    times = (edges[:-1, None] + np.outer(np.diff(edges), points + 1) / 2).ravel()
    return np.outer(np.diff(edges), weights / 2).ravel() @ solution.sample(sensors, times)


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize(
    ("cell", "n", "degree", "kind"),
    [
        ("triangle", 5, 2, "consistent"),
        ("quadrilateral", 6, 1, "lumped"),
        ("tetrahedron", 2, 2, "consistent"),
    ],
)
@pytest.mark.parallel_if(cell="tetrahedron", moving=False)
@pytest.mark.slow
def test_the_balance_closes(cell, n, degree, kind, moving):
    V = space(cell, n, degree)
    x, v, t = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    tags, storage = sides(V.mesh), 1 + x[0]
    ds = ufl.ds(V.mesh, subdomain_data=tags)
    problem = Problem(
        V,
        1,
        bcs=[dolfrac.dirichlet(V, (1 + x[1]) * (ufl.cos(5 * t) if moving else 1), tags.find(LEFT))],
        operator=lambda u, v: laplacian(u, v) - 2 * u * v.dx(0) * dx + 3 * u * v * ds(RIGHT),
        storage=storage,
        initial=x[0],
        source=[t * v * dx, FacetDelta(tags, RIGHT, 0.7), PointDelta([[0.3, 0.4, 0.5][: len(x)]])],
        time=t,
        mass=kind,
    )
    solution, end = solve(problem, [1e-6, 0.2]), 0.2
    left, right, rest = cumulative(solution, [Outflow(tags, i) for i in (LEFT, RIGHT, REST)], end)
    gained = np.diff(solution.sample([storage * v * dx], [0, end])[:, 0])[0]
    assert gained + left + right == pytest.approx(end**2 / 2 + end, rel=1e-10)
    assert rest == 0
    on_the_right = cumulative(solution, [v * ds(RIGHT)], end)[0]
    assert right == pytest.approx(3 * on_the_right - 0.7 * end, rel=1e-10)


@pytest.mark.parallel
def test_corners_count_once():
    V = space(n=5)
    tags, solution = sides(V.mesh), solve(clamped(V, source=1), 1e24)
    parts = solution.sample([Outflow(tags, tag) for tag in (LEFT, RIGHT, REST, [1, 2, 3])])[0]
    np.testing.assert_allclose(parts, [0.25, 0.25, 0.5, 1], rtol=1e-10)


@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_each_species_has_its_own_outflow():
    domain = box("interval")
    V, mode = mixed(domain, element(domain), element(domain)), Mode()
    phi = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    phi.interpolate(lambda x: np.sin(np.pi * x[0]))

    def equation(u, v):
        rates = Dt(u[0], 0.4) * v[0] + Dt(u[1], 0.9) * v[1] + u[0] * (v[0] - v[1])
        return (rates + inner(grad(u), grad(v))) * dx

    bcs, initial = [dolfrac.zero_dirichlet(V)], ufl.as_vector([phi, 0])
    problem, lam = Problem(V, equation=equation, bcs=bcs, initial=initial), mode.value
    first = lambda z: z**-0.6 / (z**0.4 + lam + 1)  # noqa: E731
    exact = [invert(first, 0.3), invert(lambda z: first(z) / (z**0.9 + lam), 0.3)]
    sensors = [Outflow(sides(domain), [LEFT, RIGHT], component) for component in (0, 1)]
    for method, rtol in [(Krylov(), 1e-10), (Adaptive(), 1e-6)]:
        found = solve(problem, 0.3, method).sample(sensors)[0]
        np.testing.assert_allclose(found, lam * integral(phi, domain) * np.array(exact), rtol=rtol)


def test_a_nonlinear_flux_and_later_changes_to_the_problem():
    V = space("interval", 16)
    tags, kappa = sides(V.mesh), fem.Constant(V.mesh, 2.0)
    problem = Problem(
        V,
        1,
        bcs=[dolfrac.dirichlet(V, 1, tags.find(LEFT)), dolfrac.dirichlet(V, 0, tags.find(RIGHT))],
        operator=lambda u, v: kappa * (1 + u**2) * u.dx(0) * v.dx(0) * dx,
    )
    solution = solve(problem, 10, Adaptive(1e-8))
    kappa.value = 7
    # The steady flux is the integral of the diffusivity over u.
    found = solution.sample([Outflow(tags, LEFT), Outflow(tags, RIGHT)])[0]
    np.testing.assert_allclose(found, [-8 / 3, 8 / 3], rtol=1e-8)
    assert kappa.value == 7


@pytest.mark.parallel
def test_bad_sensors():
    V = space(n=4)
    t, v, tags = fem.Constant(V.mesh, 0.0), ufl.TestFunction(V), sides(V.mesh)
    problem = Problem(V, 0.5, bcs=[dolfrac.dirichlet(V, t)], time=t)
    inside = mesh.meshtags(V.mesh, 1, mesh.locate_entities(V.mesh, 1, lambda x: x[0] < 0.3), 1)
    solution = solve(problem, 1)
    for sensors, error, text in [
        ([v * dx, [0.5, 0.5]], TypeError, r"sensors\[1\] must be.*PointDelta"),
        ([t * v * dx], ValueError, "must not depend on time"),
        ([ufl.TrialFunction(V) * v * dx], ValueError, "linear form"),
        ([ufl.TestFunction(space(n=2)) * dx], ValueError, "another mesh"),
        ([Outflow(tags, 9)], ValueError, "marks no facet"),
        ([Outflow(inside, 1)], ValueError, "inside the mesh"),
        ([Outflow(tags, 1, component=1)], ValueError, "from 0 to 0"),
        (None, TypeError, "once"),
    ]:
        with pytest.raises(error, match=text):
            solution.sample(sensors)
    with pytest.raises(ValueError, match="after 0"):
        solution.sample([Outflow(tags, LEFT)], 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda u, v: (1 - v) * ufl.dx, "linear in the test function"),
        (lambda u, v: v**2 * ufl.dx, "linear in the test function"),
        (lambda u, v: u * ufl.dx, "holds a TrialFunction$"),
        (lambda u, v: v, "as a form in v"),
    ],
)
@pytest.mark.parallel
def test_a_sensor_that_is_no_linear_form_is_named(make, message):
    V = space("interval", 4)
    sensor = make(ufl.TrialFunction(V), ufl.TestFunction(V))
    solution = dolfrac.solve(dolfrac.Problem(V, 0.5, bcs=[], initial=1), 1)
    with pytest.raises((TypeError, ValueError), match=rf"sensors\[0\].*{message}"):
        solution.sample([sensor])


@pytest.mark.parametrize(("method", "error"), [(BDF(3, 200), 1e-5), (dolfrac.Adaptive(1e-7), 1e-5)])
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_the_outflow_after_steps_at_a_moving_wall_with_two_mass_matrices(method, error):
    V = space("interval", 6)
    t, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)[0]

    def equation(u, v):
        return (dolfrac.Dt(u, 0.4) + x * dolfrac.Dt(u)) * v * dx + laplacian(u, v)

    wall = dolfrac.dirichlet(V, ufl.sin(3 * t) * (1 + x))
    problem = Problem(V, equation=equation, bcs=[wall], time=t, source=1)
    sensors = [Outflow(tag_facets(V.mesh, lambda x: x[0] > 0.99), 1)]
    times = [0.33, 1]
    exact = solve(problem, times).sample(sensors)
    np.testing.assert_allclose(solve(problem, times, method).sample(sensors), exact, rtol=error)

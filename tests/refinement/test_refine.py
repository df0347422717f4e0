"""`Refine` meets its tolerance against closed forms, or says why it cannot."""

import math
import re
import sys
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dot, dx, grad, inner

import dolfrac
from dolfrac import (
    BDF,
    L1,
    Adaptive,
    ConvergenceError,
    Dt,
    Outflow,
    PointDelta,
    Problem,
    Refine,
    progress,
    solve,
)
from dolfrac.compat import highest_degree
from dolfrac.verification import BoxSolution, l2_error

from support import COMM, green
from support.meshes import prisms
from support.problems import (
    box,
    clamped,
    curved_square,
    delta_problem,
    element,
    laplacian,
    mixed,
    space,
    tag_facets,
)
from support.references import ml

TIMES = [0.001, 0.01, 0.1]
SENSORS = np.array([[0.7, 0.6, 0.5], [0.1, 0.8, 0.35]])


def of_delta(dim, times=TIMES):
    """The sensors of `delta_problem`, and what they read."""
    sensors, source = SENSORS[:, :dim], np.array([0.3, 0.4, 0.45][:dim])
    return sensors, green.in_time(lambda s: green.box(s, sensors, source, np.ones(dim)), 0.5, times)


def sensor_error(found, exact):
    return (np.abs(found - exact).max(axis=0) / np.abs(exact).max(axis=0)).max()


def unknowns(solution):
    return solution.V.dofmap.index_map.size_global


def sine(domain):
    return np.prod([ufl.sin(np.pi * x) for x in ufl.SpatialCoordinate(domain)])


def field_error(found, exact):
    return l2_error(found, exact) / l2_error(found)


@pytest.mark.parametrize(
    ("cell", "rtol"),
    [("interval", 1e-10), ("triangle", 1e-8), ("quadrilateral", 1e-5), ("tetrahedron", 1e-2)],
)
@pytest.mark.parallel
@pytest.mark.slow_unless(cell="interval")
@pytest.mark.slow_in_parallel
def test_sensors_meet_rtol(cell, rtol):
    problem = delta_problem(space(cell, 4, ghosts=False))
    coordinates = problem.V.mesh.geometry.x.copy()
    sensors, exact = of_delta(problem.V.mesh.topology.dim)
    solution = solve(problem, TIMES, refine=Refine(rtol, sensors=sensors))
    assert sensor_error(solution.sample(sensors), exact) < rtol
    assert solution.problem.V is solution.V is not problem.V and "true error" in repr(solution)
    assert np.array_equal(problem.V.mesh.geometry.x, coordinates)
    cells = COMM.allgather(
        solution.V.mesh.topology.index_map(solution.V.mesh.topology.dim).size_local
    )
    assert max(cells) <= 1.2 * np.mean(cells) + 2


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_the_best_rate_returns_for_a_point_delta(degree):
    """On uniform meshes the L2 error falls like h, which is unknowns^(-1/2)."""
    exact = BoxSolution(0.5, 0.1, [[0.3, 0.4]])
    errors, sizes = [], []
    for rtol in 10.0 ** (-np.array([1.7, 3]) - 0.7 * (degree - 1)):
        solution = solve(delta_problem(space(n=4)), 0.1, refine=Refine(rtol, degree=degree))
        errors.append(field_error(solution(0.1), exact))
        sizes.append(unknowns(solution))
        assert rtol / 10 < errors[-1] < rtol and solution.V.ufl_element().degree == degree
    rate = np.log(errors[0] / errors[1]) / np.log(sizes[1] / sizes[0])
    assert rate > 0.9 * (degree + 1) / 2


@pytest.mark.slow
@pytest.mark.parallel_if(alpha=0.6)
@pytest.mark.parametrize("alpha", [0.6, 1.8])
def test_a_nonlinear_equation(alpha):
    """u = 1 + t² sin(πx) exp(x)."""
    V = space("interval", 3)
    t, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)[0]
    shape = ufl.sin(np.pi * x) * ufl.exp(x)
    exact = 1 + t**2 * shape
    derivative = 2 * t ** (2 - alpha) / math.gamma(3 - alpha) * shape
    problem = Problem(
        V,
        alpha,
        bcs=[dolfrac.dirichlet(V, 1)],
        operator=lambda u, v: (u * inner(grad(u), grad(v)) + u**3 * v) * dx,
        initial=1,
        source=derivative - div(exact * grad(exact)) + exact**3,
        time=t,
    )
    solution = solve(problem, [0, 1], refine=Refine(1e-5))
    assert isinstance(solution.method, Adaptive) and t.value == 0
    assert field_error(solution(1), lambda x: 1 + np.sin(np.pi * x[0]) * np.exp(x[0])) < 1e-5


@pytest.mark.slow
def test_a_pulse_that_travels():
    V = space("interval", 4)
    pulse = lambda x: np.exp(-(((x - 0.5) / 0.1) ** 2))  # noqa: E731
    problem = clamped(V, 2, initial=lambda x: pulse(x[0]))
    times = np.linspace(0.1, 0.25, 4)
    solution = solve(problem, times, refine=Refine(1e-3, sensors=[[0.68]]))
    exact = (pulse(0.68 - times) + pulse(0.68 + times)) / 2
    assert sensor_error(solution.sample([[0.68]])[:, 0], exact) < 1e-3


@pytest.mark.slow
@pytest.mark.parallel
def test_each_field_of_a_mixed_space():
    domain = box("triangle", 2)
    V = mixed(domain, element(domain, "RT", 1), element(domain, "DG", 0))

    def equation(w, test):
        (q, p), (r, v) = ufl.split(w), ufl.split(test)
        return (Dt(p, 0.5) * v + div(q) * v + dot(q, r) - p * div(r)) * dx

    problem = Problem(V, equation=equation, bcs=[], initial=ufl.as_vector([0, 0, sine(domain)]))
    solution = solve(problem, 0.1, refine=Refine(1e-3))
    flux, pressure = (part.collapse() for part in solution(0.1).split())
    exact = ml(-2 * np.pi**2 * 0.1**0.5, 0.5).real * sine(solution.V.mesh)
    assert field_error(pressure, exact) < 1e-3 and field_error(flux, -grad(exact)) < 1e-3


@pytest.mark.parallel
@pytest.mark.slow
def test_every_kind_of_sensor():
    """A wall jumps to 1, and the other is open. The sensors were written for the coarse mesh."""
    V = space("interval", 3)
    wall, end = (tag_facets(V.mesh, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1))
    problem = Problem(
        V,
        0.5,
        bcs=[dolfrac.dirichlet(V, 1, wall.indices)],
        operator=lambda u, v: inner(grad(u), grad(v)) * dx + u * v * ufl.ds(1, subdomain_data=end),
    )
    sensors = [Outflow(wall, 1), Outflow(end, 1), ufl.TestFunction(V) * dx, PointDelta([[0.1]])]

    def transform(s):
        k = np.sqrt(s)
        value = lambda x: k * np.cosh(k * (1 - x)) + np.sinh(k * (1 - x))  # noqa: E731
        slope = k**2 * np.sinh(k) + k * np.cosh(k)
        return np.array([-slope, value(1), (slope - k) / s, value(0.1)]) / value(0)

    solution = solve(problem, TIMES, refine=Refine(1e-9, sensors=sensors))
    assert sensor_error(solution.sample(sensors), green.in_time(transform, 0.5, TIMES, True)) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hexahedra", "prisms", "curved", "lumped", "Crouzeix-Raviart"])
def test_other_cells_and_elements(name):
    domain = {"hexahedra": lambda: box("hexahedron", 2), "prisms": lambda: prisms(COMM)}.get(
        name, box
    )()
    if highest_degree(domain) < 2:
        pytest.skip("this DOLFINx has no elements of degree 2 on prisms")
    if name == "curved":
        domain = curved_square(2, 2)
        x = domain.geometry.x
        x[:, 0] += 0.1 * np.sin(np.pi * x[:, 0]) * np.sin(np.pi * x[:, 1])
    V = fem.functionspace(domain, ("CR" if name == "Crouzeix-Raviart" else "Lagrange", 1))
    mass = "lumped" if name == "lumped" else "consistent"
    problem = clamped(V, operator=laplacian, initial=sine(domain), mass=mass)
    rtol = 1e-5 if name == "curved" else 2e-2 if name == "prisms" else 3e-3
    solution = solve(problem, 0.1, refine=Refine(rtol))
    exact = ml(-domain.topology.dim * np.pi**2 * 0.1**0.5, 0.5).real * sine(solution.V.mesh)
    assert field_error(solution(0.1), exact) < rtol
    assert (solution.V.ufl_element().degree == 1) == (name in ("lumped", "Crouzeix-Raviart"))


def test_a_named_method_is_kept_and_its_error_counts():
    problem = delta_problem(space("interval", 4))
    sensors, exact = of_delta(1, [0.1])
    solution = solve(problem, 0.1, BDF(4, 60), refine=Refine(1e-6, sensors=sensors))
    assert solution.method == BDF(4, 60) and sensor_error(solution.sample(sensors), exact) < 1e-6
    with pytest.raises(ConvergenceError, match=r"error in time alone.*more steps"):
        solve(problem, 0.1, L1(20), refine=Refine(1e-6, sensors=sensors))


@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_the_result_is_an_ordinary_solution(folder):
    V = space("interval", 4)
    alpha = fem.Constant(V.mesh, 0.5)
    sensors, exact = of_delta(1)
    solution = solve(delta_problem(V, alpha), [0, *TIMES], refine=Refine(1e-8, sensors=sensors))
    [slope] = solution.gradient([alpha], sensors, TIMES, np.ones((3, 2)))
    transform = lambda s: green.box(s, sensors, np.array([0.3]), [1])  # noqa: E731
    above, below = (green.in_time(transform, a, TIMES).sum() for a in (0.50001, 0.49999))
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-6)
    with warnings.catch_warnings():
        # Its reference may or may not run into rounding.
        warnings.filterwarnings("ignore", "space_error may be too small")
        assert solution.space_error(sensors) < 1e-8
    for name in "u.bp", "u.xdmf":
        dolfrac.write(solution, folder / name)
    dolfrac.plot(solution, folder / "u.png")
    COMM.barrier()
    assert {"u.bp", "u.xdmf", "u.png"} <= {path.name for path in folder.iterdir()}
    assert sensor_error(solve(solution.problem, TIMES).sample(sensors), exact) < 1e-8


@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_a_sensor_on_a_wall_reads_zero_without_error():
    sensors = [[0.7], [1.0]]
    solution = solve(
        delta_problem(space("interval", 4)), TIMES, refine=Refine(1e-6, sensors=sensors)
    )
    assert sensor_error(solution.sample(sensors)[:, 0], of_delta(1)[1][:, 0]) < 1e-6


@pytest.mark.parallel
def test_a_sensor_on_a_source_is_refused():
    problem = delta_problem(space(n=4))
    for sensors in [[0.7, 0.7], [0.3, 0.4]], [PointDelta([[0.3, 0.4]])]:
        with pytest.raises(ValueError, match=r"sensor at \[0.3, 0.4\].*no finite value"):
            solve(problem, TIMES, refine=Refine(sensors=sensors))
    with pytest.raises(ValueError, match="no finite value"):
        solve(problem, TIMES).space_error([[0.3, 0.4]])


@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_a_hopeless_tolerance_is_recognised_early():
    problem = delta_problem(space(n=4))
    with pytest.raises(
        ConvergenceError, match=r"has reached.*would need.*let the degree rise"
    ) as refusal:
        solve(problem, 0.1, refine=Refine(1e-11, degree=1))
    assert int(re.search(r"with (\d+) unknowns", str(refusal.value))[1]) < 5000
    with pytest.raises(ConvergenceError, match="raise max_unknowns"):
        solve(problem, 0.1, refine=Refine(1e-3, degree=1, max_unknowns=100))


@pytest.mark.parallel
def test_bad_arguments_are_refused():
    for arguments in {"rtol": 0}, {"degree": 0}, {"degree": 99}, {"max_unknowns": 0}:
        with pytest.raises(ValueError, match=next(iter(arguments))):
            Refine(**arguments)
    assert Refine(max_unknowns=1e6).max_unknowns == 10**6
    V = space("interval", 4)
    with pytest.raises(TypeError, match=r"refine must be a dolfrac\.Refine"):
        solve(delta_problem(V), 1, refine=1e-4)
    with pytest.raises(ValueError, match="fixes the degree"):
        solve(delta_problem(V, mass="lumped"), 1, refine=Refine(degree=2))
    with pytest.raises(ValueError, match="time after 0"):
        solve(delta_problem(V), 0, refine=Refine())
    with pytest.raises(ValueError, match="sensors is empty"):
        solve(delta_problem(V), 1, refine=Refine(sensors=[]))
    with pytest.raises(ValueError, match="outside the mesh"):
        solve(delta_problem(V), 1, refine=Refine(sensors=[[2.0]]))


@pytest.mark.serial
def test_a_long_run_shows_its_rounds_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    solve(delta_problem(space("interval", 4)), TIMES, refine=Refine(1e-8, sensors=[[0.7]]))
    assert re.search(r"Refine: round \d+ .*error \S+ with \d+ unknowns", capsys.readouterr().err)

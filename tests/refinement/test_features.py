"""`Refine` where two solutions would agree on a wrong answer, or it would give up too soon."""

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.special import erfc, erfcx, exp1, gamma, iv, kv
from ufl import dx, grad, inner

import dolfrac
from dolfrac import ConvergenceError, Dt, PointDelta, Problem, Refine, solve

from support import COMM, green
from support.problems import clamped, space
from support.random_features import Shape, constant
from support.references import ml

# At order 1, all is steady by then.
LATE = 200.0


def error(problem, t, sensors, exact, rtol, **more):
    """That of the readings, in units of rtol."""
    solution = solve(problem, t, refine=Refine(rtol, sensors=sensors, **more))
    return np.abs(solution.sample(sensors).ravel() / exact - 1).max() / rtol


def field_error(problem, t, exact, rtol, **more):
    """That in L2 on the unit interval, in units of rtol."""
    solution = solve(problem, t, refine=Refine(rtol, **more))
    x = (np.arange(2000) + 0.5) / 2000
    wrong = dolfrac.evaluate(solution(t), x[:, None]) - exact(x)
    return np.linalg.norm(wrong) / np.linalg.norm(exact(x)) / rtol


def between(V, start, end, inside, outside):
    x = ufl.SpatialCoordinate(V.mesh)[0]
    start, end, inside, outside = (constant(V.mesh, c) for c in (start, end, inside, outside))
    return ufl.conditional(ufl.And(x > start, x < end), inside, outside)


def wall(V, at, value):
    dim = V.mesh.topology.dim
    facets = mesh.locate_entities_boundary(V.mesh, dim - 1, lambda x: np.isclose(x[0], at))
    return dolfrac.dirichlet(V, value, facets)


def across(V, conductivity):
    """From 1 on the left to 0 on the right."""
    operator = lambda u, v: conductivity * inner(grad(u), grad(v)) * dx  # noqa: E731
    return Problem(V, 1, bcs=[wall(V, 0, 1), wall(V, 1, 0)], operator=operator)


def total(V):
    return [ufl.TestFunction(V) * dx]


LAYERS = {
    "jump beside a vertex": (4, 0.505, 1, 100),
    "jump that splitting brings to a vertex": (16, 0.711, 1, 10),
    "jump a rounding from a vertex": (4, 0.5 + 1e-12, 1, 100),
    "barrier": (4, 0.3, 0.317, 0.01),
    "membrane": (4, 0.3, 0.3 + 2.0**-30, 2.0**-30),
    "membrane on a vertex": (4, 0.5, 0.5 + 2.0**-33, 2.0**-33),
}


@pytest.mark.parallel_if(name="barrier")
@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_anywhere_in_an_interval(name):
    cells, start, end, conductivity = LAYERS[name]
    V = space("interval", cells)
    resistance = 1 + (end - start) * (1 / conductivity - 1)
    problem = across(V, between(V, start, end, conductivity, 1))
    assert error(problem, LATE, [[0.2]], 1 - 0.2 / resistance, 1e-6) < 1


@pytest.mark.slow
@pytest.mark.parallel_if(cell="triangle")
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_barrier_through_simplices(cell):
    V = space(cell, 2)
    sensors = [[0.2, 0.3, 0.6][: V.mesh.topology.dim]]
    assert (
        error(across(V, between(V, 0.3, 0.301, 1e-3, 1)), LATE, sensors, 1 - 0.2 / 1.999, 1e-4) < 1
    )


@pytest.mark.slow
def test_a_jump_on_the_facets_of_cubic_tetrahedra():
    V = space("tetrahedron", 2, 3)
    solution = solve(across(V, between(V, 0.5, 2, 0.01, 1)), 1e5)
    assert solution.sample([[0.75, 0.3, 0.6]])[0, 0] == pytest.approx(25 / 50.5, rel=1e-8)


@pytest.mark.parallel
@pytest.mark.slow
def test_a_barrier_that_cannot_be_resolved_is_refused_with_its_place():
    V = space("quadrilateral", 2)
    refine = Refine(1e-3, sensors=[[0.2, 0.3]], max_unknowns=2000)
    with pytest.raises(ConvergenceError, match=r"narrow feature near x = \(0\.[23]"):
        solve(across(V, between(V, 0.3, 0.3001, 1e-4, 1)), LATE, refine=refine)


@pytest.mark.parametrize("in_python", [False, True])
@pytest.mark.parametrize(
    ("kind", "centre", "radius"),
    [
        ("gaussian", 0.4, 0.04),
        ("gaussian", 0.5, 1e-3),
        ("cube", 0.377, 0.1),
        ("cube", 0.6, 5e-4),
        ("gaussian", 0.5452, 6e-4),
    ],
)
@pytest.mark.parallel_if(centre=[0.5, 0.6])
@pytest.mark.slow_unless(centre=[0.5, 0.6])
def test_the_mass_of_narrow_data(kind, centre, radius, in_python):
    V = space("interval", 4)
    shape = Shape(kind, np.array([centre]), radius)
    initial = (lambda x: 1 + shape(x)) if in_python else 1 + shape.formula(V.mesh)
    mass = 1 + radius * (2 if kind == "cube" else np.pi**0.5)
    assert error(Problem(V, 0.5, bcs=[], initial=initial), 0.1, total(V), mass, 1e-9) < 1


@pytest.mark.parametrize("cells", [4, 8])
@pytest.mark.parametrize(("periods", "level"), [(10, 0.999), (50, 0.9)])
@pytest.mark.slow_unless(cells=4, periods=10)
def test_periodic_layers(cells, periods, level):
    V = space("interval", cells)
    wave = ufl.sin(constant(V.mesh, 2 * np.pi * periods) * ufl.SpatialCoordinate(V.mesh)[0])
    problem = Problem(V, 1, bcs=[], source=ufl.conditional(wave > constant(V.mesh, level), 1, 0))
    assert error(problem, 1, total(V), np.arccos(level) / np.pi, 1e-6) < 1


@pytest.mark.parametrize("cell", ["interval", "triangle"])
@pytest.mark.slow_unless(cell="interval")
def test_an_inclusion_between_the_nodes_of_a_level_set(cell):
    V, radius = space(cell, 4), 3e-3
    dim = V.mesh.topology.dim
    square = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 2)))
    square.interpolate(lambda x: np.sum((x.T - [0.5452, 0.4137, 0])[:, :dim] ** 2, axis=1))
    problem = Problem(V, 1, bcs=[], source=1 + ufl.conditional(square < radius**2, radius**-dim, 0))
    assert error(problem, 1, total(V), 1 + [2, np.pi][dim - 1], 1e-2) < 1


@pytest.mark.slow
def test_a_layer_between_two_angles():
    V = space("interval", 4)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    source = 1 + (ufl.atan2(1e-7, x - 0.546) - ufl.atan2(1e-7, x - 0.545)) / (1e-3 * np.pi)
    assert error(Problem(V, 1, bcs=[], source=source), 1, total(V), 2, 1e-4) < 1


@pytest.mark.slow
def test_a_coefficient_that_oscillates_under_a_named_rule():
    V = space("interval", 4)
    k = 1 + 0.6 * ufl.sin(600 * np.pi * ufl.SpatialCoordinate(V.mesh)[0])
    problem = clamped(V, 1, operator=lambda u, v: k * u.dx(0) * v.dx(0) * dx(degree=6), source=1.0)
    harmonic_mean = 0.8
    assert field_error(problem, LATE, lambda x: x * (1 - x) / (2 * harmonic_mean), 1e-2) < 1


@pytest.mark.slow
@pytest.mark.parallel
def test_a_narrow_flux_is_resolved_at_the_boundary_alone():
    V, width = space("triangle", 4), 1e-4
    x, y = ufl.SpatialCoordinate(V.mesh)
    flux = (1 + x) * ufl.exp(-(((y - 0.37) / width) ** 2)) / width
    problem = Problem(V, 1, bcs=[], source=flux * ufl.TestFunction(V) * ufl.ds)
    assert error(problem, 1, total(V), 3 * np.pi**0.5, 1e-3, max_unknowns=30_000) < 1


@pytest.mark.slow
def test_a_narrow_sensor_refines_its_own_cells():
    V, width = space("interval", 4), 1e-5
    weight = 1 / (1 + ((ufl.SpatialCoordinate(V.mesh)[0] - 0.5064) / width) ** 8)
    exact = width * np.pi / 4 / np.sin(np.pi / 8)
    problem, sensors = Problem(V, 0.5, bcs=[], initial=1.0), [weight * ufl.TestFunction(V) * dx]
    assert error(problem, 0.1, sensors, exact, 1e-6, max_unknowns=5000) < 1


def test_a_sensor_over_a_region():
    V = space("interval", 4)
    sensors = [between(V, 0.3, 0.4, 1, 0) * ufl.TestFunction(V) * dx]
    assert error(Problem(V, 0.5, bcs=[], initial=1.0), 0.1, sensors, 0.1, 1e-8) < 1


@pytest.mark.parallel
def test_a_python_function_that_no_sample_sees_is_warned_of():
    V = space("interval", 4)
    problem = Problem(V, 0.5, bcs=[], initial=Shape("cube", np.array([0.41234]), 1e-7))
    with pytest.warns(UserWarning, match="zero wherever they were sampled"):
        solve(problem, 0.1, refine=Refine(1e-2))


def test_a_solution_that_is_even_in_its_one_cell():
    problem = clamped(space("interval", 1, 2), 1, initial=1.0)
    assert error(problem, 1e-4, [[0.01]], 1 - erfc(0.5), 1e-6) < 1


def test_a_solution_that_is_odd_in_every_cell():
    V = space("interval", 4)
    problem = clamped(V, initial=ufl.sin(8 * np.pi * ufl.SpatialCoordinate(V.mesh)[0]))
    height = ml(-((8 * np.pi) ** 2) * 0.001**0.5, 0.5).real
    assert field_error(problem, 0.001, lambda x: height * np.sin(8 * np.pi * x), 1e-4) < 1


def test_a_solution_that_is_even_in_the_middle_cell():
    operator = lambda u, v: (inner(grad(u), grad(v)) + u * v) * dx  # noqa: E731
    problem = clamped(space("interval", 3), 1, operator=operator, source=1.0)
    exact = lambda x: 1 - np.cosh(x - 0.5) / np.cosh(0.5)  # noqa: E731
    assert field_error(problem, LATE, exact, 1e-7, degree=2) < 1


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-2, 1e-5])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_mode_with_the_symmetry_of_a_plane_mesh(cell, rtol):
    V = space(cell, 2)
    x, y = ufl.SpatialCoordinate(V.mesh)
    problem = Problem(V, 1, bcs=[], initial=3 + ufl.cos(4 * np.pi * x) - ufl.cos(4 * np.pi * y))
    exact = 3 + np.exp(-0.016 * np.pi**2) * (np.cos(0.4 * np.pi) - np.cos(1.2 * np.pi))
    assert error(problem, 0.001, [[0.1, 0.3]], exact, rtol) < 1


def test_a_boundary_layer_far_thinner_than_a_cell():
    operator = lambda u, v: inner(grad(u), grad(v)) * dx + 1000 * u * v * ufl.ds  # noqa: E731
    problem = Problem(space("interval", 4), 1, bcs=[], operator=operator, initial=1.0)
    assert error(problem, 1e-10, [[0.0]], erfcx(0.01), 2e-4) < 1


def test_a_delta_just_beside_a_vertex():
    at = 0.500005
    problem = clamped(space("interval", 4), 1, source=PointDelta([[at]]))
    assert error(problem, LATE, [[at]], at * (1 - at), 1e-6) < 1


@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_a_reading_below_rounding_is_warned_of():
    V = space("interval", 4)
    refine = Refine(1e-3, sensors=[[0.01], [0.4]])
    with pytest.warns(UserWarning, match=r"u\(0.4\) is so small beside the field"):
        solution = solve(Problem(V, 1, bcs=[wall(V, 0, 1)]), 1e-3, refine=refine)
    assert solution.sample([[0.01]])[0, 0] == pytest.approx(erfc(0.005 / 1e-3**0.5), rel=1e-3)


def test_a_start_at_zero_has_no_error():
    V = space("interval", 4)
    solution = solve(Problem(V, 1, bcs=[wall(V, 0, 1)]), [0, 0.01], refine=Refine(1e-4))
    assert solution.sample([[0.1]])[1, 0] == pytest.approx(erfc(0.5), rel=1e-3)


@pytest.mark.slow
def test_a_thin_plume_is_not_given_up():
    V, ratio, t = space("triangle", 2), 0.005, 1e-4
    turn = np.array([[np.cos(1.08), -np.sin(1.08)], [np.sin(1.08), np.cos(1.08)]])
    K, release = constant(V.mesh, turn @ np.diag([1, ratio]) @ turn.T), np.array([0.47, 0.52])
    operator = lambda u, v: inner(K * grad(u), grad(v)) * dx  # noqa: E731
    problem = clamped(V, 1, operator=operator, initial=PointDelta([release]))
    sensors = [release + turn @ np.sqrt([t, ratio * t])]
    assert error(problem, t, sensors, np.exp(-0.5) / (4 * np.pi * t * ratio**0.5), 1e-2) < 1


def test_splitting_stops_at_rounding():
    problem = clamped(space("interval", 3000), 1, source=1.0)
    with pytest.raises(ConvergenceError, match="rounding"):
        solve(problem, LATE, refine=Refine(1e-12, sensors=[[0.3]]))


def test_space_error_sees_a_barrier_that_the_solve_missed():
    V = space("interval", 4)
    solution = solve(across(V, between(V, 0.3, 0.317, 0.01, 1)), LATE)
    true_error = abs(solution.sample([[0.8]])[0, 0] * 2.683 / 0.2 - 1)
    assert true_error > 1 and solution.space_error([[0.8]]) == pytest.approx(true_error, rel=0.01)


def release_with_a_spike():
    """Its mass is (1 + 1) times a Constant, of which a coarse mesh sees the first half."""
    V = space("interval", 4)
    height = fem.Constant(V.mesh, 2.0)
    spike = between(V, 0.301, 0.302, 1000, 0)
    return Problem(V, 0.5, bcs=[], initial=height * (1 + spike)), height, total(V)


@pytest.mark.slow
def test_a_fit_sees_a_spike_that_its_mesh_misses():
    problem, height, sensors = release_with_a_spike()
    arguments = problem, [height], sensors, [0.1, 0.2], [[6.0], [6.0]]
    with pytest.warns(UserWarning, match="mesh"):
        dolfrac.fit(*arguments, sigma=0.01)
    dolfrac.fit(*arguments, sigma=0.01, refine=Refine(1e-6))
    assert height.value == pytest.approx(3, rel=1e-6)


@pytest.mark.slow
def test_a_fit_cuts_again_where_a_control_has_moved_a_kink():
    V = space("interval", 4)
    end = fem.Constant(V.mesh, 0.6)
    problem = Problem(
        V, 0.5, bcs=[], initial=ufl.max_value(end - ufl.SpatialCoordinate(V.mesh)[0], 0)
    )
    mass = 0.505**2 / 2
    dolfrac.fit(problem, [end], total(V), [0.1, 0.2], [[mass]] * 2, sigma=1e-3, refine=Refine(1e-7))
    assert end.value == pytest.approx(0.505, rel=1e-6)


@pytest.mark.slow
def test_a_spectrum_sees_a_barrier_and_warns_of_its_faint_end():
    V = space("interval", 4)
    problem, refine = across(V, between(V, 0.3, 0.317, 0.01, 1)), Refine(1e-5)
    slow = dolfrac.frequency_response(problem, [[0.8]], [1e-9], refine=refine)
    assert slow[0, 0] == pytest.approx(0.2 / 2.683, rel=1e-5)
    with pytest.warns(UserWarning, match=r"at ω = 10000 is below 0.001 of its largest"):
        dolfrac.frequency_response(problem, [[0.8]], [1, 1e4], refine=refine)


@pytest.mark.slow
def test_a_weight_with_a_root_at_a_well():
    """Barker's radial flow, with the dimension 1.6."""
    V, times, storage, radius = space("interval", 4, length=5000.0), [0.001, 0.01, 0.1], 1e-5, 30.0
    weight = ufl.SpatialCoordinate(V.mesh)[0] ** 0.6
    equation = lambda u, v: weight * (storage * Dt(u) * v + u.dx(0) * v.dx(0)) * dx  # noqa: E731
    problem = Problem(V, equation=equation, bcs=[wall(V, 5000, 0)], source=PointDelta([[0.0]]))

    def transform(s):
        k = np.sqrt(storage * s)
        return np.array([(2 * radius / k) ** 0.2 * kv(0.2, k * radius) / gamma(0.8)])

    exact = green.in_time(transform, 1, times, steady=True).ravel()
    assert error(problem, times, [[radius]], exact, 1e-4) < 1


@pytest.mark.slow
def test_a_sensor_beside_a_well_in_a_vast_aquifer():
    V, times = space("triangle", 2, length=1e4), np.array([0.001, 0.01, 0.1])
    problem = clamped(V, 1, source=PointDelta([[5010.0, 5003.0]]), storage=1e-5)
    theis = exp1(0.15**2 * 1e-5 / (4 * times)) / (4 * np.pi)
    assert error(problem, times, [[5010.15, 5003.0]], theis, 1e-3, max_unknowns=50_000) < 1


@pytest.mark.slow
def test_differences_that_fall_like_the_inverse_degree():
    """The radius of a well changes far readings by 3e-9, of which each degree finds a little."""
    radius, t, places = 6.08e-6, 4.89e-4, np.array([0.12, 0.329])
    V = fem.functionspace(mesh.create_interval(COMM, 1, [radius, 1]), ("Lagrange", 2))
    r = ufl.SpatialCoordinate(V.mesh)[0]
    equation = lambda u, v: r * (Dt(u, 0.5) * v + u.dx(0) * v.dx(0)) * dx  # noqa: E731
    problem = Problem(V, equation=equation, bcs=[wall(V, 1, 0)], source=PointDelta([[radius]]))

    def transform(s):
        k = np.sqrt(s)
        profile = kv(0, k * places) - iv(0, k * places) * kv(0, k) / iv(0, k)
        return profile / (
            radius * k * (kv(1, k * radius) + iv(1, k * radius) * kv(0, k) / iv(0, k))
        )

    exact = green.in_time(transform, 0.5, [t], steady=True).ravel()
    assert error(problem, t, places[:, None], exact, 1e-9) < 2


@pytest.mark.slow
def test_an_outflow_that_has_died_out_draws_a_warning():
    V, omega = space("interval", 4), 8.43e7
    ends = mesh.locate_entities_boundary(V.mesh, 0, lambda x: x[0] < 2)
    sides = (mesh.compute_midpoints(V.mesh, 0, ends)[:, 0] > 0.5).astype(np.int32)
    sensors = [dolfrac.Outflow(mesh.meshtags(V.mesh, 0, ends, sides), side) for side in (0, 1)]
    problem = Problem(V, 0.8, bcs=[wall(V, 0, 1), wall(V, 1, 0)])
    with pytest.warns(UserWarning, match="outflow1 .* at rounding"):
        [[near, far]] = dolfrac.frequency_response(problem, sensors, [omega], refine=Refine(1e-7))
    assert near == pytest.approx(-((1j * omega) ** 0.4), rel=1e-7)
    assert abs(far) < 1e-10 * abs(near)


@pytest.mark.slow
def test_a_reading_below_rounding_draws_a_warning_though_two_solutions_agree():
    """Its true value is 1e-21, and both solutions have the same error in time."""
    V, sensors = space("interval", 1, 2), [[0.518], [0.21]]
    problem = clamped(V, 0.5, source=PointDelta([[0.2]]))
    for rtol in (1e-2, 1e-4):
        with pytest.warns(UserWarning, match=r"u\(0.518\) is so small"):
            solve(problem, 1.67e-8, refine=Refine(rtol, sensors=sensors))


@pytest.mark.slow
def test_a_large_difference_is_not_put_down_to_rounding():
    """In its one cell the solution is even, so degrees 6 and 7 agree."""
    t, k = 0.00311, np.pi * np.arange(1, 400, 2)[:, None]

    def exact(x):
        return x * (1 - x) / 2 - np.sum(4 / k**3 * np.exp(-(k**2) * t) * np.sin(k * x), axis=0)

    assert field_error(clamped(space("interval", 1, 2), 1, source=1), t, exact, 1e-9) < 1


@pytest.mark.parametrize("place", [0.4137, 0.5, 0.7])
@pytest.mark.parametrize(("width", "depth", "rtol"), [(1e-5, 1e-5, 1e-3), (1e-6, 1e-8, 1e-4)])
@pytest.mark.slow
@pytest.mark.parallel_if(place=0.4137, width=1e-5)
def test_a_smooth_dip_of_the_conductivity_is_a_barrier(place, width, depth, rtol):
    """In the steady state u is the share of the resistance ∫ dx/κ that lies to its left."""
    V = space("interval", 4)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    centre, w, eps = (constant(V.mesh, value) for value in (place, width, depth))
    kappa = 1 - (1 - eps) * ufl.exp(-(((x - centre) / w) ** 2))
    operator = lambda u, v: kappa * inner(grad(u), grad(v)) * dx  # noqa: E731
    problem = Problem(V, 1, bcs=[wall(V, 0, 0), wall(V, 1, 1)], operator=operator)
    edges = [0, *np.geomspace(depth**0.5, 10, 12)]
    excess = (
        2 * width * float(mpmath.quad(lambda s: 1 / (mpmath.exp(s * s) / (1 - depth) - 1), edges))
    )
    exact = np.array([0.2, 0.8 + excess]) / (1 + excess)
    assert error(problem, LATE, [[0.2], [0.8]], exact, rtol) < 1


@pytest.mark.slow
def test_a_reading_with_three_digits_above_rounding_draws_a_warning():
    """It is 4e-12, behind a material that all but insulates."""
    V = space("interval", 8)
    kappa = between(V, -1, 0.375, 1, 5.53e-6)
    operator = lambda u, v: kappa * inner(grad(u), grad(v)) * dx  # noqa: E731
    problem = Problem(V, 0.3, bcs=[wall(V, 0, 1), wall(V, 1, 0)], operator=operator)
    with pytest.warns(UserWarning, match=r"u\(0.423\) is so small"):
        solve(problem, 0.434, refine=Refine(1e-4, sensors=[[0.423], [0.053]]))

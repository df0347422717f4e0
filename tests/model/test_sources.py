"""Sources and boundary values. On a discrete eigenvector the answers are scalar closed forms."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.integrate import quad

import dolfrac
from dolfrac import BDF, L1, CurveDelta, Eigen, FacetDelta, Krylov, PointDelta, Problem, solve
from dolfrac.verification import l2_error

from support.problems import Mode, clamped, laplacian, space, tag_facets
from support.references import Dense, integral, invert, ml, rate, relative

SPECTRAL = pytest.mark.parametrize("method", [Krylov(), Eigen()], ids=["Krylov", "Eigen"])


def power_response(lam, alpha, t, p=0.0):
    """The response to g = tᵖ, which is zero before t = 0."""
    if t <= 0:
        return 0 * lam
    return (math.gamma(p + 1) * t ** (alpha + p) * ml(-lam * t**alpha, alpha, alpha + p + 1)).real


@SPECTRAL
@pytest.mark.parametrize("power", [0, 1, 0.3, -0.2, -0.6])
def test_powers_of_time(method, power):
    mode, times = Mode(), [1e-4, 0.03, 1]
    solution = solve(mode.problem(0.7, source=mode.time**power * mode.phi), times, method)
    exact = [power_response(mode.value, 0.7, t, power) for t in times]
    np.testing.assert_allclose(mode.amplitude(solution), exact, rtol=1e-10)


@SPECTRAL
@pytest.mark.parametrize("alpha", [0.4, 1])
@pytest.mark.parametrize("style", ["ufl", "python"])
@pytest.mark.slow
def test_a_point_source_that_switches_on_and_off(method, alpha, style):
    V = space(n=12)
    t, well = fem.Constant(V.mesh, 0.0), PointDelta([[0.3, 0.4]])
    pulse = ufl.conditional(ufl.And(t > 0.1, t < 0.3), 1, 0)
    source = pulse * well if style == "ufl" else (lambda t: 0.1 < t < 0.3, well)
    times = [0.05, 0.1001, 0.2, 0.3, 0.30001, 0.5]
    solution = solve(clamped(V, alpha, source=source, time=t), times, method)
    dense = Dense(V, [dolfrac.zero_dirichlet(V)])
    load = dense.values(solve(clamped(V, initial=well), 0)(0))
    assert l2_error(solution(0.05)) == 0
    for s in times[1:]:

        def response(lam, s=s):
            if alpha == 1:
                return -np.expm1(-lam * (min(s, 0.3) - 0.1)) * np.exp(-lam * max(s - 0.3, 0)) / lam
            return power_response(lam, alpha, s - 0.1) - power_response(lam, alpha, s - 0.3)

        # At the switch itself a Python function's jump is known only to a few ulps, and the
        # response starts like (t - 0.3)ᵅ.
        if style == "ufl" or s != 0.3:
            assert dense.error(solution(s), dense.apply(response, load)) < 1e-10
    with pytest.raises(ValueError, match=r"beyond 0\.5"):
        solution(0.6)


@pytest.mark.parametrize("shape", ["box", "bell"])
def test_a_very_brief_pulse_is_not_missed(shape):
    mode, width, centre = Mode(), 1e-6, 0.31234
    d = (mode.time - centre) / width
    g = ufl.conditional(abs(d) < 1, 0.5, 0) if shape == "box" else ufl.exp(-(d**2)) / np.pi**0.5
    solution = solve(mode.problem(source=g / width * mode.phi), 1)
    impulse = (1 - centre) ** -0.5 * ml(-mode.value * (1 - centre) ** 0.5, 0.5, 0.5).real
    assert mode.amplitude(solution)[0] == pytest.approx(impulse, rel=1e-9)


def test_an_oscillating_source_with_initial_data():
    mode = Mode()
    solution = solve(mode.problem(source=ufl.sin(40 * mode.time) * mode.phi, initial=mode.phi), 1)
    # The substitution s = r² takes the singularity out of the Duhamel integral.
    forced = quad(
        lambda r: 2 * ml(-mode.value * r, 0.5, 0.5).real * np.sin(40 * (1 - r**2)),
        0,
        1,
        epsabs=1e-13,
        limit=200,
    )[0]
    assert mode.amplitude(solution)[0] == pytest.approx(
        forced + ml(-mode.value, 0.5).real, rel=1e-10
    )
    other = solution.with_alpha(1)
    lam = mode.value
    exact = np.exp(-lam) + (lam * np.sin(40) - 40 * np.cos(40) + 40 * np.exp(-lam)) / (
        lam**2 + 1600
    )
    assert mode.amplitude(other)[0] == pytest.approx(exact, rel=1e-10)


def sources(V, t):
    x, v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    tags, g = tag_facets(V.mesh, lambda x: np.isclose(x[0], 0.5)), ufl.cos(2 * t) + t
    ramp = fem.Function(V)
    ramp.interpolate(lambda x: x[0])
    return {
        "number": 2.0,
        "function": ramp,
        "expression": g * x[0] + ufl.exp(-t) * x[1] / (1 + t),
        "divergence": ufl.div(ufl.as_vector([g * x[0] ** 2, t * x[1]])),
        "switch": ufl.conditional(x[0] < 0.5, g, (t * x[1]) ** 2),
        "form": g * v * ufl.ds + t * v.dx(0) * x[0] * ufl.dx,
        "points": PointDelta([[0.3, 0.4], [0.7, 0.1]], [g, 2]),
        "facets": FacetDelta(tags, 1, g * x[1]),
        "curve": g * CurveDelta([[0.1, 0.2], [0.8, 0.7]], density=x[0] + t),
        "pairs": [(math.cos, lambda x: x[0]), (g, PointDelta([[0.5, 0.5]])), 1.0],
    }


@pytest.mark.parametrize(
    "kind",
    [
        "number",
        "function",
        "expression",
        "divergence",
        "switch",
        "form",
        "points",
        "facets",
        "curve",
        "pairs",
    ],
)
@pytest.mark.slow
def test_duhamel_and_the_steppers_agree_at_full_order(kind):
    V = space(n=6)
    t = fem.Constant(V.mesh, 7.0)
    problem = clamped(V, 0.6, source=sources(V, t)[kind], time=t, initial=PointDelta([[0.6, 0.6]]))
    exact = solve(problem, 1, Krylov(1e-12))(1)
    assert relative(exact, solve(problem, 1, Eigen())(1)) < 1e-10
    for make, order in [(lambda n: BDF(4, n), 4), (lambda n: L1(n, 2.4), 1.4)]:
        assert (
            rate([relative(exact, solve(problem, 1, make(n))(1)) for n in (40, 80)]) > order - 0.2
        )
    assert float(t) == 7


def test_separated_sources_equal_plain_assembly():
    V = space(n=6)
    t, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
    for kind in ("expression", "divergence", "switch"):
        f = sources(V, t)[kind] * ufl.TestFunction(V) * ufl.dx(degree=6)
        # This factor is 1, but it mixes x and t.
        mixed = (
            ufl.conditional(x[0] + t > -1, 1, 0)
            * sources(V, t)[kind]
            * ufl.TestFunction(V)
            * ufl.dx(degree=6)
        )
        a, b = (solve(clamped(V, source=s, time=t), 1, L1(5))(1) for s in (f, mixed))
        assert relative(a, b) < 1e-13


@pytest.mark.parametrize("style", ["ufl", "callable", "density"])
@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.slow
def test_sources_that_do_not_separate(style, order):
    V = space(n=6)
    t, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
    wrap = (
        (lambda f: CurveDelta([[0.1, 0.2], [0.8, 0.7]], density=f))
        if style == "density"
        else lambda f: f
    )
    moving = ufl.sin(x[0] + 2 * t) if style == "ufl" else lambda x: np.sin(x[0] + 2 * t.value)
    problem = clamped(V, source=wrap(moving), time=t)
    split = wrap(ufl.sin(x[0]) * ufl.cos(2 * t) + ufl.cos(x[0]) * ufl.sin(2 * t))
    if style != "ufl":
        # Callables on both sides, so that both use one quadrature rule in space.
        split = [
            (ufl.cos(2 * t), wrap(lambda x: np.sin(x[0]))),
            (ufl.sin(2 * t), wrap(lambda x: np.cos(x[0]))),
        ]
    exact = solve(clamped(V, source=split, time=t), 1, Krylov(1e-13))(1)
    errors = [relative(exact, solve(problem, 1, BDF(order, n))(1)) for n in (160, 320)]
    assert rate(errors) > order - 0.1
    with pytest.raises(ValueError, match=r"not a sum of terms.*L1.*BDF"):
        solve(problem, 1, Krylov())
    assert relative(exact, solve(problem, 1)(1)) < 1e-6
    assert solve(problem, 1, steps=4).method == BDF(4, 4)


def test_a_singular_source_with_l1():
    mode = Mode()
    problem = mode.problem(source=mode.time**-0.2 * mode.phi)
    exact = power_response(mode.value, 0.5, 1, -0.2)
    errors = [abs(mode.amplitude(solve(problem, 1, L1(n, 4)))[0] - exact) for n in (100, 200)]
    assert rate(errors) == pytest.approx(1.5, abs=0.15)
    with pytest.raises(ValueError, match=r"singular at t = 0.*L1"):
        solve(problem, 1, BDF(2, 10))
    x = ufl.SpatialCoordinate(mode.V.mesh)
    mixed = mode.problem(source=mode.time**-0.2 * ufl.cos(x[0] * mode.time))
    assert isinstance(solve(mixed, 1, steps=10).method, L1)


def test_a_switch_at_time_zero_keeps_the_order():
    mode = Mode()
    problem = mode.problem(source=ufl.conditional(mode.time > 0, 1, 0) * mode.phi)
    errors = [
        abs(mode.amplitude(solve(problem, 1, BDF(3, n)))[0] - power_response(mode.value, 0.5, 1))
        for n in (40, 80)
    ]
    assert rate(errors) > 2.8


def test_a_source_that_cannot_be_integrated_is_refused():
    mode = Mode()
    with pytest.raises(dolfrac.ConvergenceError, match="not integrable"):
        solve(mode.problem(source=mode.phi / mode.time), 1)
    with pytest.raises(ValueError, match="not finite at t"):
        solve(mode.problem(source=ufl.sqrt(0.5 - mode.time) * mode.phi), 1)


@pytest.mark.parametrize("method", [Krylov(), Eigen(), BDF(4, 600), L1(600, 2)], ids=str)
def test_sums_of_derivatives(method):
    mode = Mode()
    solution = solve(
        mode.problem({1: 0.5, 0.4: 2.0}, initial=mode.phi, source=mode.time * mode.phi), 1, method
    )
    exact = invert(
        lambda s: ((0.5 * s + 2 * s**0.4) / s + s**-2) / (0.5 * s + 2 * s**0.4 + mode.value), 1
    )
    assert mode.amplitude(solution)[0] == pytest.approx(
        exact, rel=1e-3 if isinstance(method, L1) else 1e-10
    )


@pytest.mark.parametrize("method", [Krylov(), Eigen(), BDF(4, 20), L1(20)], ids=str)
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_natural_conditions_balance_the_mass(method):
    V = space()
    problem = Problem(
        V, 1, bcs=[], initial=PointDelta([[0.3, 0.4]], 2), source=3 * ufl.TestFunction(V) * ufl.ds
    )
    tolerance = 1e-6 if isinstance(method, BDF) else 1e-10
    assert integral(solve(problem, 0.5, method)(0.5), V.mesh) == pytest.approx(
        2 + 0.5 * 12, rel=tolerance
    )


@pytest.mark.parametrize("method", [Krylov(), Eigen(), BDF(4, 600)], ids=str)
def test_constant_dirichlet_neumann_and_robin_together(method):
    V = space(n=4, degree=2)
    x, v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    sides = [
        mesh.locate_entities_boundary(V.mesh, 1, lambda x, a=a, c=c: np.isclose(x[a], c))
        for a, c in [(0, 0), (0, 1), (1, 1)]
    ]
    facets, labels = (
        np.concatenate(sides),
        np.repeat([1, 2, 3], [len(s) for s in sides]).astype(np.int32),
    )
    ds = ufl.ds(
        V.mesh, subdomain_data=mesh.meshtags(V.mesh, 1, np.sort(facets), labels[np.argsort(facets)])
    )
    # A steady state that the space holds: -Δs = -2, with its own flux on each side.
    steady = 1 + x[0] + x[1] ** 2
    bcs = [dolfrac.dirichlet(V, steady, sides[0])]
    problem = Problem(
        V,
        0.5,
        bcs=bcs,
        operator=lambda u, v: laplacian(u, v) + (3 * (u - steady) - 1) * v * ds(2),
        source=[-2.0, 2 * v * ds(3)],
        initial=[steady, PointDelta([[0.3, 0.4]])],
    )
    solution = solve(problem, 0.1, method)
    dense, s = Dense(V, bcs, lambda u, v: laplacian(u, v) + 3 * u * v * ds(2)), fem.Function(V)
    s.interpolate(lambda x: 1 + x[0] + x[1] ** 2)
    rest = solve(
        Problem(V, 0.5, bcs=[dolfrac.dirichlet(V, 0, sides[0])], initial=PointDelta([[0.3, 0.4]])),
        0,
    )(0)
    assert dense.error(solution(0.1), dense.values(s) + dense.relaxed(rest, 0.5, 0.1)) < 1e-10
    assert dolfrac.evaluate(solution(0.1), [[0, 0.5]])[0] == pytest.approx(1.25)


@pytest.mark.parametrize("style", ["ufl", "callable", "constant"])
@pytest.mark.parametrize(
    ("make", "order"),
    [(lambda n: BDF(2, n), 2), (lambda n: BDF(4, n), 4), (lambda n: L1(2 * n, 2), 1.5)],
    ids=["BDF2", "BDF4", "L1"],
)
@pytest.mark.parallel_if(order=2)
@pytest.mark.slow_in_parallel
def test_dirichlet_values_that_depend_on_time(style, make, order):
    V = space("interval", 8)
    t = fem.Constant(V.mesh, 0.0)
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    jump, square = (0, 0) if style == "constant" else (1, 1)
    bc = {
        "ufl": lambda: dolfrac.dirichlet(V, ufl.conditional(t > 0, 1, 0) + t + t**2),
        "callable": lambda: dolfrac.dirichlet(V, lambda x: (t.value > 0) + t.value + t.value**2),
        "constant": lambda: fem.dirichletbc(t, ends, V),
    }[style]()
    problem, dense = Problem(V, 0.5, bcs=[bc], time=t), Dense(V, [bc])
    # u - g(t) vanishes on the boundary, and has the source -∂ᵅg.
    ones = np.linalg.solve(dense.M, dense.whole_mass.sum(axis=1)[dense.free])
    exact = (
        jump
        + 1
        + square
        - dense.apply(
            lambda lam: jump * ml(-lam, 0.5) + ml(-lam, 0.5, 2) + 2 * square * ml(-lam, 0.5, 3),
            ones,
        )
    )
    errors = [dense.error(solve(problem, 1, make(n))(1), exact) for n in (30, 60)]
    assert rate(errors) == pytest.approx(order, abs=0.25)
    assert dolfrac.evaluate(solve(problem, [0.1, 1], make(10))(0.1), [[0]])[0] == pytest.approx(
        jump + 0.1 + 0.01 * square, abs=2e-3
    )
    if style == "callable":
        with pytest.raises(ValueError, match="Dirichlet values depend on time"):
            solve(problem, 1, Eigen())
    else:
        assert dense.error(solve(problem, 1)(1), exact) < 1e-10


def test_a_solution_that_has_decayed_into_rounding_warns():
    mode = Mode()
    solution = solve(mode.problem(1, source=ufl.conditional(mode.time < 0.1, 1, 0) * mode.phi), 10)
    with pytest.warns(UserWarning, match=r"at t = 10 .* rounding exceeds rtol"):
        assert abs(mode.amplitude(solution)[0]) < 1e-15


@pytest.mark.parametrize("terms", [3, 20])
@pytest.mark.slow
def test_many_terms_that_nearly_cancel_meet_rtol(terms):
    rng, V = np.random.default_rng(terms), space(n=6)
    dense, times = Dense(V, [dolfrac.zero_dirichlet(V)]), [0.05, 1.0]
    powers, weights = rng.uniform(1, 1.1, terms), rng.normal(size=terms)
    points, weights = rng.uniform(0.4, 0.42, (terms, 1, 2)), weights - weights.mean()
    deltas = [dolfrac.PointDelta(x, w) for x, w in zip(points, weights, strict=True)]
    source = [(lambda t, p=p: t**p, delta) for p, delta in zip(powers, deltas, strict=True)]
    solution = dolfrac.solve(clamped(V, source=source), times, dolfrac.Krylov(1e-8))
    starts = [dense.values(dolfrac.solve(clamped(V, initial=delta), 0)(0)) for delta in deltas]
    for t in times:
        exact = sum(
            math.gamma(p + 1)
            * t ** (p + 0.5)
            * dense.apply(lambda x, p=p, t=t: ml(-x * t**0.5, 0.5, p + 1.5), start)
            for p, start in zip(powers, starts, strict=True)
        )
        assert dense.error(solution(t), exact) < 1e-8

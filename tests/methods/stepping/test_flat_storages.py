"""Storages whose slope is zero or infinite, and conductivities with a cusp."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import optimize, special
from ufl import dx

import dolfrac
from dolfrac import BDF, L1, Adaptive, Dt, Problem, Stepper, solve

from support.problems import laplacian, space, tag_facets
from support.random_fronts import PORE_SPACE, SOILS, lines, mualem, saturation
from support.random_storage import infiltration
from support.references import relative

METHODS = [L1(20), BDF(2, 20), Adaptive()]


def name(method):
    return type(method).__name__


def nodal(solution, cells):
    return solution.sample(np.linspace(0, 1, cells + 1)[:, None])[-1]


@pytest.mark.parametrize("conductivity", [1.0, 1e3])
@pytest.mark.parametrize("method", METHODS, ids=name)
@pytest.mark.parametrize("head", [0.0, 0.5])
@pytest.mark.slow_unless(method=METHODS[0])
@pytest.mark.parallel_if(conductivity=1e3, head=0.0)
def test_a_saturated_closed_column_drains(head, method, conductivity):
    V = space("interval", 10)
    k, start = (fem.Constant(V.mesh, value) for value in (conductivity, head))

    def equation(h, v):
        return Dt(0.4 * saturation(h, 2, 2)) * v * dx(degree=2) + k * laplacian(h, v)

    well = dolfrac.PointDelta([[1.0]], -0.1)
    problem = Problem(V, equation=equation, bcs=[], initial=start, source=well, mass="lumped")
    water = 0.4 * saturation(nodal(solve(problem, 1, method), 10), 2, 2)
    # BDF2 starts with a source half as large again, and forgets that at the rate 3⁻ⁿ.
    assert np.trapezoid(water, dx=0.1) == pytest.approx(0.3, rel=1e-6)


@pytest.mark.parametrize("method", METHODS, ids=name)
@pytest.mark.parametrize("head", [0.0, 1.0])
@pytest.mark.slow_unless(method=METHODS[0])
@pytest.mark.parallel_if(method=METHODS[0], head=1.0)
def test_no_iterate_runs_away_where_all_storages_are_flat(head, method):
    """A sealed box, whose storage is flat both above and below the solution, is pumped."""
    V = space("triangle", 8)

    def equation(h, v):
        return Dt(ufl.max_value(ufl.min_value(h, 0), -1)) * v * dx + 100 * laplacian(h, v)

    well, start = dolfrac.PointDelta([[0.5, 0.5]], -0.1), fem.Constant(V.mesh, head)
    problem = Problem(V, equation=equation, bcs=[], initial=start, source=well, mass="lumped")
    [[mean]] = solve(problem, 1, method).sample([ufl.TestFunction(V) * dx])
    assert mean == pytest.approx(-0.1, rel=1e-6)


@pytest.mark.parametrize("diffusivity", [0.0, 1.0])
@pytest.mark.parametrize("method", METHODS, ids=name)
@pytest.mark.parametrize("delay", [0.0, 0.5])
@pytest.mark.slow_unless(method=METHODS[0])
def test_a_storage_starts_flat(delay, method, diffusivity):
    """u³ = 8 at the end, also if nothing happens for a while."""
    V = space("interval", 2)
    t, k, when = (fem.Constant(V.mesh, value) for value in (0.0, diffusivity, delay))

    def equation(u, v):
        return Dt(u**3) * v * dx(degree=2) + k * laplacian(u, v)

    source = ufl.conditional(t > when, 8 / (1 - when), 0)
    problem = Problem(V, equation=equation, bcs=[], source=source, time=t)
    # BDF2 is corrected for a jump at t = 0 alone.
    error = 0.02 if delay and isinstance(method, BDF) else 3e-6
    np.testing.assert_allclose(nodal(solve(problem, 1, method), 2), 2, rtol=error)


def ponded(soil, depth, cells):
    """A metre of soil under a pond, and the time in which gravity alone would fill a quarter."""
    V = space("interval", cells)
    n, alpha, speed = (fem.Constant(V.mesh, value) for value in SOILS[soil])
    problem = infiltration(
        V,
        lambda h: PORE_SPACE * saturation(h, n, alpha),
        lambda h: speed * mualem(h, n, alpha),
        start=-1,
        top=fem.Constant(V.mesh, depth),
        gravity=1,
    )
    return problem, PORE_SPACE * (1 - saturation(-1.0, *SOILS[soil][:2])) / 4 / SOILS[soil][2]


@pytest.mark.parametrize(
    ("soil", "depth"), [("sand", 0.1), ("loam", 0.0), ("silt", 0.0), ("clay", 0.02), ("clay", 0.2)]
)
@pytest.mark.parametrize("steps", [10, 100])
@pytest.mark.slow_unless(soil="loam", steps=10)
@pytest.mark.parallel_if(soil="loam", steps=10)
def test_what_enters_from_a_pond_is_stored(soil, depth, steps):
    problem, end = ponded(soil, depth, 50)
    times = np.linspace(0, end, steps + 1)[1:]
    solution = solve(problem, times, L1(steps))
    inlet = dolfrac.Outflow(tag_facets(problem.V.mesh, lambda x: x[0] < 1e-9), 1)
    heads = nodal(solution, 50)
    gain = saturation(heads, *SOILS[soil][:2]) - saturation(-1.0, *SOILS[soil][:2])
    stored = PORE_SPACE * (np.trapezoid(gain, dx=0.02) - 0.01 * gain[0])
    assert -solution.sample([inlet]).sum() * end / steps == pytest.approx(stored, rel=1e-9)
    assert heads[5] > -0.05 and heads.max() <= depth + 0.01


@pytest.mark.parametrize(("soil", "depth"), [("loam", 0.0), ("clay", 0.2)])
@pytest.mark.parametrize("method", [BDF(2, 200), Adaptive(1e-2)], ids=name)
@pytest.mark.slow
def test_ponding_against_the_method_of_lines(soil, depth, method):
    """SciPy needs a little specific storage, and a conductivity that is straight near its cusp."""
    problem, end = ponded(soil, depth, 10)
    n, alpha, speed = SOILS[soil]

    def capacity(h):
        b = np.maximum(-alpha * h, 0)
        return PORE_SPACE * (n - 1) * alpha * b ** (n - 1) * (1 + b**n) ** (1 / n - 2) + 1e-6

    def conductivity(h):
        straight = np.interp(h, [-1e-5, 0], [mualem(-1e-5, n, alpha), 1])
        return speed * np.where(h < -1e-5, mualem(h, n, alpha), straight)

    [exact] = lines(lambda h: h, capacity, conductivity, 10, -1, depth, 1, [end], [1e-7])[end]
    found = nodal(solve(problem, end, method), 10)
    gains = [
        np.trapezoid(saturation(h, n, alpha) - saturation(-1.0, n, alpha)) for h in (found, exact)
    ]
    assert gains[0] == pytest.approx(gains[1], rel=5e-3)


@pytest.mark.slow
def test_melting_approaches_neumanns_solution():
    """The front is at 2λ√t, where λ exp(λ²) erf(λ) = 1/(L√π) for the latent heat L."""
    root = optimize.brentq(lambda x: x * np.exp(x**2) * special.erf(x) - 0.5 / np.pi**0.5, 0, 1)

    def enthalpy(u):
        return u + 2 * ufl.min_value(ufl.max_value(u / 1e-5, 0), 1)

    errors = []
    for cells in 20, 80:
        problem = infiltration(space("interval", cells), enthalpy, lambda u: 1, 0, 1)
        x = np.linspace(0, 1, cells + 1)
        exact = np.maximum(1 - special.erf(x / 2 / 0.5**0.5) / special.erf(root), 0)
        errors.append(np.abs(nodal(solve(problem, 0.5, BDF(2, 2 * cells)), cells) - exact).mean())
    assert errors[1] < min(errors[0] / 2, 3e-3)


@pytest.mark.slow
def test_a_mound_spreads_as_barenblatts():
    """u = w² solves ∂ₜ√u = Δu, for w = t^(-1/3) max(C - x² t^(-2/3)/12, 0)."""

    def mound(x, t):
        return t ** (-1 / 3) * np.maximum(0.02 - x**2 * t ** (-2 / 3) / 12, 0)

    errors = []
    for cells in 20, 80:
        V = space("interval", cells)
        problem = Problem(
            V,
            equation=lambda u, v: Dt(u**0.5) * v * dx + laplacian(u, v),
            bcs=[],
            initial=lambda x: mound(x[0], 1.0) ** 2,
            mass="lumped",
            projection="interpolate",
        )
        found = nodal(solve(problem, 3, BDF(2, cells)), cells)
        errors.append(np.abs(found - mound(np.linspace(0, 1, cells + 1), 4.0) ** 2).max())
    assert errors[1] < min(errors[0] / 4, 1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Adaptive has missed", "ignore:the saved run has an error")
def test_every_step_of_a_melting_run_resumes_exactly(tmp_path):
    V = space("interval", 6)

    def equation(u, v):
        enthalpy = u + 5 * ufl.min_value(ufl.max_value((u - 0.2) / 0.05, 0), 1)
        return Dt(enthalpy) * v * dx + laplacian(u, v)

    source = dolfrac.PointDelta([[0.0]], 3.0)
    problem = Problem(V, equation=equation, bcs=[], source=source, mass="lumped")
    whole = Stepper(problem, Adaptive(1e-3), 0.5)
    whole.advance()
    while not whole.finished:
        whole.save(tmp_path / "run")
        resumed = Stepper(problem, Adaptive(1e-3), 0.5)
        resumed.load(tmp_path / "run")
        assert resumed.advance() == whole.advance()
        assert relative(resumed.u, whole.u) < 1e-12

"""Time factors g(t): each time keeps its own digits, whatever g does at other times."""

import math

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfrac
from dolfrac import BDF, Eigen, Krylov, Measured, Problem, solve

from support import COMM
from support.problems import Mode, space
from support.references import ml


def uniform(source, alpha=0.5):
    """A problem whose solution is the fractional integral of g, which `source` makes of t."""
    V = space("interval", 6)
    t = fem.Constant(V.mesh, 0.0)
    return Problem(V, alpha, bcs=[], source=source(t), time=t)


def values(problem, times, method=None):
    return solve(problem, times, method).sample([[0.3]], times)[:, 0]


def power_integral(t, p, alpha=0.5):
    return math.gamma(p + 1) / math.gamma(p + alpha + 1) * np.maximum(t, 0) ** (p + alpha)


@pytest.mark.parametrize("method", [Krylov(), Eigen()], ids=["Krylov", "Eigen"])
@pytest.mark.parametrize("style", ["ufl", "python"])
def test_a_steep_rise_spares_the_early_times(method, style):
    problem = uniform(
        lambda t: ufl.exp(60 * t) if style == "ufl" else (lambda s: math.exp(60 * s), 1)
    )
    exact = [math.exp(60 * t) * math.erf((60 * t) ** 0.5) / 60**0.5 for t in (0.1, 1)]
    assert exact[0] == pytest.approx(52.054725)
    np.testing.assert_allclose(values(problem, [0.1, 1], method), exact, rtol=1e-10)


@pytest.mark.parametrize("power", [3, 2.5, 1, 0.1, -0.5, -0.9, -0.99])
def test_powers_keep_their_digits_before_the_first_time_too(power):
    solution, times = solve(uniform(lambda t: t**power), [1e-6, 1]), np.array([1e-12, 1e-6, 1])
    np.testing.assert_allclose(
        solution.sample([[0.3]], times)[:, 0], power_integral(times, power), rtol=1e-10
    )


@pytest.mark.parametrize("power", [3, 0, -0.5])
def test_an_onset_at_a_later_time(power):
    problem = uniform(lambda t: ufl.conditional(t > 0.25, abs(t - 0.25) ** float(power), 0))
    times = 0.25 + 2.0 ** np.array([-14, -3, 0])
    np.testing.assert_allclose(
        values(problem, times), power_integral(times - 0.25, power), rtol=1e-10
    )


@pytest.mark.parametrize("switch", [1.0, 0.3, 0.15, 1 / 3, 1.5])
@pytest.mark.parametrize("closed", [True, False])
def test_a_python_jump_lies_where_it_was_typed(switch, closed):
    problem = uniform(lambda t: (lambda s: s <= switch if closed else s < switch, 1.0), 0.1)
    times = np.array([switch, 3])
    exact = power_integral(times, 0, 0.1) - power_integral(times - switch, 0, 0.1)
    np.testing.assert_allclose(values(problem, times), exact, rtol=1e-10)


@pytest.mark.parametrize(
    ("make", "breaks"),
    [
        (lambda t, m: 1 / (1 + m.exp(-100 * (t - 8))), [7, 7.9, 8, 8.1, 9]),
        (lambda t, m: 1 - m.exp(-t), []),
        (lambda t, m: (1 - m.exp(-t)) / t, [1]),
        (lambda t, m: m.exp(-1 / t), [1]),
        (lambda t, m: t / m.cosh(90 * t), [0.1, 1]),
        (lambda t, m: m.ln(t), [1]),
    ],
    ids=["sigmoid", "cancelling", "noisy at zero", "flat at zero", "overflowing cosh", "logarithm"],
)
def test_formulas_that_overflow_or_cancel_on_the_way(make, breaks):
    # The substitution s = 10 - r² takes the singularity out of the integral.
    points = [0, *sorted(mpmath.sqrt(10 - b) for b in breaks), mpmath.sqrt(10)]
    with mpmath.workdps(30):
        exact = (
            mpmath.quad(lambda r: make(abs(10 - r**2), mpmath), points) * 2 / mpmath.sqrt(mpmath.pi)
        )
    assert values(uniform(lambda t: make(t, ufl)), [10])[0] == pytest.approx(
        float(exact.real), rel=1e-10
    )


@pytest.mark.parallel
def test_g_may_be_collective_and_may_read_the_time_constant():
    one = fem.Function(space(n=2))
    one.x.array[:] = 1
    problem = uniform(lambda t: (lambda s: COMM.allreduce(float(t)) / COMM.size + 1, 1.0))
    assert values(problem, [1])[0] == pytest.approx(power_integral(1, 1) + power_integral(1, 0))
    sampled = uniform(lambda t: (lambda s: dolfrac.evaluate(one, [[0.5, 0.5]]), 1.0))
    assert values(sampled, [1], BDF(4, 40))[0] == pytest.approx(power_integral(1, 0), rel=1e-6)


@pytest.mark.parallel
def test_a_bad_g_is_refused_on_every_rank():
    with pytest.raises(TypeError, match="one real number"):
        solve(uniform(lambda t: (lambda s: [s, s], 1.0)), 1)
    if COMM.size > 1:
        with pytest.raises(ValueError, match="same on every rank"):
            solve(uniform(lambda t: (lambda s: s + COMM.rank, 1.0)), 1)
        with pytest.raises(ValueError, match="same on every rank"):
            uniform(lambda t: (Measured([0, 1], [0, COMM.rank]), 1.0))


@pytest.mark.slow
def test_the_refusal_of_noisy_samples_names_measured():
    times, noise = np.linspace(0, 1, 1000), np.random.default_rng(0).random(1000)
    with pytest.raises(dolfrac.ConvergenceError, match=r"noisy.*Measured\(times, values\)"):
        solve(uniform(lambda t: (lambda s: np.interp(s, times, noise), 1.0)), 1)


def test_a_fit_that_cannot_be_accurate_says_so():
    # The cubic term of the sine is all that is left, and at t = 1e-6 it has no digits.
    solution = solve(uniform(lambda t: t - ufl.sin(t)), 1)
    with pytest.warns(UserWarning, match="rounding exceeds"):
        value = solution.sample([[0.3]], 1e-6)[0, 0]
    assert 1e-10 < abs(value / (power_integral(1e-6, 3) / 6) - 1) < 10 * solution.error_estimate


def ramps(t, times, slopes, response):
    """The response to a sum of ramps that change their slope at `times`."""
    ages = t - times[times < t]
    return np.diff(slopes, prepend=0)[: len(ages)] @ response(ages)


@pytest.mark.parametrize("method", [Krylov(), Eigen()], ids=["Krylov", "Eigen"])
@pytest.mark.parametrize("alpha", [0.3, 1])
def test_noisy_samples_are_integrated_exactly(method, alpha):
    rng, mode = np.random.default_rng(1), Mode()
    times = np.append(0, np.cumsum(rng.uniform(0.5, 1.5, 300))) / 300
    samples = np.append(0, rng.uniform(0, 2, 300))
    slopes = np.append(np.diff(samples) / np.diff(times), 0)
    solution = solve(mode.problem(alpha, source=(Measured(times, samples), mode.phi)), 0.5, method)
    for t in (1e-12, times[7], 0.5, 1.3):
        exact = ramps(
            t,
            times,
            slopes,
            lambda s: s ** (alpha + 1) * ml(-mode.value * s**alpha, alpha, alpha + 2).real,
        )
        assert mode.amplitude(solution, t)[0] == pytest.approx(exact, rel=1e-10, abs=0)


@pytest.mark.slow
def test_a_hundred_thousand_samples():
    times, samples = np.linspace(0, 2, 100_001), np.random.default_rng(2).normal(1, 1, 100_001)
    asked = np.arange(10, 100_001, 97)
    got = values(uniform(lambda t: (Measured(times, samples), 1.0), 1), times[asked])
    trapezoids = np.cumsum(np.diff(times) * (samples[1:] + samples[:-1]) / 2)
    np.testing.assert_allclose(got, trapezoids[asked - 1], rtol=1e-10)


def test_jumps_ends_and_factors_of_measured():
    g = Measured([0.5, 1, 1, 2], [2, 2, -1, -1])
    assert [g(t) for t in (-1, 1, 1.0001, 9)] == [2, 2, pytest.approx(-1), -1]
    times = np.array([0.25, 1, 1.5, 3])
    exact = 2 * power_integral(times, 0) - 3 * power_integral(times - 1, 0)
    np.testing.assert_allclose(values(uniform(lambda t: (g, 1.0)), times), exact, rtol=1e-10)
    tripled = uniform(lambda t: (fem.Constant(t.ufl_domain(), 3.0), (g, 1.0)))
    np.testing.assert_allclose(values(tripled, times), 3 * exact, rtol=1e-10)
    # t g(t) = 2t - 3 (t - 1) - 3 after the jump.
    late = power_integral(times - 1, 1) + power_integral(times - 1, 0)
    with_ramp = values(uniform(lambda t: (g, t)), times)
    np.testing.assert_allclose(with_ramp, 2 * power_integral(times, 1) - 3 * late, rtol=1e-10)
    ramp = uniform(lambda t: (Measured([-1, 3], [-1, 3]), 1.0))
    assert values(ramp, [1], BDF(4, 100))[0] == pytest.approx(power_integral(1, 1), rel=1e-7)


def test_masked_samples_are_left_out():
    g = Measured([0, 1, 2, np.ma.masked], np.ma.masked_invalid([0, np.nan, 4, 9]))
    assert g([1, 3]).tolist() == [2, 4]


@pytest.mark.parametrize(
    ("times", "samples", "message"),
    [
        ([0, 2, 1], [1, 1, 1], r"times\[2\] = 1.0 follows 2.0"),
        ([0, 1], [1], "one length"),
        ([], [], "non-empty"),
        ([0, 1], [1, np.nan], "values must be finite"),
        ([0, 1], ["a", "b"], "real-valued"),
    ],
)
def test_bad_samples(times, samples, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Measured(times, samples)


@pytest.mark.parametrize("jump", [0, 1])
def test_a_time_that_only_rounding_parts_from_a_sample_is_that_time(jump):
    mode = Mode()
    signal = Measured([0, 0.3, 0.3, 1], [0, 0, jump, 1])
    times = [0.3, np.nextafter(0.3, 1), 1]
    solution = solve(mode.problem(0.1, source=(signal, mode.phi)), times)
    assert not mode.amplitude(solution)[:2].any()
    assert solution.error_estimate <= 1e-10

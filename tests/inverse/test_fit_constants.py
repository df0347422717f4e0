"""Fitting Constants. The data come from closed forms, or from a finer mesh than the model's."""

import functools

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import dolfrac
from dolfrac import BDF, ConvergenceError, Outflow, PointDelta, solve

from support import run
from support.measurements import LEFT, noisy, sides
from support.problems import Mode, clamped, laplacian, space
from support.references import ml

# The data come from the same mesh, and have no error in space.
fit = functools.partial(dolfrac.fit, check_mesh=False)

X, TIMES = np.array([0.25, 0.6]), np.geomspace(0.01, 1, 15)
SENSORS = X[:, None]


def constants(V, *values):
    return [fem.Constant(V.mesh, np.array(value, dtype=float)) for value in values]


def exact(alpha=0.6, kappa=0.3):
    return np.outer(ml(-kappa * np.pi**2 * TIMES**alpha, alpha).real, np.sin(np.pi * X))


def bar(*start, operator=lambda kappa: kappa):
    """sin(πx) decays in a space whose error is below 1e-7."""
    V = space("interval", 8, 5)
    alpha, *others = controls = constants(V, *start)
    form = lambda u, v: laplacian(operator(*others) * u, v)  # noqa: E731
    return clamped(V, alpha, operator=form, initial=lambda x: np.sin(np.pi * x[0])), controls


@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_clean_data_give_the_truth():
    problem, controls = bar(1.0, 2.0)
    result = fit(problem, controls, SENSORS, TIMES, exact())
    np.testing.assert_allclose(result.values, [0.6, 0.3], rtol=1e-6)
    assert [float(control) for control in controls] == result.values.tolist()
    assert result.misfit < 1e-7
    assert result.names == ["controls[0]", "controls[1]"]


@pytest.mark.parametrize("kind", [lambda array: array, list], ids=["array", "list of rows"])
@pytest.mark.slow
def test_masked_readings_are_missing(kind):
    problem, controls = bar(1.0, 2.0)
    data = np.ma.masked_array(exact())
    data[3, 1] = data[7] = 99
    data = np.ma.masked_equal(data, 99)
    result = fit(problem, controls, SENSORS, TIMES, kind(data), sigma=kind(0.01 * data))
    np.testing.assert_allclose(result.values, [0.6, 0.3], rtol=1e-6)
    np.testing.assert_array_equal(np.isnan(result.residuals), data.mask)
    gradients = [
        result.solution.gradient(controls, SENSORS, TIMES, weights)
        for weights in (kind(data), data.filled(0))
    ]
    assert gradients[0] == pytest.approx(gradients[1], rel=1e-9)
    with pytest.raises(ValueError, match="sigma has masked entries"):
        fit(problem, controls, SENSORS, TIMES, exact(), sigma=kind(data))
    with pytest.raises(ValueError, match="times has masked entries"):
        solve(problem, np.ma.masked_greater(TIMES, 0.5))


def test_errors_and_residuals_are_those_of_the_closed_form():
    (problem, controls), sigma = bar(0.4, 1.0), 0.01 * exact()
    data = noisy(exact(), sigma)
    data[3, 1] = data[7] = sigma[7] = np.nan
    result = fit(problem, controls, SENSORS, TIMES, data, sigma=sigma)
    np.testing.assert_allclose(result.residuals, data - exact(*result.values), atol=1e-7)
    present, steps = ~np.isnan(data), 1e-5 * np.eye(2)
    slopes = [(exact(*result.values + h) - exact(*result.values - h)) / 2e-5 for h in steps]
    jacobian = np.column_stack([(slope / sigma)[present] for slope in slopes])
    covariance = np.linalg.inv(jacobian.T @ jacobian)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-4)
    np.testing.assert_allclose(result.errors**2, covariance.diagonal(), rtol=1e-4)
    step = covariance @ jacobian.T @ (result.residuals / sigma)[present]
    assert (np.abs(step) < 1e-2 * result.errors).all()
    assert result.misfit == pytest.approx(np.sqrt(np.nanmean((result.residuals / sigma) ** 2)))


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_intervals_cover_the_truth():
    (problem, controls), covered = bar(0.5, 0.5), np.zeros(2)
    for seed in range(200):
        sigma = 0.01 if seed % 2 else None
        result = fit(problem, controls, SENSORS, TIMES, noisy(exact(), 0.01, seed), sigma=sigma)
        covered += np.abs(result.values - [0.6, 0.3]) < 1.96 * result.errors
    assert ((covered >= 180) & (covered <= 198)).all()


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_units_do_not_matter_even_from_zero(unit):
    problem, controls = bar(0.5, 0.0, operator=lambda kappa: 0.1 + kappa / unit)
    result = fit(problem, controls, SENSORS, TIMES, exact())
    np.testing.assert_allclose(result.values, [0.6, 0.2 * unit], rtol=1e-6)


@pytest.mark.slow
def test_bounds_hold_and_an_order_keeps_its_range():
    problem, controls = bar(0.3, 0.1)
    result = fit(problem, controls, SENSORS, TIMES, exact(), bounds=[(None, 0.5), (0.1, None)])
    assert result.values[0] == pytest.approx(0.5, abs=1e-6)
    assert result.values[0] <= 0.5
    mode = Mode()
    [alpha] = constants(mode.V, 1.8)
    wave = np.cos(mode.value**0.5 * TIMES)[:, None]
    result = fit(mode.problem(alpha, initial=mode.phi), [alpha], [[0.5]], TIMES, wave)
    assert result.values == pytest.approx([2], rel=1e-4)


@pytest.mark.slow
def test_parameters_that_cannot_be_told_apart_are_named():
    problem, controls = bar(0.5, [1.0, 2.0, 5.0], operator=lambda c: c[0] * c[1])
    text = r"cannot tell apart controls\[1\]\[0\] and controls\[1\]\[1\] and controls\[1\]\[2\];"
    with pytest.warns(UserWarning, match=text):
        result = fit(problem, controls, SENSORS, TIMES, noisy(exact(), 1e-3), sigma=1e-3)
    assert abs(result.values[0] - 0.6) < 3 * result.errors[0] < 0.01
    assert np.isinf(result.errors[1]).all()
    assert result.values[1][0] * result.values[1][1] == pytest.approx(0.3, rel=0.01)


def test_a_model_that_does_not_fit_says_so():
    problem, controls = bar(1.0, 0.5)
    with pytest.warns(UserWarning, match="misses the data by .* times sigma"):
        fit(problem, controls[1:], SENSORS, TIMES, exact(), sigma=1e-3)


@pytest.mark.parametrize("method", [None, BDF(2, 20)], ids=["adaptive", "fixed"])
@pytest.mark.slow
def test_a_nonlinear_problem_with_an_outflow(method):
    def reacting(cells, *values):
        V = space("interval", cells, 3)
        rate, alpha = controls = constants(V, *values)
        form = lambda u, v: 0.2 * laplacian(u, v) + rate * u**2 * v * dx  # noqa: E731
        problem = clamped(V, alpha, operator=form, initial=lambda x: np.sin(np.pi * x[0]))
        return problem, controls, [PointDelta([[0.5]]), Outflow(sides(V.mesh), LEFT)]

    times, (truth, _, sensors) = [0.25, 0.5, 1], reacting(12, 2.0, 0.7)
    data = solve(truth, times, method).sample(sensors)
    problem, controls, sensors = reacting(6, 1.5, 0.6)
    result = fit(problem, controls, sensors, times, data, method=method)
    np.testing.assert_allclose(result.values, [2, 0.7], rtol=1e-3)


def test_a_constant_that_only_a_python_function_reads():
    V = space("interval", 8, 5)
    [height] = controls = constants(V, 3.0)
    problem = clamped(V, 0.6, initial=lambda x: float(height) * np.sin(np.pi * x[0]))
    assert fit(problem, controls, SENSORS, TIMES, exact(kappa=1)).values == pytest.approx([1])


@pytest.mark.parallel
def test_bad_input_leaves_the_controls_alone():
    (problem, controls), data = bar(0.5, 1.0), exact()
    V = problem.V
    for changes, error, text in [
        ({"controls": [*controls, *constants(V, 1)]}, ValueError, r"controls\[2\] is not in the"),
        ({"data": data.T}, ValueError, r"data must have the shape \(15, 2\)"),
        ({"data": data * np.inf}, ValueError, "data must be finite"),
        ({"data": data * np.nan}, ValueError, "no reading"),
        ({"data": [[0.5, np.nan]], "times": 1}, ValueError, "1 readings for 2 numbers"),
        ({"sigma": 0}, ValueError, "sigma must be positive"),
        ({"sigma": -data}, ValueError, "sigma must be positive"),
        ({"sigma": np.ones(3)}, ValueError, "sigma must be a number, or have the shape"),
        ({"bounds": [(0.6, 1), None]}, ValueError, r"controls\[0\] starts at 0.5, outside"),
        ({"bounds": [(0, 1)]}, ValueError, "for each of the 2 controls"),
        ({"bounds": (0, 1)}, ValueError, r"bounds\[0\] must be a pair"),
        ({"bounds": [(1, 0), None]}, ValueError, "lower limit below"),
        ({"weight": 1}, ValueError, "are for Functions"),
        ({"sensors": [ufl.TestFunction(V) * dx]}, ValueError, r"shape \(15, 1\)"),
        ({"max_iterations": 1}, ConvergenceError, "not converged after 1 iter.*max_iterations"),
    ]:
        arguments = {"controls": controls, "sensors": SENSORS, "times": TIMES, "data": data}
        with pytest.raises(error, match=text):
            fit(problem, **arguments | changes)
        assert [float(control) for control in controls] == [0.5, 1.0]


@pytest.mark.serial
@pytest.mark.slow
def test_a_long_fit_shows_progress_on_a_terminal():
    script = """
import sys
import dolfrac
from inverse.test_fit_constants import *
dolfrac.progress._PATIENCE = 0
sys.stderr.isatty = lambda: True
fit(*bar(0.5, 1.0), SENSORS, TIMES, exact(), progress=sys.argv[1] == "on")
"""
    assert "misfit" in run("-c", script, "on").stderr
    assert "misfit" not in run("-c", script, "off").stderr


def decay(start):
    """A problem with the controls α and c, and clean data for α = 0.6 and c = 2."""
    mode = Mode()
    alpha, c = constants(mode.V, 0.8, start)
    operator = lambda u, v: 0.3 * laplacian(u, v) + c * u * v * dx  # noqa: E731
    data = ml(-(0.3 * mode.value + 2) * TIMES**0.6, 0.6).real[:, None]
    return mode.problem(alpha, operator=operator, initial=mode.phi), [alpha, c], data


def test_a_misfit_that_chance_cannot_explain_warns():
    problem, controls, clean = decay(1)
    data = np.tile(clean, 5) + 1e-3 * (-1) ** np.arange(75).reshape(15, 5)
    with pytest.warns(UserWarning, match="by 1.9 times sigma"):
        fit(problem, controls, [[0.5]] * 5, TIMES, data, sigma=1e-3 / 1.9)


@pytest.mark.parametrize(
    ("start", "bounds"),
    [(0, (0, 1e30)), (1e-9, None), (1e-20, (0, None)), (0, (-1e12, 1e12)), (1e4, (0, 1e30))],
)
@pytest.mark.slow_unless(start=1e-9)
def test_neither_the_start_nor_the_bounds_need_tell_the_size(start, bounds):
    problem, controls, data = decay(start)
    found = fit(problem, controls, [[0.5]], TIMES, data, sigma=1e-3, bounds=[(0.1, 1), bounds])
    np.testing.assert_allclose(found.values, [0.6, 2], rtol=1e-5)


@pytest.mark.parametrize("start", [1e6, 1e8])
@pytest.mark.slow
def test_a_start_with_little_effect_keeps_its_size(start):
    V = space("interval", 2)
    capacity, resistance = constants(V, 1, start)
    problem = dolfrac.Problem(
        V,
        equation=lambda u, v: (capacity * dolfrac.Dt(u) + u / resistance) * v * dx,
        bcs=[],
        source=1,
    )
    times = np.geomspace(0.1, 10, 8)
    data = 5 * (1 - np.exp(-times / 10))
    controls, positive = [capacity, resistance], [(0, None)] * 2
    result = fit(problem, controls, [[0.5]], times, data, sigma=0.01, bounds=positive)
    np.testing.assert_allclose(result.values, [2, 5], rtol=1e-4)

"""One `fit` to several experiments, and what its result shows."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import least_squares

import dolfrac
from dolfrac import Experiment, fit

from support import COMM
from support.measurements import noisy
from support.problems import clamped, laplacian, space
from support.references import ml

EARLY, LATE = np.geomspace(1e-3, 0.1, 7), np.geomspace(0.05, 5, 5)
FREQUENCIES = np.geomspace(0.1, 300, 8)


class Bar:
    """sin(πx) is its initial value, or else its source."""

    def __init__(self, cells=4, degree=6, kind="initial"):
        self.V = space("interval", cells, degree)
        self.alpha, self.kappa = (fem.Constant(self.V.mesh, value) for value in (0.8, 0.5))
        shape = ufl.sin(np.pi * ufl.SpatialCoordinate(self.V.mesh)[0])
        operator = lambda u, v: self.kappa * laplacian(u, v)  # noqa: E731
        self.problem = clamped(self.V, self.alpha, operator=operator, **{kind: shape})


def curve(times, alpha=0.6, kappa=0.3, x=0.5):
    return ml(-kappa * np.pi**2 * times**alpha, alpha).real * np.sin(np.pi * x)


def spectrum(alpha=0.6, kappa=0.3):
    return 1 / ((1j * FREQUENCIES) ** alpha + kappa * np.pi**2)


@pytest.mark.parallel
@pytest.mark.slow
def test_curves_and_a_spectrum_on_other_meshes_against_scipy():
    column, cell = Bar(), Bar(5, kind="source")
    rng = np.random.default_rng(0)
    data = [noisy(curve(EARLY), 0.01), noisy(curve(LATE, x=0.25), 0.002, 1)]
    data.append(spectrum(kappa=2) + 1e-4 * (rng.normal(size=8) + 1j * rng.normal(size=8)))
    experiments = [
        Experiment(column.problem, [[0.5]], data[0], times=EARLY, sigma=0.01),
        Experiment(cell.problem, [[0.5]], data[2], frequencies=FREQUENCIES, sigma=1e-4),
        Experiment(column.problem, [[0.25]], data[1], times=LATE, sigma=0.002),
    ]
    controls = {"order": (column.alpha, cell.alpha), "slow": column.kappa, "fast": cell.kappa}
    result = fit(experiments, controls, bounds={"slow": (0, None)})

    def misfit(x):
        periodic = (spectrum(x[0], x[2]) - data[2]) / 1e-4
        early, late = curve(EARLY, *x[:2]) - data[0], curve(LATE, *x[:2], 0.25) - data[1]
        return np.concatenate([early / 0.01, late / 0.002, periodic.real, periodic.imag])

    exact = least_squares(misfit, [0.6, 0.3, 2], jac="3-point", xtol=1e-12, ftol=1e-12)
    np.testing.assert_allclose(result.values, exact.x, rtol=1e-5)
    np.testing.assert_allclose(result.covariance, np.linalg.inv(exact.jac.T @ exact.jac), rtol=1e-3)
    assert float(column.alpha) == float(cell.alpha) == result.values[0]
    assert result.names == ["order", "slow", "fast"]
    np.testing.assert_allclose(result.model[1], spectrum(*exact.x[::2]), rtol=1e-5)
    np.testing.assert_allclose(result.model[2] + result.residuals[2], data[1])
    assert result.misfits[0] == pytest.approx(np.sqrt(np.mean(exact.fun[:7] ** 2)), rel=1e-4)
    assert result.solution[0] is result.solution[2] and result.solution[1] is None


def test_a_shared_problem_is_solved_once_for_each_trial(solves):
    bar = Bar()
    halves = [
        Experiment(bar.problem, [[0.5]], curve(times, 0.8), times=times)
        for times in (EARLY[::2], EARLY[1::2])
    ]
    fit(halves, [bar.kappa], check_mesh=False)
    assert solves and all(served == halves for served in solves)


@pytest.mark.slow
def test_the_solves_grow_in_proportion_to_the_experiments(solves):
    counts = []
    for count in (2, 8):
        bars = [Bar() for _ in range(count)]
        experiments = [Experiment(b.problem, [[0.5]], curve(LATE), times=LATE) for b in bars]
        controls = [tuple(bar.alpha for bar in bars), *(bar.kappa for bar in bars)]
        result = fit(experiments, controls, check_mesh=False)
        np.testing.assert_allclose(result.values, [0.6] + [0.3] * count, rtol=1e-5)
        # The number of iterations depends on rounding, and the solves for each do not.
        counts.append(len(solves) / count / result.iterations)
        solves.clear()
    assert counts[1] < 1.3 * counts[0]


@pytest.mark.slow
@pytest.mark.parallel
def test_a_missing_sigma_is_estimated_beside_a_given_one():
    bar = Bar(kind="source")
    times = np.geomspace(0.01, 5, 60)
    rising = noisy((1 - curve(times)) / (0.3 * np.pi**2), 0.003)
    periodic = spectrum() + noisy(0 * FREQUENCIES, 1e-3) + 1j * noisy(0 * FREQUENCIES, 1e-3, 1)

    def fitted(sigma):
        experiments = [
            Experiment(bar.problem, [[0.5]], rising, times=times, sigma=sigma),
            Experiment(bar.problem, [[0.5]], periodic, frequencies=FREQUENCIES, sigma=1e-3),
        ]
        return fit(experiments, [bar.alpha, bar.kappa])

    estimated, known = fitted(None), fitted(0.003)
    assert (np.abs(estimated.values - known.values) < 0.3 * known.errors).all()
    np.testing.assert_allclose(estimated.errors, known.errors, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parallel
def test_refine_serves_every_problem_and_kind_of_sensor():
    column, cell = Bar(2, 1), Bar(3, 1, "source")
    mean = [ufl.TestFunction(column.V) * ufl.dx]
    experiments = [
        Experiment(column.problem, [[0.5]], curve(EARLY), times=EARLY, sigma=1e-3),
        Experiment(column.problem, mean, curve(LATE) * 2 / np.pi, times=LATE, sigma=1e-3),
        Experiment(cell.problem, [[0.5]], spectrum(), frequencies=FREQUENCIES, sigma=1e-3),
    ]
    controls = {"order": (column.alpha, cell.alpha), "kappa": (column.kappa, cell.kappa)}
    result = fit(experiments, controls, refine=dolfrac.Refine(1e-5))
    np.testing.assert_allclose(result.values, [0.6, 0.3], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_function_from_split_readings_is_that_from_the_whole():
    V = space("interval", 16, 2)
    start, kappas = fem.Function(V), [fem.Constant(V.mesh, 0.4) for _ in range(2)]
    first, second = (
        clamped(V, 0.6, operator=lambda u, v, k=k: k * laplacian(u, v), initial=start)
        for k in kappas
    )
    points = np.linspace(0.1, 0.9, 6)[:, None]
    data = noisy(curve(EARLY[:, None], x=points.T), 0.003)
    whole = fit(first, [start, kappas[0]], points, EARLY, data, sigma=0.003, weight=0.1)
    start.x.array[:], kappas[0].value = 0, 0.4
    parts = [
        Experiment(first, points[:2], data[:, :2], times=EARLY, sigma=0.003),
        Experiment(second, points[2:], data[:, 2:], times=EARLY, sigma=0.003),
    ]
    split = fit(parts, {"start": start, "kappa": tuple(kappas)}, weight=0.1)
    assert split.values[1] == pytest.approx(whole.values[1], rel=1e-3)
    assert split.errors[1] == pytest.approx(whole.errors[1], rel=1e-2)
    np.testing.assert_allclose(split.values[0].x.array, whole.values[0].x.array, atol=1e-3)
    assert "a Function" in repr(split)


@pytest.mark.parallel
@pytest.mark.slow
def test_the_table_and_the_picture(folder):
    bar = Bar()
    experiments = [
        Experiment(bar.problem, [[0.5]], noisy(curve(times), 1e-3), times=times, sigma=1e-3)
        for times in (np.geomspace(1e-4, 0.01, 9), np.linspace(1e-4, 0.01, 12))
    ]
    result = fit(experiments, {"order": bar.alpha, "kappa": bar.kappa})
    rows = [line.split() for line in str(result).splitlines()]
    assert ["order", f"{result.values[0]:.6g}", "±", f"{result.errors[0]:.2g}"] in rows
    assert ["1", "12", f"{result.misfits[1]:.3g}", "sigma"] in rows
    correlation = result.covariance[0, 1] / result.errors.prod()
    assert ["order", "and", "kappa", f"{correlation:+.3f}"] in rows

    figure = dolfrac.plot(result, folder / "fit.png")
    if COMM.rank == 0:
        assert [panel.get_xscale() for panel in figure.axes] == ["log", "log", "linear", "linear"]
        data, model, *_ = figure.axes[0].lines
        np.testing.assert_array_equal(data.get_ydata(), experiments[0].data)
        np.testing.assert_array_equal(model.get_ydata(), result.model[0])
        np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), result.residuals[0] / 1e-3)


def test_a_poor_start_draws_a_warning():
    bar = Bar()
    bar.kappa.value = 1e3
    with pytest.warns(UserWarning, match="poor start"):
        fit(bar.problem, [bar.alpha], [[0.5]], EARLY, curve(EARLY), check_mesh=False)


@pytest.mark.parallel
def test_refusals():
    bar, other = Bar(), Bar()
    function = fem.Function(bar.V)
    one = Experiment(bar.problem, [[0.5]], curve(EARLY), times=EARLY)
    periodic = Experiment(bar.problem, [[0.5]], spectrum(), frequencies=FREQUENCIES)
    known = Experiment(bar.problem, [[0.5]], curve(EARLY), times=EARLY, sigma=1)
    cases = {
        "got neither": lambda: Experiment(bar.problem, [[0.5]], [1]),
        "got both": lambda: Experiment(bar.problem, [[0.5]], [1], times=1, frequencies=1),
        "must be complex": lambda: Experiment(bar.problem, [[0.5]], [1], frequencies=1),
        "go with frequencies": lambda: Experiment(bar.problem, [[0.5]], [1j], times=1),
        "list of Experiment": lambda: fit([bar.problem], [bar.alpha]),
        "needs times and data": lambda: fit(bar.problem, [bar.alpha], [[0.5]]),
        "give sigma to each": lambda: fit([one], [bar.alpha], sigma=1),
        "a Constant of order is not in": lambda: fit([one], {"order": (bar.alpha, other.alpha)}),
        "b is in the list twice": lambda: fit([one], {"a": bar.alpha, "b": (bar.kappa, bar.alpha)}),
        "ties Constants alone": lambda: fit([one], [(bar.alpha, function)]),
        "bounds has 'b'": lambda: fit([one], {"a": bar.alpha}, bounds={"b": (0, 1)}),
        "a spectrum has none": lambda: fit([periodic], [function], weight=1),
        "for all experiments, or for none": lambda: fit([one, known], [function], weight=1),
    }
    for message, call in cases.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert (float(bar.alpha), float(bar.kappa)) == (0.8, 0.5)

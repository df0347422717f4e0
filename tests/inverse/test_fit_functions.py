"""Fitting Functions. The data come from a finer mesh than the model's."""

import numpy as np
import pytest
from dolfinx import fem
from scipy.optimize import lsq_linear
from ufl import dx, grad, inner

from dolfrac import ConvergenceError, Problem, fit, solve, zero_dirichlet
from dolfrac.inverse.objective import Objective
from dolfrac.sensitivity.jacobian import FieldJacobian

from support.measurements import noisy
from support.problems import clamped, space
from support.references import Dense, gathered, ml, relative

LINE, TIMES = np.linspace(0.1, 0.9, 7)[:, None], np.geomspace(0.001, 0.1, 6)


def hill(x):
    return np.exp(-30 * (x[0] - 0.4) ** 2) * np.sin(np.pi * x[0])


def layers(x):
    return 1 + 0.8 * np.sin(np.pi * x[0]) ** 2 * x[0]


def field(V, values, kind=("Lagrange", 1)):
    f = fem.Function(fem.functionspace(V.mesh, kind))
    f.interpolate(values if callable(values) else lambda x: np.full(x.shape[1], values))
    return f


def initial(V, m, alpha=0.6):
    return clamped(V, alpha, initial=m)


def source(V, m):
    return clamped(V, 0.6, source=(lambda t: 30 * np.exp(-9 * t), m))


def diffusivity(V, m):
    return clamped(V, 0.6, operator=lambda u, v: m * inner(grad(u), grad(v)) * dx, initial=hill)


def measured(make, truth, share=0.002):
    V = space("interval", 200, 2)
    clean = solve(make(V, field(V, truth, ("Lagrange", 2))), TIMES).sample(LINE)
    return noisy(clean, share * clean.max()), share * clean.max()


@pytest.mark.parametrize("kind", ["L2", "H1"])
@pytest.mark.parametrize("sigma", [0.01, None])
@pytest.mark.slow_unless(sigma=0.01)
@pytest.mark.parallel_if(kind="H1", sigma=0.01)
@pytest.mark.slow_in_parallel
def test_a_given_weight_gives_tikhonovs_solution(kind, sigma):
    V = space("interval", 10)
    m, data = field(V, 0.1), measured(initial, hill)[0]
    problem, start, weight = initial(V, m), gathered(m), 1e-4 / (sigma or 1) ** 2
    result = fit(problem, [m], LINE, TIMES, data, sigma=sigma, regularisation=kind, weight=weight)
    dense = Dense(V, [zero_dirichlet(V)])
    x = gathered(field(V, lambda x: x[0]))
    probe = np.maximum(1 - 10 * np.abs(LINE - x), 0)[:, dense.free]
    projected = np.linalg.solve(dense.M, dense.whole_mass[dense.free])
    rows = [
        probe
        @ np.array([dense.apply(lambda lam, t=t: ml(-lam * t**0.6, 0.6), c) for c in projected.T]).T
        for t in TIMES
    ]
    J, R = np.vstack(rows), dense.whole_mass + (kind == "H1") * dense.whole_stiffness
    exact = start + np.linalg.solve(J.T @ J + 1e-4 * R, J.T @ (data.ravel() - J @ start))
    np.testing.assert_allclose(gathered(m), exact, atol=1e-4)
    np.testing.assert_array_equal(gathered(result.values[0]), gathered(m))
    assert result.errors == [None]
    assert result.weight == pytest.approx(weight)


@pytest.mark.parametrize(
    ("make", "truth", "start", "error"),
    [(initial, hill, 0.0, 0.05), (source, hill, 0.0, 0.05), (diffusivity, layers, 1.0, 0.05)],
)
@pytest.mark.slow
def test_the_weight_follows_the_noise_and_the_work_not_the_mesh(make, truth, start, error):
    (data, sigma), results = measured(make, truth), []
    for cells in (40, 160):
        V = space("interval", cells)
        m = field(V, start)
        results.append(fit(make(V, m), [m], LINE, TIMES, data, sigma=sigma))
        assert relative(m, field(V, truth)) < error
        assert results[-1].misfit == pytest.approx((1 + 2 * (2 / data.size) ** 0.5) ** 0.5, rel=0.1)
    coarse, fine = results
    assert abs(fine.iterations - coarse.iterations) <= 0.25 * coarse.iterations
    assert fine.weight == pytest.approx(coarse.weight, rel=0.6)


@pytest.mark.slow
def test_bounds_hold_in_any_units():
    (data, sigma), shapes = measured(initial, hill), []
    for unit in (1, 2.0**-50):
        V = space("interval", 40)
        m = field(V, 0.0, ("DG", 0))
        fit(initial(V, m / unit), [m], LINE, TIMES, data, sigma=sigma, bounds=[(0, 0.93 * unit)])
        shapes.append(gathered(m) / unit)
        assert shapes[-1].min() == 0
        assert shapes[-1].max() <= 0.93
    np.testing.assert_allclose(*shapes, atol=1e-3)


@pytest.mark.slow
def test_an_order_beside_two_functions():
    def both(V, m, f, alpha=0.6):
        return clamped(V, alpha, initial=m, source=f)

    V = space("interval", 40)
    m, f, alpha = field(V, 0.0), field(V, 0.0), fem.Constant(V.mesh, 0.5)
    data, sigma = measured(lambda V, m: both(V, m, 2 * m), hill)
    result = fit(both(V, m, f, alpha), [m, alpha, f], LINE, TIMES, data, sigma=sigma)
    # The standard error leaves out the bias of the regularisation.
    assert result.values[1] == pytest.approx(0.6, abs=0.02)
    assert 0 < result.errors[1] < 0.02
    assert result.covariance.shape == (1, 1)
    assert result.weight.shape == (2,)
    assert relative(m, field(V, hill)) < 0.2


@pytest.mark.slow
def test_pure_noise_leaves_the_start_and_too_small_a_sigma_warns():
    V = space("interval", 40)
    m, (data, sigma) = field(V, 0.0), measured(initial, hill)
    fit(initial(V, m), [m], LINE, TIMES, noisy(0 * data, sigma), sigma=sigma)
    assert np.abs(gathered(m)).max() < sigma
    with pytest.warns(UserWarning, match="no weight brings the misfit below"):
        fit(initial(V, m), [m], LINE, TIMES, data, sigma=sigma / 5)
    assert relative(m, field(V, hill)) < 0.1


@pytest.mark.slow
def test_bad_input_leaves_the_function_alone():
    V = space("interval", 10)
    m, steps, (data, sigma) = field(V, 1.0), field(V, 1.0, ("DG", 0)), measured(diffusivity, layers)

    for changes, error, text in [
        ({"controls": [steps]}, ValueError, "is not in the problem"),
        ({"sigma": None}, ValueError, "needs sigma"),
        ({"weight": 0}, ValueError, "weight must be a positive"),
        ({"regularisation": "TV"}, ValueError, "regularisation must be one of"),
        ({"bounds": [(2, 3)]}, ValueError, "starts at 1, outside"),
        (
            {"problem": initial(V, steps), "controls": [steps], "regularisation": "H1"},
            ValueError,
            "continuous",
        ),
        ({"weight": 1e-3, "max_iterations": 1}, ConvergenceError, "not converged.*MAXITS"),
    ]:
        arguments = {"problem": diffusivity(V, m), "controls": [m], "sigma": sigma} | changes
        with pytest.raises(error, match=text):
            fit(sensors=LINE, times=TIMES, data=data, **arguments)
        assert (m.x.array == 1).all()


@pytest.mark.slow
@pytest.mark.parallel
def test_bounds_take_no_more_iterations_on_a_fine_mesh():
    def positive_fit(cells):
        V = space("interval", cells)
        m = field(V, lambda x: np.exp(-100 * (x[0] - 0.3) ** 2))
        problem, times = initial(V, m), np.geomspace(0.01, 1, 6)
        clean = solve(problem, times).sample(LINE[::3])
        sigma = 0.01 * clean.max()
        m.x.array[:] = 0
        data = noisy(clean, sigma)
        found = fit(problem, [m], LINE[::3], times, data, sigma=sigma, bounds=[(0, None)])
        assert gathered(m).min() == 0
        return found.iterations, solve(problem, 0).sample(LINE)

    (few, coarse), (many, fine) = positive_fit(100), positive_fit(1600)
    assert many < 2 * few
    np.testing.assert_allclose(fine, coarse, atol=0.02 * coarse.max())


MANY = np.linspace(0.01, 0.99, 150)[:, None]


@pytest.mark.parametrize("make", [initial, diffusivity])
@pytest.mark.parametrize("weight", [None, 30.0])
@pytest.mark.slow_unless(make="diffusivity", weight=30.0)
@pytest.mark.parallel_if(make="diffusivity", weight=30.0)
@pytest.mark.slow_in_parallel
def test_many_sensors_need_no_transposed_problem_each(make, weight, monkeypatch):
    """Readings are missing, and each has its own sigma. The whole Jacobian is the reference."""
    V, times = space("interval", 20), TIMES[[2, 5]]
    m = field(V, layers)
    problem = make(V, m)
    clean = solve(problem, times).sample(MANY)
    sigma = 0.005 * clean.max() * np.random.default_rng(1).uniform(0.5, 2, clean.shape)
    data = noisy(clean, sigma)
    data[0, ::7] = np.nan
    counts, respond = [], FieldJacobian.responses

    def counting(jacobian, loads):
        counts.append(len(loads))
        return respond(jacobian, loads)

    def fitted():
        m.x.array[:] = 1
        result = fit(problem, [m], MANY, times, data, sigma=sigma, weight=weight)
        return result, gathered(m)

    monkeypatch.setattr(FieldJacobian, "responses", counting)
    result, found = fitted()
    assert np.median(counts) < len(MANY) / 10
    monkeypatch.setattr(Objective, "_secants_pay", lambda _: False)
    weight = result.weight
    reference, expected = fitted()
    assert result.misfit == pytest.approx(reference.misfit, rel=1e-3)
    np.testing.assert_allclose(found, expected, atol=5e-3)


@pytest.mark.parametrize("sensors", [LINE[::2], MANY], ids=["few", "many"])
@pytest.mark.parametrize(("kind", "weight", "top"), [("L2", 100, 0.9), ("H1", 1, np.inf)])
@pytest.mark.slow
@pytest.mark.parallel_if(kind="L2")
def test_a_small_weight_and_a_start_on_the_bound(sensors, kind, weight, top):
    """The reference is SciPy's bounded least squares, with the response to each node."""
    V, times, sigma = space("interval", 16), TIMES[[3, 5]], 1e-3
    m, dense = field(V, hill), Dense(V, [])
    problem, nodes = Problem(V, 0.6, bcs=[], initial=m), gathered(field(V, lambda x: x[0]))
    data = noisy(solve(problem, times).sample(sensors), sigma)
    probe = np.maximum(1 - 16 * np.abs(sensors - nodes), 0)
    flows = [
        [dense.apply(lambda lam, t=t: ml(-lam * t**0.6, 0.6), unit) for unit in np.eye(17)]
        for t in times
    ]
    J = np.vstack([probe @ np.transpose(flow) for flow in flows]) / sigma
    root = np.linalg.cholesky(weight * (dense.whole_mass + (kind == "H1") * dense.whole_stiffness))
    A, b = np.vstack([J, root.T]), np.append(data / sigma, np.zeros(17))
    least = lsq_linear(A, b, (0, top), method="bvls").cost
    m.x.array[:] = 0
    options = {"regularisation": kind, "weight": weight, "bounds": [(0, top)]}
    fit(problem, [m], sensors, times, data, sigma=sigma, **options)
    assert np.sum((A @ gathered(m) - b) ** 2) / 2 == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("sensors", [LINE[::2], MANY], ids=["few", "many"])
@pytest.mark.parametrize("noise", [1e-13, 1e-10])
def test_a_start_that_fits_to_rounding_stays(sensors, noise):
    V = space("interval", 16)
    m = field(V, hill)
    problem, start = initial(V, m), gathered(m)
    data = noisy(solve(problem, TIMES[:2]).sample(sensors), noise)
    fit(problem, [m], sensors, TIMES[:2], data, sigma=1e-3)
    np.testing.assert_allclose(gathered(m), start, atol=1e-8)

"""Locating releases. The data come from a finer mesh than the model's."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist, pdist
from ufl import dx, grad, inner

from dolfrac import Dt, Measured, PointDelta, Problem, locate, solve, zero_dirichlet

from support import COMM
from support.measurements import noisy
from support.problems import box, clamped, element, from_arrays, laplacian, mixed, space

GRID = np.array([[x, y] for x in (0.12, 0.37, 0.63, 0.88) for y in (0.15, 0.5, 0.85)])
TIMES = np.geomspace(0.001, 1, 20)


def readings(problem, sensors=GRID, times=TIMES, seed=0):
    """Data with 1% of noise, and their sigma."""
    clean = solve(problem, times).sample(sensors)
    sigma = 0.01 * np.abs(clean) + 1e-4 * np.abs(clean).max()
    return noisy(clean, sigma, seed), sigma


def misses(found, truth):
    """The largest distance and relative error of a weight, or infinity for another count."""
    if len(found.points) != len(truth.points):
        return np.inf, np.inf
    distances = cdist(found.points, truth.points)
    mine, true = linear_sum_assignment(distances)
    weights = np.abs(found.weights[mine] - truth.weights[true]) / truth.weights[true].max()
    return distances[mine, true].max(), weights.max()


def random_case(seed):
    """One to three releases, 0.2 from each other and 0.05 from the sensors."""
    rng = np.random.default_rng(seed)
    while True:
        points = rng.uniform(0.15, 0.85, (1 + seed % 3, 2))
        if pdist(points).min(initial=1) > 0.2 and cdist(points, GRID).min() > 0.05:
            break
    truth, alpha = PointDelta(points, rng.uniform(0.5, 2, len(points))), rng.uniform(0.3, 0.9)
    data, sigma = readings(clamped(space(n=50, degree=2), alpha, initial=truth), seed=seed)
    return misses(
        locate(clamped(space(n=32, degree=2), alpha), GRID, TIMES, data, sigma=sigma), truth
    )


@pytest.mark.parametrize("seed", range(6 // COMM.size + 1))
@pytest.mark.slow_unless(seed=0)
@pytest.mark.parallel_if(seed=0)
@pytest.mark.slow_in_parallel
def test_up_to_three_releases_are_placed_to_a_hundredth(seed):
    distance, weight = random_case(seed)
    assert distance < 0.01
    assert weight < 0.1


@pytest.mark.slow
def test_pure_noise_gives_none():
    problem = clamped(space(n=12))
    for seed in range(12 // COMM.size):
        found = locate(problem, GRID, TIMES, noisy(np.zeros((20, 12)), 0.1, seed), sigma=0.1)
        assert found.points.shape == (0, 2)
        assert found.weights.shape == (0,)
    assert isinstance(found, PointDelta)
    assert not solve(clamped(problem.V, initial=found), 1).sample(GRID).any()


@pytest.mark.parametrize("g", [2, np.cos, Measured([0, 0.05, 0.06], [1, 2, 0]), "ufl"], ids=repr)
@pytest.mark.slow
def test_a_source_in_a_flow_on_a_background(g):
    def flow(V, releases=None):
        t = fem.Constant(V.mesh, 0.0)
        factor = ufl.exp(-3 * t) if g == "ufl" else g
        source = (
            [0.5] if releases is None else [0.5, 2 * releases if g == 2 else (factor, releases)]
        )
        form = lambda u, v: 0.3 * laplacian(u, v) + 2 * u.dx(0) * v * dx  # noqa: E731
        return clamped(
            V, 0.7, operator=form, source=source[0] if releases is None else source, time=t
        ), factor

    sensors, truth = [[0.2], [0.5], [0.9]], PointDelta([[0.313], [0.727]], [1, 0.4])
    data, sigma = readings(flow(space("interval", 301, 2), truth)[0], sensors)
    data[4, 1] = np.nan
    problem, factor = flow(space("interval", 100, 2))
    found = locate(problem, sensors, TIMES, data, sigma=sigma, g=factor)
    assert np.less(misses(found, truth), [0.01, 0.05]).all()
    assert found.weights[0] > found.weights[1]


@pytest.mark.slow
def test_a_release_in_a_cube_with_storage():
    def cube(n, initial=None):
        V = space("hexahedron", n, 2)
        return clamped(V, 0.6, storage=1 + 2 * ufl.SpatialCoordinate(V.mesh)[0], initial=initial)

    sensors = 0.5 + 0.3 * (2 * np.array(list(np.ndindex(2, 2, 2))) - 1)
    truth, times = PointDelta([[0.45, 0.57, 0.41]], 3), np.geomspace(0.01, 1, 8)
    data, sigma = readings(cube(9, truth), sensors, times)
    assert np.less(
        misses(locate(cube(7), sensors, times, data, sigma=sigma), truth), [0.01, 0.05]
    ).all()


@pytest.mark.slow
def test_one_of_two_species_in_other_units():
    def species(n, initial=None):
        domain = box("interval", n, length=1e-6)
        V = mixed(domain, element(domain, degree=2), element(domain, degree=2))

        def equation(u, v):
            rates = Dt(u[0], 0.9) * v[0] + Dt(u[1], 0.5) * v[1] + 3 * u[1] * (v[1] - v[0])
            return (rates + 1e-12 * inner(grad(u), grad(v))) * dx

        return Problem(V, equation=equation, bcs=[zero_dirichlet(V)], initial=initial)

    sensors, times = [[0.2e-6], [0.8e-6]], [0, *TIMES[5:]]
    data, sigma = readings(species(90, PointDelta([[0.437e-6]], [0, 5e-9])), sensors, times)
    found = locate(species(40), sensors, times, data, sigma=sigma, component=1)
    np.testing.assert_allclose(found.points, [[0.437e-6]], rtol=0.01)
    np.testing.assert_allclose(found.weights, [[0, 5e-9]], rtol=0.02)


@pytest.mark.slow
def test_what_releases_cannot_explain_draws_a_warning():
    truth = PointDelta([[0.25, 0.3], [0.75, 0.7]])
    (data, sigma), problem = (
        readings(clamped(space(n=30, degree=2), initial=truth)),
        clamped(space(n=20, degree=2)),
    )
    with pytest.warns(UserWarning, match="more than max_points=1"):
        assert len(locate(problem, GRID, TIMES, data, sigma=sigma, max_points=1).points) == 1
    with pytest.warns(UserWarning, match="positive point releases do not explain"):
        assert not len(locate(problem, GRID, TIMES, -data, sigma=sigma).points)


def test_bad_input():
    V, data = space(n=4), np.ones((20, 12))
    curve = fem.functionspace(
        from_arrays("interval", [[0, 1], [1, 2], [2, 3]], [[0, 0], [1, 1], [2, 0], [3, 1]]),
        ("Lagrange", 1),
    )
    on_curve = {"problem": Problem(curve, 0.5, bcs=[]), "sensors": [[1, 1]], "data": data[:, :1]}
    for changes, error, text in [
        ({"sigma": 0}, ValueError, "sigma must be positive"),
        ({"sigma": None}, TypeError, "needs sigma"),
        ({"data": data.T}, ValueError, r"shape \(20, 12\)"),
        ({"times": 0, "data": data[:1]}, ValueError, "after 0"),
        ({"g": ufl.SpatialCoordinate(V.mesh)[0]}, ValueError, "on time alone"),
        ({"component": 1}, ValueError, "from 0 to 0"),
        ({"max_points": 0}, ValueError, "at least 1"),
        ({"problem": clamped(V, projection="ritz")}, ValueError, "projection='l2'"),
        (
            {"problem": clamped(V, operator=lambda u, v: u**3 * v * dx)},
            ValueError,
            "no time steps.*nonlinear",
        ),
        (on_curve, ValueError, "fill their space"),
    ]:
        arguments = {
            "problem": clamped(V),
            "sensors": GRID,
            "times": TIMES,
            "data": data,
            "sigma": 1,
        }
        with pytest.raises(error, match=text):
            locate(**arguments | changes)


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        distance, weight = random_case(seed)
        if MPI.COMM_WORLD.rank == 0:
            print(f"{seed}: places within {distance:.2g}, weights within {weight:.2g}")


@pytest.mark.parametrize("place", [0.015, 0.985])
@pytest.mark.slow_unless(place=0.015)
def test_a_release_next_to_an_end(place):
    V, sensors = space("interval", 16, 2), [[0.1], [0.3], [0.7], [0.9]]
    data = solve(Problem(V, 0.6, bcs=[], initial=PointDelta([[place]])), TIMES).sample(sensors)
    found = locate(Problem(V, 0.6, bcs=[]), sensors, TIMES, data, sigma=1e-3)
    np.testing.assert_allclose(found.points, [[place]], atol=1e-4)

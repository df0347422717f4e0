"""`gradient` and `locate` in forward solves, with 12 sensors, 20 times and 100 k unknowns.

A forward solve assembles, factorises, solves and reads the sensors. Nothing is reused from it.
Last comes the fit of a diffusivity on 4,225 nodes, with 10 sensors and with 1,000.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from common import COMM, timed, verdict
from dolfinx import fem, mesh
from scipy.spatial.distance import cdist

import dolfrac

SENSORS = [[x, y] for x in (0.12, 0.37, 0.63, 0.88) for y in (0.15, 0.5, 0.85)]
TIMES, CELLS, REPEATS = np.geomspace(0.001, 1, 20), 316, 3
RELEASES = dolfrac.PointDelta([[0.26, 0.31], [0.52, 0.68], [0.77, 0.34]], [1, 0.7, 1.5])


def square(cells: int) -> fem.FunctionSpace:
    """P1 on the unit square."""
    return fem.functionspace(mesh.create_unit_square(COMM, cells, cells), ("Lagrange", 1))


def problem(V: fem.FunctionSpace, kappa: Any, initial: Any) -> dolfrac.Problem:
    """Subdiffusion with a diffusivity."""
    return dolfrac.Problem(
        V,
        0.5,
        bcs=[dolfrac.zero_dirichlet(V)],
        operator=lambda u, v: kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        initial=initial,
    )


def best(work: Callable[[], Any]) -> tuple[float, Any]:
    """The least seconds of a few runs without earlier factors, and a result."""
    runs = []
    for _ in range(REPEATS):
        dolfrac.free_factors()
        runs.append(timed(work))
    return min(seconds for seconds, _ in runs), runs[-1][1]


def seconds_per_iteration(sensors: int, times: np.ndarray) -> tuple[float, int]:
    """For the fit of a diffusivity to readings with 1% of noise, and its iterations."""
    V, random = square(64), np.random.default_rng(0)
    kappa, points = fem.Function(V), random.uniform(0.05, 0.95, (sensors, 2))
    kappa.interpolate(lambda x: 1 + np.exp(-20 * ((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2)))
    model = problem(V, kappa, 1.0)
    clean = dolfrac.solve(model, times).sample(points)
    sigma = 0.01 * clean.max(axis=1, keepdims=True) + 0 * clean
    data = clean + sigma * random.standard_normal(clean.shape)
    kappa.x.array[:] = 1
    # This compiles the forms of the gradient.
    dolfrac.solve(model, times).gradient([kappa], points[:1], times, clean[:, :1])
    seconds, result = timed(lambda: dolfrac.fit(model, [kappa], points, times, data, sigma=sigma))
    return seconds / result.iterations, result.iterations


def many_sensors() -> None:
    for times in np.array([0.1]), np.geomspace(0.01, 1, 10):
        (few, of_few), (many, of_many) = (seconds_per_iteration(n, times) for n in (10, 1000))
        name = (
            f"{len(times)} times: {of_many} iterations of {many:.2f} s with 1,000 sensors, against "
            f"{of_few} of {few:.2f} s with 10"
        )
        verdict(name, many / few, at_most=2)


def main() -> None:
    V = square(CELLS)
    kappa, start = fem.Function(V), fem.Function(V)
    kappa.x.array[:] = 1
    forward, _ = best(lambda: dolfrac.solve(problem(V, kappa, RELEASES), TIMES).sample(SENSORS))
    print(f"One forward solve: {forward:.2f} s")

    solution = dolfrac.solve(problem(V, kappa, [RELEASES, start]), TIMES)
    weights = np.random.default_rng(0).standard_normal((len(TIMES), len(SENSORS)))
    for name, control in {"a diffusivity": kappa, "an initial value": start}.items():
        seconds, _ = best(lambda c=control: solution.gradient([c], SENSORS, TIMES, weights))
        verdict(f"Gradient by {name}", seconds / forward, at_most=8)

    clean = dolfrac.solve(problem(square(450), 1, RELEASES), TIMES).sample(SENSORS)
    data, sigma = clean * (1 + 0.01 * weights), 0.01 * clean
    seconds, found = best(
        lambda: dolfrac.locate(problem(V, kappa, None), SENSORS, TIMES, data, sigma=sigma)
    )
    verdict(f"Locating {len(found.points)} of 3 releases", seconds / forward, at_most=20)
    distance = cdist(RELEASES.points, found.points).min(axis=1).max()
    verdict("The largest distance from the truth", distance, at_most=0.01)


if __name__ == "__main__":
    main()
    many_sensors()

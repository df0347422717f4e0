"""Recover the rate g(t) of a leak from the readings of one sensor.

The rate is a `PiecewiseLinear` that starts from zero, and may not be negative. The weight of the
regularisation follows from the noise.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfrac

ALPHA, NOISE, TIMES = 0.6, 0.005, np.linspace(0.0125, 1, 80)
LEAK, SENSOR = dolfrac.PointDelta([[0.3, 0.4]]), [[0.6, 0.55]]


def two_bursts(t: np.ndarray) -> np.ndarray:
    return np.exp(-(((t - 0.3) / 0.12) ** 2)) + 0.6 * np.exp(-(((t - 0.7) / 0.1) ** 2))


def leaking(cells: int, rate: Callable) -> dolfrac.Problem:
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 2))
    return dolfrac.Problem(V, ALPHA, bcs=[dolfrac.zero_dirichlet(V)], source=(rate, LEAK))


def main(cells: int = 16) -> float:
    # The data come from a finer mesh than the model, so the fit cannot profit from shared errors.
    clean = dolfrac.solve(leaking(2 * cells + 5, two_bursts), TIMES).sample(SENSOR)
    sigma = NOISE * clean.max()
    data = clean + sigma * np.random.default_rng(0).standard_normal(clean.shape)

    rate = dolfrac.PiecewiseLinear(np.linspace(0, 1, 41), np.zeros(41))
    problem, bounds = leaking(cells, rate), {"rate": (0, None)}
    result = dolfrac.fit(problem, {"rate": rate}, SENSOR, TIMES, data, sigma=sigma, bounds=bounds)
    truth = two_bursts(TIMES)
    error = float(np.linalg.norm(rate(TIMES) - truth) / np.linalg.norm(truth))
    if MPI.COMM_WORLD.rank == 0:
        print(result, f"The rate has an error of {error:.1%}.", sep="\n\n")
    return error


if __name__ == "__main__":
    main()

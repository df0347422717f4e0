"""Recover the law f(u) in ∂ₜᵅu - κ Δu = f(u), from the readings of three sensors.

The law is a `PiecewiseLinear` that starts from zero. The true one has an Allee effect: a small
population dies out, and a larger one grows.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfrac

ALPHA, KAPPA, NOISE = 0.8, 0.01, 0.002
SENSORS, TIMES = [[0.1], [0.4], [0.7]], np.linspace(0.1, 4, 40)


def allee(u: np.ndarray) -> np.ndarray:
    return 4 * u * (1 - u) * (u - 0.25)


def population(cells: int, law: Callable) -> dolfrac.Problem:
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, cells), ("Lagrange", 2))
    x = ufl.SpatialCoordinate(V.mesh)[0]

    def equation(u: fem.Function, v: ufl.Argument) -> ufl.Form:
        return ((dolfrac.Dt(u, ALPHA) - law(u)) * v + KAPPA * inner(grad(u), grad(v))) * dx

    return dolfrac.Problem(V, equation=equation, bcs=[], initial=0.9 * ufl.exp(-6 * x**2))


def main(cells: int = 30) -> float:
    # The data come from a finer mesh and another method than the model.
    clean = dolfrac.solve(population(2 * cells + 5, allee), TIMES).sample(SENSORS)
    data = clean + NOISE * np.random.default_rng(0).standard_normal(clean.shape)

    law = dolfrac.PiecewiseLinear(np.linspace(0, 1, 21), np.zeros(21))
    problem, method = population(cells, law), dolfrac.BDF(2, 80)
    result = dolfrac.fit(problem, {"f": law}, SENSORS, TIMES, data, sigma=NOISE, method=method)
    seen = np.linspace(clean.min(), clean.max(), 100)
    error = float(np.linalg.norm(law(seen) - allee(seen)) / np.linalg.norm(allee(seen)))
    if MPI.COMM_WORLD.rank == 0:
        print(result, f"Where u has been seen, the law has an error of {error:.1%}.", sep="\n\n")
    return error


if __name__ == "__main__":
    main()

"""Recover the order α(t) of a gel that hardens, from the concentration at two sensors.

Diffusion is normal at first, and becomes ever more anomalous. The order is fitted as a broken line.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfrac

SENSORS, TIMES, NOISE = [[0.5], [0.8]], np.linspace(0.01, 0.3, 30), 2e-3


def problem(order: object, t: fem.Constant, V: fem.FunctionSpace) -> dolfrac.Problem:
    release = dolfrac.PointDelta([[0.25]])
    return dolfrac.Problem(V, order, bcs=[dolfrac.zero_dirichlet(V)], initial=release, time=t)


def main(folder: str = "results") -> float:
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 16), ("Lagrange", 2))
    t = fem.Constant(V.mesh, 0.0)
    hardening = problem(0.6 + 0.4 * ufl.exp(-((t / 0.15) ** 2)), t, V)
    data = dolfrac.solve(hardening, TIMES).sample(SENSORS)
    data += np.random.default_rng(0).normal(0, NOISE, data.shape)

    order = dolfrac.PiecewiseLinear(np.linspace(0, 0.3, 9), np.full(9, 0.8))
    options = {"sigma": NOISE, "method": dolfrac.Adaptive(1e-3), "check_mesh": False}
    result = dolfrac.fit(problem(order, t, V), {"order": order}, SENSORS, TIMES, data, **options)
    dolfrac.plot(result, f"{folder}/ageing.png")
    error = np.abs(order.values - 0.6 - 0.4 * np.exp(-((order.knots / 0.15) ** 2))).max()
    if MPI.COMM_WORLD.rank == 0:
        print(result, f"The order is within {error:.3f} of the truth at all knots.", sep="\n\n")
    return error


if __name__ == "__main__":
    main()

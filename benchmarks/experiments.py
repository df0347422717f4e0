"""The time of a fit against the number of experiments, each with a Constant of its own."""

import numpy as np
from common import COMM, timed, verdict
from dolfinx import fem, mesh

import dolfrac

TIMES, SENSORS = np.geomspace(0.001, 1, 20), [[0.5, 0.5]]
FEW, MANY = 2, 16


def seconds(count: int) -> float:
    experiments, orders, storages = [], [], []
    for number in range(count):
        V = fem.functionspace(mesh.create_unit_square(COMM, 32, 32), ("Lagrange", 1))
        alpha, storage = (fem.Constant(V.mesh, value) for value in (0.6, 1 + number % 2 / 2))
        well = dolfrac.PointDelta([[0.3, 0.4]])
        bcs = [dolfrac.zero_dirichlet(V)]
        problem = dolfrac.Problem(V, alpha, bcs=bcs, storage=storage, source=well)
        data = dolfrac.solve(problem, TIMES).sample(SENSORS)
        experiments.append(dolfrac.Experiment(problem, SENSORS, data, times=TIMES, sigma=1e-3))
        alpha.value, storage.value = 0.8, 2.0
        orders.append(alpha)
        storages.append(storage)
    return timed(lambda: dolfrac.fit(experiments, [tuple(orders), *storages], check_mesh=False))[0]


def main() -> None:
    few, many = seconds(FEW), seconds(MANY)
    name = f"{MANY} experiments against {FEW}, {many:.1f} s against {few:.1f} s"
    verdict(name, many / few, at_most=1.25 * MANY / FEW)


if __name__ == "__main__":
    main()

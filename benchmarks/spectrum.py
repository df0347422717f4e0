"""200 frequencies over five decades, beside a solve at their inverses, on 100 k unknowns.

Both read one sensor at all 200, and start without factors.
"""

import numpy as np
from common import COMM, timed, verdict
from dolfinx import fem, mesh

import dolfrac

CELLS, SENSORS = 316, [[0.5, 0.5]]
ORDERS, LOWEST_FREQUENCIES = (0.5, 1.0), (0.1, 10.0)


def compare(problem: dolfrac.Problem, frequencies: np.ndarray) -> None:
    dolfrac.free_factors()
    in_time, _ = timed(lambda: dolfrac.solve(problem, 1 / frequencies).sample(SENSORS))
    dolfrac.free_factors()
    periodic, _ = timed(lambda: dolfrac.frequency_response(problem, SENSORS, frequencies))
    case = f"α = {problem.alpha}, from ω = {frequencies[0]:g}"
    verdict(f"{case}, {periodic:.1f} s against {in_time:.1f} s", periodic / in_time, at_most=3)


def main() -> None:
    V = fem.functionspace(mesh.create_unit_square(COMM, CELLS, CELLS), ("Lagrange", 1))
    well = dolfrac.PointDelta([[0.3, 0.4]])
    for alpha in ORDERS:
        problem = dolfrac.Problem(V, alpha, bcs=[dolfrac.zero_dirichlet(V)], source=well)
        for lowest in LOWEST_FREQUENCIES:
            compare(problem, lowest * np.logspace(0, 5, 200))


if __name__ == "__main__":
    main()

"""A step with an order that changes in time, in steps of a constant order."""

import ufl
from common import COMM, timed, verdict
from dolfinx import fem, mesh

import dolfrac
from dolfrac import L1, Adaptive


def seconds_per_step(problem: dolfrac.Problem, method: L1 | Adaptive, repeats: int = 3) -> float:
    def once() -> float:
        dolfrac.free_factors()
        stepper = dolfrac.Stepper(problem, method, end=1)
        seconds, times = timed(lambda: list(stepper))
        return seconds / len(times)

    return min(once() for _ in range(repeats))


def main() -> None:
    for cells in 16, 128:
        V = fem.functionspace(mesh.create_unit_square(COMM, cells, cells), ("Lagrange", 1))
        t, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
        data = {"bcs": [dolfrac.zero_dirichlet(V)], "initial": dolfrac.PointDelta([[0.3, 0.4]])}
        constant, changing, varying = (
            dolfrac.Problem(V, order, time=t, **data)
            for order in (0.6, 0.5 + 0.2 * t, 0.5 + 0.2 * t * x[0])
        )
        for method in Adaptive(1e-4), L1(200, 2), L1(200):
            usual = seconds_per_step(constant, method)
            ratio = seconds_per_step(changing, method) / usual
            verdict(
                f"α(t), {cells}² cells, {method}, in steps of {usual:.2g} s", ratio, at_most=1.5
            )
            if cells == 16 and method == L1(200, 2):
                print(f"α(x, t): {seconds_per_step(varying, method, 1) / usual:.0f}", flush=True)


if __name__ == "__main__":
    main()

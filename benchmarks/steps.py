"""The cost of a time step against a backward Euler heat step, and its growth with the steps.

Steps are timed in alternating batches, so that both sides meet the same machine load. Set-up is
left out on both sides. Graded and uniform steps are compared over whole runs, with all factors.
"""

from collections.abc import Callable

import numpy as np
from common import Case, make_ksp, timed, verdict
from dolfinx import fem

import dolfrac

STEPS, END, BATCH = 100_000, 0.1, 32


def heat_step(case: Case, solver: str) -> Callable[[], None]:
    mass = case.matrix(case.mass)
    tau = fem.Constant(case.V.mesh, END / STEPS)
    ksp, u, b = (
        make_ksp(case.matrix(case.mass + tau * case.stiffness), solver),
        case.vector(),
        case.vector(),
    )
    # Without this the far field of a young heat solution is full of slow subnormal numbers.
    u.shift(1e-3)
    ksp.setInitialGuessNonzero(ksp.getType() != "preonly")

    def step() -> None:
        mass.mult(u, b)
        ksp.solve(b, u)

    return step


def step_costs(n: int, rounds: int) -> None:
    case = Case(2, n)
    solvers = ["petsc", "mumps, minimum fill"]
    steps = {name: heat_step(case, name) for name in solvers}
    for name, method in {"L1": dolfrac.L1(STEPS), "BDF4": dolfrac.BDF(4, STEPS)}.items():
        steps[name] = dolfrac.Stepper(case.problem(), method, END).advance
    seconds: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(rounds + 3):
        for name, step in steps.items():
            seconds[name].append(timed(lambda step=step: [step() for _ in range(BATCH)])[0] / BATCH)
    cost = {name: float(np.median(values[3:])) for name, values in seconds.items()}
    print(f"{(n + 1) ** 2} unknowns:", ", ".join(f"{k} {1e3 * v:.2f} ms" for k, v in cost.items()))
    heat = min(cost[name] for name in solvers)
    verdict("  L1 step / heat step", cost["L1"] / heat, at_most=1.25)
    verdict("  BDF4 step / heat step", cost["BDF4"] / heat, at_most=2)


def grading(steps: int) -> None:
    problem, seconds = Case(2, 128).problem(), np.full(2, np.inf)
    for _ in range(3):
        for i, method in enumerate([dolfrac.L1(steps), dolfrac.L1(steps, grading=3)]):
            dolfrac.free_factors()
            seconds[i] = min(seconds[i], timed(lambda m=method: dolfrac.solve(problem, END, m))[0])
    print(f"{steps} L1 steps: uniform {seconds[0]:.2f} s, graded {seconds[1]:.2f} s")
    verdict("  graded / uniform", seconds[1] / seconds[0], at_most=3)


def growth() -> None:
    problem = Case(2, 128).problem()
    seconds, vectors = [], []
    for steps in (10_000, 100_000):
        seconds.append(timed(lambda n=steps: dolfrac.solve(problem, END, dolfrac.L1(n)))[0])
        methods = dolfrac.L1(steps), dolfrac.BDF(4, steps)
        vectors.append(
            [dolfrac.Stepper(problem, method, END).history_vectors for method in methods]
        )
        print(
            f"{steps} L1 steps: {seconds[-1]:.1f} s; history of L1 and BDF4: {vectors[-1]} vectors"
        )
    verdict("  growth of time", seconds[1] / seconds[0], at_most=12)
    verdict("  growth of history", max(np.divide(vectors[1], vectors[0])), at_most=1.4)
    verdict("  history vectors", max(vectors[1]), at_most=199)


if __name__ == "__main__":
    step_costs(128, 40)
    step_costs(512, 10)
    grading(500)
    grading(2000)
    growth()

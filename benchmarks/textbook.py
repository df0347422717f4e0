"""The L1 loop that users write by hand, and how much sooner dolfrac reaches its accuracy.

The loop is a fair one: uniform steps, one factorisation by the solver that is fastest for it, and
the history as one matrix-vector product in NumPy.
"""

import math

import numpy as np
from common import TIMES, Case, make_ksp, timed, verdict
from dolfinx import fem

import dolfrac
from dolfrac.verification import l2_error


def textbook(case: Case, steps: int, alpha: float = 0.5, end: float = TIMES[-1]) -> fem.Function:
    scale = (steps / end) ** alpha / math.gamma(2 - alpha)
    mass, u = case.matrix(case.mass), fem.Function(case.V)
    make_ksp(mass, "icc").solve(case.vector(), u.x.petsc_vec)
    ksp = make_ksp(
        case.matrix(fem.Constant(case.V.mesh, scale) * case.mass + case.stiffness), "petsc"
    )
    weights = np.diff(np.arange(steps + 1) ** (1 - alpha))[::-1].copy()
    increments, (known, b) = np.empty((steps, len(u.x.array))), mass.createVecs()
    for n in range(steps):
        previous = u.x.array.copy()
        known.array[:] = scale * (previous - weights[steps - 1 - n : steps - 1] @ increments[:n])
        mass.mult(known, b)
        ksp.solve(b, u.x.petsc_vec)
        increments[n] = u.x.array - previous
    return u


def main() -> None:
    case, end = Case(2, 128), TIMES[-1]
    exact = dolfrac.solve(case.problem(), end, dolfrac.Krylov(1e-12))(end)
    textbook(case, 2)
    slow, u = timed(lambda: textbook(case, 4000))
    error = l2_error(u, exact) / l2_error(exact)
    print(f"textbook, 4000 steps: {slow:.1f} s, relative error {error:.1e}")
    for rtol in (error, 1e-10):

        def ours(rtol: float = rtol) -> fem.Function:
            return dolfrac.solve(case.problem(), TIMES, dolfrac.Krylov(rtol))(end)

        fast = min(timed(ours)[0] for _ in range(5))
        reached = l2_error(ours(), exact) / l2_error(exact)
        print(f"dolfrac, rtol {rtol:.1e}: {fast:.3f} s, relative error {reached:.1e}")
        if rtol == error:
            verdict("  times sooner", slow / fast, at_least=300)


if __name__ == "__main__":
    main()

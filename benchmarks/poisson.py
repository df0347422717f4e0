"""`Problem` plus `solve` to 1e-10, against one Poisson solve with the fastest PETSc solver.

Both sides start from a mesh, a space, a condition and facet tags, with their forms in the JIT
cache. A time is the better of two, and each peak comes from a process of its own.
"""

import argparse
from typing import Any

import numpy as np
from common import TIMES, Case, child, make_ksp, peak_megabytes, serve_child, timed, verdict
from petsc4py import PETSc

import dolfrac

CELLS = {2: 1000, 3: 100}
TARGETS = {(2, 1): 2, (2, 2): 2.5, (3, 1): 2.5, (3, 2): 2.5}
HYPRE = ["hypre"] if PETSc.Sys.hasExternalPackage("hypre") else []
CANDIDATES = {
    2: ["gamg, quick set-up", "gamg, icc", "gamg, threshold", *HYPRE],
    3: ["gamg, quick set-up", "icc", *HYPRE],
}


def run(case: Case, name: str) -> None:
    if name == "dolfrac":
        solution = dolfrac.solve(case.problem(), TIMES)
        for t in TIMES:
            solution(t)
        return
    # dolfrac thins the matrix of its preconditioner, so the baseline may leave out its zeros.
    matrix, b = case.matrix(case.stiffness, zeros=False), case.vector()
    ksp, x = make_ksp(matrix, name), b.duplicate()
    ksp.solve(b, x)
    for owned in (ksp, matrix, b, x):
        owned.destroy()


def measure(dim: int, n: int, names: list[str], rounds: int) -> dict[str, Any]:
    small, case = Case(dim, 4), Case(dim, n)
    seconds = dict.fromkeys(names, float("inf"))
    for name in names:
        run(small, name)
    for name in names * rounds:
        dolfrac.free_factors()
        seconds[name] = min(seconds[name], timed(lambda name=name: run(case, name))[0])
    return {"seconds": seconds, "peak": peak_megabytes()}


def compare(dim: int, ranks: int) -> tuple[float, float]:
    """Print the figures, and return the seconds of dolfrac and of the baseline."""
    n = CELLS[dim]
    seconds = child(__file__, ranks, dim, n, ["dolfrac", *CANDIDATES[dim]], 2)["seconds"]
    best = min(CANDIDATES[dim], key=seconds.get)
    peaks = [child(__file__, ranks, dim, n, [name], 1)["peak"] for name in ("dolfrac", best)]
    print(f"{dim}D, {(n + 1) ** dim} unknowns, {ranks} ranks")
    print("  " + "; ".join(f"{name} {value:.2f} s" for name, value in seconds.items()))
    print(f"  dolfrac {peaks[0]:.0f} MB; {best} {peaks[1]:.0f} MB")
    target = TARGETS.get((dim, ranks), np.inf)
    verdict("  time ratio", seconds["dolfrac"] / seconds[best], at_most=target)
    verdict("  memory ratio", peaks[0] / peaks[1], at_most=2)
    return seconds["dolfrac"], seconds[best]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, nargs="+", default=[2, 3])
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    arguments = parser.parse_args()
    for dim in arguments.dim:
        times = {ranks: compare(dim, ranks) for ranks in arguments.ranks}
        if {1, 2} <= set(times):
            ours, theirs = np.divide(times[1], times[2])
            print(f"{dim}D, speed-up on 2 ranks: dolfrac {ours:.2f}, Poisson {theirs:.2f}")
            verdict("  share of Poisson's", ours / theirs, at_least=0.9 if dim == 3 else 0)


if __name__ == "__main__":
    serve_child(measure)
    main()

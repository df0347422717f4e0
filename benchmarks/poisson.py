"""`Problem` plus `solve` to 1e-10, against one Poisson solve with the fastest PETSc solver.

Both sides start from a mesh, a space, a condition and facet tags, with their forms in the JIT
cache. A 2D time is the better of two, and each peak comes from a process of its own.
"""

import argparse
from typing import Any

from common import TIMES, Case, child, make_ksp, peak_megabytes, serve_child, timed, verdict

import dolfrac

SIZES = {2: (316, 1000), 3: (48, 100)}
CANDIDATES = {
    2: [
        "gamg",
        "gamg, one sweep",
        "gamg, icc",
        "gamg, two levels",
        "mumps, minimum fill, low rank",
    ],
    3: ["gamg", "gamg, one sweep", "gamg, icc", "icc"],
}


def run(case: Case, name: str) -> None:
    if name == "dolfrac":
        solution = dolfrac.solve(case.problem(), TIMES)
        for t in TIMES:
            solution(t)
        return
    matrix, b = case.matrix(case.stiffness), case.vector()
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
        seconds[name] = min(seconds[name], timed(lambda name=name: run(case, name))[0])
    return {"seconds": seconds, "peak": peak_megabytes()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, nargs="+", default=[2, 3])
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    arguments = parser.parse_args()
    for dim in arguments.dim:
        for ranks in arguments.ranks:
            ours = []
            for n in SIZES[dim]:
                names, rounds = ["dolfrac", *CANDIDATES[dim]], 2 if dim == 2 else 1
                seconds = child(__file__, ranks, dim, n, names, rounds)["seconds"]
                best = min(CANDIDATES[dim], key=seconds.get)
                peaks = [
                    child(__file__, ranks, dim, n, [name], 1)["peak"] for name in ("dolfrac", best)
                ]
                ours.append(seconds["dolfrac"])
                print(
                    f"{dim}D, {(n + 1) ** dim} unknowns, {ranks} ranks",
                    f"  dolfrac: {ours[-1]:.2f} s, {peaks[0]:.0f} MB",
                    f"  Poisson ({best}): {seconds[best]:.2f} s, {peaks[1]:.0f} MB",
                    f"  Poisson (gamg): {seconds['gamg']:.2f} s",
                    sep="\n",
                    flush=True,
                )
            verdict("  time ratio", ours[-1] / seconds[best], at_most={2: 2, 3: 15}[dim])
            verdict("  memory ratio", peaks[0] / peaks[1], at_most=2)
            print(f"  growth of dolfrac's time: {ours[1] / ours[0]:.1f}")


if __name__ == "__main__":
    serve_child(measure)
    main()

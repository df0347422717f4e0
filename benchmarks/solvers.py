"""Set-up and solve times of PETSc's solvers for K + 10 M, on which the automatic choice rests."""

from common import COMM, Case, make_ksp, timed

PLANE = [
    "petsc",
    "mumps",
    "mumps, minimum fill",
    "mumps, minimum fill, low rank",
    "gamg, threshold",
]
SPACE = ["mumps", "mumps, low rank", "gamg, icc"]
CASES = [
    (2, 128, PLANE),
    (2, 512, PLANE),
    (3, 16, ["petsc", *SPACE]),
    (3, 32, SPACE),
    (3, 48, SPACE),
]


def main() -> None:
    for dim, n, names in CASES:
        case = Case(dim, n)
        matrix, b, x = case.matrix(case.stiffness + 10 * case.mass), case.vector(), case.vector()
        for name in names if COMM.size == 1 else [name for name in names if name != "petsc"]:
            setup, ksp = timed(lambda matrix=matrix, name=name: make_ksp(matrix, name))
            solve = min(timed(lambda k=ksp, b=b, x=x: k.solve(b, x))[0] for _ in range(3))
            ksp.destroy()
            if COMM.rank == 0:
                print(
                    f"{dim}D, {b.size} unknowns, {name}: {setup:.3f} s, then {solve:.4f} s",
                    flush=True,
                )


if __name__ == "__main__":
    main()

"""How Krylov's time grows with the number of source terms, each with its own g and point."""

import numpy as np
from common import COMM, timed, verdict
from dolfinx import fem, mesh

import dolfrac


def solve(V: fem.FunctionSpace, terms: int) -> dolfrac.Solution:
    rng = np.random.default_rng(0)
    source = [
        (lambda t, w=w: np.sin(w * (t + 1)), dolfrac.PointDelta([rng.uniform(0.1, 0.9, 2)]))
        for w in rng.uniform(1, 30, terms)
    ]
    problem = dolfrac.Problem(V, 0.5, bcs=[dolfrac.zero_dirichlet(V)], source=source)
    return dolfrac.solve(problem, [0.01, 0.1, 1])


def main() -> None:
    for cells in (32, 128):
        V = fem.functionspace(mesh.create_unit_square(COMM, cells, cells), ("Lagrange", 1))
        few = min(timed(lambda V=V: solve(V, 20))[0] for _ in range(3))
        many, solution = timed(lambda V=V: solve(V, 200))
        print(f"{(cells + 1) ** 2} unknowns: 20 terms {few:.2f} s, 200 terms {many:.1f} s")
        verdict(f"  growth, to {solution.solves} solves", many / few, at_most=15)


if __name__ == "__main__":
    main()

"""Equations with (-Δ)ˢ, against the same with -Δ."""

import functools

import ufl
from common import COMM, TIMES, timed, verdict
from dolfinx import fem, mesh

import dolfrac
from dolfrac import Dt, Power


def square(cells: int) -> fem.FunctionSpace:
    return fem.functionspace(mesh.create_unit_square(COMM, cells, cells), ("Lagrange", 1))


def equation(s: float, kappa: float, cubic: bool, u: fem.Function, v: ufl.Argument) -> ufl.Form:
    diffusion = Power(u, s) * v if s < 1 else ufl.inner(ufl.grad(u), ufl.grad(v))
    return ((Dt(u, 0.5) + (u**3 - u if cubic else 0)) * v + kappa * diffusion) * ufl.dx


def solved(problem: dolfrac.Problem, *arguments: object) -> tuple[float, dolfrac.Solution]:
    return timed(lambda: dolfrac.solve(problem, *arguments))


def main() -> None:
    for cells in 64, 256:
        V = square(cells)
        data = {"bcs": [dolfrac.zero_dirichlet(V)], "initial": dolfrac.PointDelta([[0.3, 0.4]])}
        (seconds, usual), *others = (
            solved(
                dolfrac.Problem(V, equation=functools.partial(equation, s, 1, False), **data), TIMES
            )
            for s in (1, 0.75, 0.5, 0.25)
        )
        for s, (own, solution) in zip((0.75, 0.5, 0.25), others, strict=True):
            work = f"{solution.factorisations} factorisation, {own / seconds:.1f} times the time"
            title = f"{cells}² cells, s = {s}, {work}: {solution.solves} solves over {usual.solves}"
            verdict(title, solution.solves / usual.solves, at_most=6)
    V = square(64)
    x = ufl.SpatialCoordinate(V.mesh)
    for s in 1, 0.6:
        cubic = functools.partial(equation, s, 0.01, True)
        problem = dolfrac.Problem(V, equation=cubic, bcs=[], initial=ufl.cos(7 * x[0] * x[1]) / 2)
        seconds, solution = solved(problem, 2, dolfrac.Adaptive(1e-4))
        work = f"{solution.solves} solves, {solution.factorisations} factorisations"
        print(f"Allen-Cahn on 64² cells, s = {s}: {seconds:.1f} s, {work}", flush=True)


if __name__ == "__main__":
    main()

"""Gradients through time steps, and the fit of demos/potential.py, in forward solves.

If dolfinx-adjoint is installed, the value and the gradient at order 1 are compared with its own.
"""

import functools
import importlib.util
import sys
from pathlib import Path

import numpy as np
import ufl
from common import COMM, timed, verdict
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfrac
from dolfrac import BDF, L1, Adaptive, Dt

sys.path.append(str(Path(__file__).parents[1] / "demos"))
import potential

SENSORS = np.random.default_rng(0).random((100, 2))


def square(cells: int) -> fem.FunctionSpace:
    return fem.functionspace(mesh.create_unit_square(COMM, cells, cells), ("Lagrange", 1))


def semilinear(q: fem.Function, alpha: object, power: int = 3) -> dolfrac.Problem:
    def equation(u: fem.Function, v: ufl.Argument) -> ufl.Form:
        reaction = q * u + (u**power if power > 1 else u)
        return ((Dt(u, alpha) + reaction) * v + inner(grad(u), grad(v))) * dx

    return dolfrac.Problem(q.function_space, equation=equation, bcs=[], initial=1, source=5)


def gradients(cells: int, report: bool = True) -> None:
    V = square(cells)
    q, alpha = fem.Function(V), fem.Constant(V.mesh, 0.6)
    q.interpolate(potential.two_spots)
    times, weights = np.linspace(0.1, 1, 10), np.ones((10, len(SENSORS)))
    for name, power in ("cubic", 3), ("linear", 1):
        problem = semilinear(q, alpha, power)
        for method in BDF(2, 50), L1(100, 2), Adaptive(1e-4):
            forward, solution = timed(functools.partial(dolfrac.solve, problem, times, method))
            seconds, _ = timed(
                functools.partial(solution.gradient, [q, alpha], SENSORS, times, weights)
            )
            if report:
                title = f"{name}, {method}: a gradient, in solves of {forward:.2f} s"
                verdict(title, seconds / forward, at_most=2)


def fitted(cells: int) -> tuple[float, int]:
    """The time of the demo's fit in forward solves, and its iterations."""
    problem, q, field, sigma = potential.experiment(cells)
    method, end = potential.METHOD, potential.END
    forward = min(timed(lambda: dolfrac.solve(problem, end, method))[0] for _ in range(3))
    q.x.array[:] = 1
    seconds, result = timed(
        lambda: dolfrac.fit(problem, [q], None, [end], [field], sigma=sigma, method=method)
    )
    print(f"{(cells + 1) ** 2} unknowns: {seconds:.1f} s, {result.iterations} iterations")
    return seconds / forward, result.iterations


def by_dolfinx_adjoint(V: fem.FunctionSpace, steps: int) -> tuple[float, np.ndarray]:
    """∫ u(1)² dx after backward Euler steps, and its gradient by q."""
    import dolfinx_adjoint as adjoint
    import pyadjoint

    pyadjoint.get_working_tape().clear_tape()
    q, u, before = (adjoint.Function(V) for _ in range(3))
    q.interpolate(potential.two_spots)
    u.x.array[:] = before.x.array[:] = 1
    v = ufl.TestFunction(V)
    F = ((steps * (u - before) + q * u + u**3 - 5) * v + inner(grad(u), grad(v))) * dx
    direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
    newton = {"snes_rtol": 1e-11, "snes_linesearch_type": "basic"}
    problem = adjoint.NonlinearProblem(
        F, u, petsc_options=direct | newton, adjoint_petsc_options=direct
    )
    for _ in range(steps):
        problem.solve()
        adjoint.assign(u, before)
    value = adjoint.assemble_scalar(u**2 * dx)
    gradient = pyadjoint.ReducedFunctional(value, pyadjoint.Control(q)).derivative()
    return float(value), gradient.x.array.copy()


def by_dolfrac(V: fem.FunctionSpace, steps: int) -> tuple[float, np.ndarray]:
    q, sensors = fem.Function(V), [lambda u: u**2 * dx]
    q.interpolate(potential.two_spots)
    solution = dolfrac.solve(semilinear(q, 1), 1, BDF(1, steps))
    [gradient] = solution.gradient([q], sensors, [1], [[1]])
    return solution.sample(sensors).item(), gradient.x.array


def beside_dolfinx_adjoint(cells: int = 99, steps: int = 50) -> None:
    results = []
    for run in by_dolfrac, by_dolfinx_adjoint:
        run(square(4), 2)
        seconds, found = timed(functools.partial(run, square(cells), steps))
        print(f"{run.__name__}: {seconds:.2f} s")
        results.append(found)
    (value, gradient), (other_value, other) = results
    verdict("relative difference of the values", abs(value / other_value - 1), at_most=1e-7)
    distance = np.abs(gradient - other).max() / np.abs(other).max()
    verdict("relative difference of the gradients", distance, at_most=1e-7)


if __name__ == "__main__":
    gradients(4, report=False)
    gradients(99)
    fitted(6)
    (_, coarse), _, (solves, fine) = map(fitted, (24, 49, 99))
    verdict("the fit of a potential, in forward solves", solves, at_most=150)
    verdict("its iterations, over those on 1/16 of the unknowns", fine / coarse, at_most=1.5)
    if importlib.util.find_spec("dolfinx_adjoint"):
        beside_dolfinx_adjoint()

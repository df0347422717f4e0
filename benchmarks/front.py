"""`Adaptive` at a melting front, beside the BDF2 run that has the same error."""

import numpy as np
import ufl
from common import COMM, timed, verdict
from dolfinx import fem, mesh

import dolfrac
from dolfrac import BDF, Adaptive, Dt

CELLS, END, STEPS, REFERENCE_STEPS = 100, 0.3, 400, 12_000


def melting(width: float) -> dolfrac.Problem:
    """A wall at 1 melts a solid at -0.3. The latent heat 2 is spread over a ramp of this width."""
    V = fem.functionspace(mesh.create_unit_interval(COMM, CELLS), ("Lagrange", 1))
    ramp = fem.Constant(V.mesh, width)

    def equation(u: fem.Function, v: ufl.Argument) -> ufl.Form:
        enthalpy = u + 2 * ufl.min_value(ufl.max_value(u / ramp, 0), 1)
        return (Dt(enthalpy) * v + u.dx(0) * v.dx(0)) * ufl.dx(degree=2)

    wall = dolfrac.dirichlet(V, 1, mesh.locate_entities_boundary(V.mesh, 0, lambda x: x[0] < 0.5))
    data = {"initial": -0.3, "mass": "lumped", "projection": "interpolate"}
    return dolfrac.Problem(V, equation=equation, bcs=[wall], **data)


def compare(width: float) -> None:
    problem, nodes = melting(width), np.linspace(0, 1, CELLS + 1)[:, None]
    exact = dolfrac.solve(problem, END, BDF(2, REFERENCE_STEPS)).sample(nodes)

    def run(method: BDF | Adaptive) -> tuple[float, float]:
        seconds, solution = timed(lambda: dolfrac.solve(problem, END, method))
        error = np.linalg.norm(solution.sample(nodes) - exact) / np.linalg.norm(exact)
        print(f"  {method}: {seconds:.2f} s, {solution.solves} solves, error {error:.1e}")
        return seconds, float(error)

    fixed_seconds, fixed_error = run(BDF(2, STEPS))
    runs = [run(Adaptive(rtol)) for rtol in (1e-3, 3e-4, 1e-4, 3e-5)]
    # Errors at a front scatter, so the time for BDF2's error comes from a line through all runs.
    log_seconds, log_errors = np.log(runs).T
    seconds = np.exp(np.polyval(np.polyfit(log_errors, log_seconds, 1), np.log(fixed_error)))
    verdict(f"ramp {width}, Adaptive over BDF2 at one error", seconds / fixed_seconds, at_most=4)


if __name__ == "__main__":
    compare(0.02)
    compare(0.1)

"""Recover the potential q(x) in ∂ₜᵅu - Δu + q u + u³ = f, from a noisy field at the end.

The weight of the regularisation follows from the size of the noise.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfrac

ALPHA, END, NOISE, METHOD = 0.6, 1.0, 1e-3, dolfrac.BDF(2, 20)


def two_spots(x: np.ndarray) -> np.ndarray:
    first = 6 * np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.35) ** 2) / 0.04)
    return 1 + first + 4 * np.exp(-((x[0] - 0.7) ** 2 + (x[1] - 0.7) ** 2) / 0.03)


def norm(f: ufl.core.expr.Expr) -> float:
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(f**2 * dx))) ** 0.5


def experiment(cells: int) -> tuple[dolfrac.Problem, fem.Function, fem.Function, float]:
    """The problem with its true potential, a noisy field at the end, and the size of the noise."""
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))
    q, noise = fem.Function(V), fem.Function(V)
    q.interpolate(two_spots)

    def equation(u: fem.Function, v: ufl.Argument) -> ufl.Form:
        return ((dolfrac.Dt(u, ALPHA) + q * u + u**3) * v + inner(grad(u), grad(v))) * dx

    problem = dolfrac.Problem(V, equation=equation, bcs=[], initial=1, source=5)
    # The data take four times the steps of the model, so the fit cannot profit from their error.
    field = dolfrac.solve(problem, END, dolfrac.BDF(2, 80))(END)
    noise.x.array[:] = np.random.default_rng(V.mesh.comm.rank).normal(0, NOISE, len(q.x.array))
    noise.x.scatter_forward()
    field.x.array[:] += noise.x.array
    return problem, q, field, norm(noise)


def main(cells: int = 99) -> float:
    problem, q, field, sigma = experiment(cells)
    truth = q.copy()
    q.x.array[:] = 1
    result = dolfrac.fit(problem, {"q": q}, None, [END], [field], sigma=sigma, method=METHOD)
    error = norm(q - truth) / norm(truth)
    if MPI.COMM_WORLD.rank == 0:
        print(result, f"The potential has an error of {error:.1%}.", sep="\n\n")
    return error


if __name__ == "__main__":
    main()

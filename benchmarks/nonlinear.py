"""A nonlinear BDF2 step, against a backward Euler step of a tuned DOLFINx script.

Both solve a Fisher front, and whole runs are timed, with their Jacobians and factorisations. The
script keeps its factors for as long as they do well, and iterates to an update of 1e-10.
"""

import math

from mpi4py import MPI

import numpy as np
import ufl
from common import make_ksp, timed, verdict
from dolfinx import fem, mesh
from dolfinx.fem import petsc

import dolfrac

DIFFUSIVITY, END, STEPS, UPDATE = 0.001, 5.0, 1000, 1e-10


def fisher(u: fem.Function, v: ufl.Argument) -> ufl.Form:
    return (DIFFUSIVITY * ufl.inner(ufl.grad(u), ufl.grad(v)) - u * (1 - u) * v) * ufl.dx


def front(x: np.ndarray) -> np.ndarray:
    return np.exp(-((x[0] / 0.2) ** 2))


class Script:
    """It starts each step from a polynomial through the last ones. Degree 0 is the usual start."""

    def __init__(self, V: fem.FunctionSpace, degree: int) -> None:
        self.u, self.old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        F = (self.u - self.old) * (STEPS / END) * v * ufl.dx + fisher(self.u, v)
        self.residual, self.jacobian = fem.form(F), fem.form(ufl.derivative(F, self.u))
        self.matrix = petsc.create_matrix(self.jacobian)
        self.weights = np.array(
            [(-1) ** j * math.comb(degree + 1, j + 1) for j in range(degree + 1)]
        )

    def factorise(self) -> object:
        """PETSc's own factors of the present Jacobian."""
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self.jacobian)
        self.matrix.assemble()
        return make_ksp(self.matrix, "petsc")

    def run(self, most_iterations: int) -> None:
        """All steps. One that takes more iterations gets new factors for the next."""
        self.u.interpolate(front)
        u, old, (update, b) = self.u.x.array, self.old.x.array, self.matrix.createVecs()
        load, change = b.array, update.array
        past, ksp = [u.copy()] * len(self.weights), self.factorise()
        for _ in range(STEPS):
            old[:] = u
            if len(past) > 1:
                past = [u.copy(), *past[:-1]]
                u[:] = np.dot(self.weights, past)
            iterations, converged = 0, False
            while not converged:
                load[:] = 0
                fem.assemble_vector(load, self.residual)
                ksp.solve(b, update)
                u -= change
                iterations, converged = iterations + 1, change @ change <= UPDATE**2 * (u @ u)
            if iterations > most_iterations:
                ksp = self.factorise()


def compare(domain: mesh.Mesh, rounds: int, target: float) -> None:
    V = fem.functionspace(domain, ("Lagrange", 1))
    problem = dolfrac.Problem(V, 0.5, bcs=[], operator=fisher, initial=front)
    plain, predicting = Script(V, 0), Script(V, 4)
    runs = {
        "BDF2": lambda: dolfrac.solve(problem, END, dolfrac.BDF(2, STEPS)),
        "script": lambda: plain.run(4),
        "script with extrapolation": lambda: predicting.run(4),
    }
    seconds = np.min([[timed(run)[0] for run in runs.values()] for _ in range(rounds)], axis=0)
    costs = (f"{name} {1e3 * s / STEPS:.3g} ms" for name, s in zip(runs, seconds, strict=True))
    print(f"{V.dofmap.index_map.size_global} unknowns:", ", ".join(costs))
    verdict("  BDF2 step / script's step", seconds[0] / seconds[1], at_most=target)
    verdict("  the same, if the script extrapolates", seconds[0] / seconds[2], at_most=target)


if __name__ == "__main__":
    compare(mesh.create_unit_interval(MPI.COMM_WORLD, 50), 7, 1.2)
    compare(mesh.create_unit_square(MPI.COMM_WORLD, 128, 128), 2, 1)

"""A release that spreads by long jumps and long waits: ∂ₜᵅu + (-Δ)ˢu = 0 in a square.

The readings of three sensors tell the exponent from the order. They come from the sine series of
the solution, with noise.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfrac
from dolfrac import Dt, Power

EXPONENT, ORDER, RELEASE = 0.7, 0.8, np.array([0.25, 0.5])
SENSORS, TIMES, NOISE = (
    np.array([[0.5, 0.5], [0.75, 0.5], [0.75, 0.25]]),
    np.geomspace(0.01, 1, 12),
    2e-3,
)


def series(t: float, terms: int = 150) -> np.ndarray:
    """The readings at one time. The last terms fade out, since those of a δ fall slowly."""
    k = np.pi * np.arange(1, terms)
    eigenvalues = np.add.outer(k**2, k**2) ** EXPONENT
    responses = dolfrac.mittag_leffler(-eigenvalues * t**ORDER, ORDER)
    fading = np.exp(-36 * (k / k[-1]) ** 8)
    along, across = (fading * np.sin(k * RELEASE[i]) * np.sin(k * SENSORS[:, [i]]) for i in (0, 1))
    return 4 * np.sum(along @ responses * across, axis=1)


def main(folder: str = "results", cells: int = 48) -> dolfrac.Fit:
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))
    s, alpha = fem.Constant(V.mesh, 0.9), fem.Constant(V.mesh, 0.5)

    def equation(u: fem.Function, v: ufl.Argument) -> ufl.Form:
        return (Dt(u, alpha) + Power(u, s)) * v * ufl.dx

    bcs, release = [dolfrac.zero_dirichlet(V)], dolfrac.PointDelta([RELEASE])
    problem = dolfrac.Problem(V, equation=equation, bcs=bcs, initial=release)
    data = [series(t) for t in TIMES] + np.random.default_rng(0).normal(0, NOISE, (len(TIMES), 3))
    options = {"sigma": NOISE, "method": dolfrac.Krylov(1e-6), "check_mesh": False}
    result = dolfrac.fit(problem, {"s": s, "alpha": alpha}, SENSORS, TIMES, data, **options)
    dolfrac.plot(result.solution, f"{folder}/levy.png", times=[0.01, 0.1, 1], log=True)
    if MPI.COMM_WORLD.rank == 0:
        print(result, f"The truth is {EXPONENT} and {ORDER}.", sep="\n\n")
    return result


if __name__ == "__main__":
    main()

"""Optimal control of ∂ₜᵅu - Δu + u³ = f + g, by a source g(x, t) between 0 and 2.

It minimises ∫∫ (u - target)² + β g² over space and time. The solution is manufactured. With the
shape s = sin πx sin πy, take the state u = t s and the adjoint p = -4β (1 - t) s. The best source
is then -p/β, cut off at its bounds. f and the target are what makes both equations hold.
"""

import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfrac

ALPHA, BETA, MOST = 0.7, 1e-3, 2.0


def main(cells: int = 24, steps: int = 40) -> float:
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))
    x, t = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0)
    s, gamma = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]), math.gamma(2 - ALPHA)
    state, best = t * s, ufl.min_value(4 * (1 - t) * s, MOST)
    f = t ** (1 - ALPHA) / gamma * s + 2 * np.pi**2 * state + state**3 - best
    backward = (1 - t) ** (1 - ALPHA) / gamma + (2 * np.pi**2 + 3 * state**2) * (1 - t)
    target = state + 4 * BETA * backward * s

    knots, times = np.linspace(0, 1, 11), np.linspace(0, 1, steps + 1)[1:]
    g = dolfrac.PiecewiseLinear(knots, [fem.Function(V) for _ in knots])

    def equation(u: fem.Function, v: ufl.Argument) -> ufl.Form:
        return ((dolfrac.Dt(u, ALPHA) + u**3) * v + inner(grad(u), grad(v))) * dx

    bcs = [dolfrac.zero_dirichlet(V)]
    problem = dolfrac.Problem(V, equation=equation, bcs=bcs, source=[f, g(t)], time=t)
    # With σ² = 1/Δt, the sum over the times is the integral.
    options = {"weight": BETA, "regularisation": "L2", "method": dolfrac.BDF(2, steps)}
    result = dolfrac.fit(
        problem, {"g": g}, None, times, target, sigma=steps**0.5, bounds=[(0, MOST)], **options
    )

    forms, squares = [fem.form(e**2 * dx(degree=4)) for e in (g(t) - best, best)], np.zeros(2)
    for t.value in times:
        squares += [V.mesh.comm.allreduce(fem.assemble_scalar(form)) for form in forms]
    error = float(np.sqrt(squares[0] / squares[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(result, f"The source is within {error:.1%} of the best one.", sep="\n\n")
    return error


if __name__ == "__main__":
    main()

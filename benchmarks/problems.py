"""Problems that use only the names of every release, so that revisions can be compared."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfrac

COMM = MPI.COMM_WORLD
VISCOSITY, DIFFUSIVITY, ORDER, END = 0.01, 0.0009, 0.6, 5.0


def square(cells: int = 64, shape: tuple[int] | None = None) -> fem.FunctionSpace:
    return fem.functionspace(mesh.create_unit_square(COMM, cells, cells), ("Lagrange", 1, shape))


def fields(domain: mesh.Mesh, count: int) -> fem.FunctionSpace:
    linear = basix.ufl.element("Lagrange", domain.basix_cell(), 1)
    return fem.functionspace(domain, basix.ufl.mixed_element([linear] * count))


def pulse(V: fem.FunctionSpace) -> Any:
    x, y = ufl.SpatialCoordinate(V.mesh)
    bump = ufl.exp(-100 * ((x - 0.4) ** 2 + (y - 0.55) ** 2))
    return ufl.sin(np.pi * x) * ufl.sin(np.pi * y) * bump


def phases(V: fem.FunctionSpace) -> Any:
    x, y = ufl.SpatialCoordinate(V.mesh)
    ripple = ufl.sin(3 * np.pi * x) * ufl.cos(2 * np.pi * y) + 0.3 * x
    return 0.4 * ufl.sin(np.pi * x) * ufl.sin(np.pi * y) * ripple


def wave(V: fem.FunctionSpace) -> dolfrac.Problem:
    """u_tt - Δu - 0.01 ∂ₜ^0.5 Δu = 0, for t up to 1."""

    def equation(u: Any, v: Any) -> ufl.Form:
        stress = grad(u + VISCOSITY * dolfrac.Dt(u, 0.5))
        return (dolfrac.Dt(u, 2) * v + inner(stress, grad(v))) * dx

    return dolfrac.Problem(V, equation=equation, bcs=[dolfrac.zero_dirichlet(V)], initial=pulse(V))


def allen_cahn(V: fem.FunctionSpace) -> dolfrac.Problem:
    """∂ₜ^0.6 u - 0.0009 Δu + u³ - u = 0, for t up to 5."""

    def operator(u: Any, v: Any) -> ufl.Form:
        return (DIFFUSIVITY * inner(grad(u), grad(v)) + (u**3 - u) * v) * dx

    bcs = [dolfrac.zero_dirichlet(V)]
    return dolfrac.Problem(V, ORDER, bcs=bcs, operator=operator, initial=phases(V))


def decay_chain() -> dolfrac.Problem:
    """Three advected species of different orders, on 80 cells."""
    V = fields(mesh.create_unit_interval(COMM, 80), 3)

    def equation(u: Any, v: Any) -> ufl.Form:
        transport = sum(
            (dolfrac.Dt(u[i], order) + u[i].dx(0)) * v[i] + 0.01 * u[i].dx(0) * v[i].dx(0)
            for i, order in enumerate((0.5, 0.8, 0.95))
        )
        return (transport + u[0] * (v[0] - v[1]) + 2 * u[1] * (v[1] - v[2])) * dx

    initial = dolfrac.PointDelta([[0.2]], [1, 0, 0])
    return dolfrac.Problem(V, equation=equation, bcs=[dolfrac.zero_dirichlet(V)], initial=initial)


def exchange() -> dolfrac.Problem:
    """Two species of different orders that turn into each other, on 4,232 unknowns."""
    V = fields(square(45).mesh, 2)

    def equation(u: Any, v: Any) -> ufl.Form:
        rates = dolfrac.Dt(u[0], 0.4) * v[0] + dolfrac.Dt(u[1], 0.9) * v[1]
        return (rates + inner(grad(u), grad(v)) + (u[0] - 2 * u[1]) * (v[0] - v[1])) * dx

    initial = dolfrac.PointDelta([[0.3, 0.4]], [1, 0])
    return dolfrac.Problem(V, equation=equation, bcs=[dolfrac.zero_dirichlet(V)], initial=initial)


def gray_scott(V: fem.FunctionSpace) -> dolfrac.Problem:
    """On a mixed space or on a vector field."""
    x = ufl.SpatialCoordinate(V.mesh)
    seed = ufl.exp(-50 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)) / 2

    def operator(u: Any, v: Any) -> ufl.Form:
        reaction = u[0] * u[1] ** 2 * (v[0] - v[1]) + 0.04 * (u[0] - 1) * v[0] + 0.1 * u[1] * v[1]
        return (0.002 * inner(grad(u), grad(v)) + reaction) * dx

    return dolfrac.Problem(
        V, 0.6, bcs=[], operator=operator, initial=ufl.as_vector([1 - seed, seed])
    )


def release(V: fem.FunctionSpace) -> dolfrac.Problem:
    initial = dolfrac.PointDelta([[0.3, 0.4, 0.45][: V.mesh.geometry.dim]])
    return dolfrac.Problem(V, 0.5, bcs=[dolfrac.zero_dirichlet(V)], initial=initial)


def monte_carlo() -> Callable[[], Any]:
    """A hundred solves on 61 unknowns, each for another diffusivity, and their readings."""
    V = fem.functionspace(mesh.create_unit_interval(COMM, 60), ("Lagrange", 1))
    kappa, times = fem.Constant(V.mesh, 1.0), np.geomspace(0.01, 1, 10)
    problem = dolfrac.Problem(
        V,
        0.6,
        bcs=[dolfrac.zero_dirichlet(V)],
        operator=lambda u, v: kappa * inner(grad(u), grad(v)) * dx,
        initial=dolfrac.PointDelta([[0.3]]),
    )

    def loop() -> Any:
        for value in np.linspace(0.5, 2, 100):
            kappa.value = value
            solution = dolfrac.solve(problem, times)
            solution.sample([[0.6]])
        return solution

    return loop


def cases() -> dict[str, Callable[[], Any]]:
    """Each call builds its problem and solves it."""
    V, small, large = square(), square(16), square(256)
    cube = fem.functionspace(mesh.create_unit_cube(COMM, 24, 24, 24), ("Lagrange", 1))
    mixed, vector = fields(square(32).mesh, 2), square(32, (2,))
    solve, times = dolfrac.solve, [0.001, 0.01, 0.1]
    return {
        "wave": lambda: solve(wave(V), 1),
        "wave, 1e-3": lambda: solve(wave(V), 1, dolfrac.Krylov(1e-3)),
        **{
            f"Allen-Cahn, {rtol:.0e}": lambda r=rtol: solve(allen_cahn(V), END, dolfrac.Adaptive(r))
            for rtol in (1e-3, 1e-5, 1e-7)
        },
        "Allen-Cahn, BDF2": lambda: solve(allen_cahn(V), END, dolfrac.BDF(2, 200)),
        "decay chain": lambda: solve(decay_chain(), [0.001, 10]),
        "exchange": lambda: solve(exchange(), times),
        "nonlinear, mixed": lambda: solve(gray_scott(mixed), 10, dolfrac.BDF(2, 200)),
        "nonlinear, vector": lambda: solve(gray_scott(vector), 10, dolfrac.BDF(2, 200)),
        "small, Krylov": lambda: solve(release(small), times),
        "small, L1": lambda: solve(release(small), 0.1, dolfrac.L1(100)),
        "small, Adaptive": lambda: solve(release(small), times, dolfrac.Adaptive()),
        "Monte Carlo": monte_carlo(),
        "large, Krylov": lambda: solve(release(large), times),
        "cube, Krylov": lambda: solve(release(cube), times),
    }

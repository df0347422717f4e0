"""The linear solves of Krylov for several equations, against a basis that knows its true error."""

from mpi4py import MPI

import basix.ufl
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfrac
from dolfrac import Dt


def laplace(u: ufl.Coefficient, v: ufl.Argument) -> ufl.Form:
    return inner(grad(u), grad(v)) * dx


def species(u: fem.Function, v: ufl.Argument) -> ufl.Form:
    rates = Dt(u[0], 0.4) * v[0] + Dt(u[1], 0.9) * v[1]
    return (rates + 5 * (u[0] - u[1]) * (v[0] - v[1])) * dx + laplace(u, v)


def main() -> None:
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 46, 46)
    linear, x = basix.ufl.element("Lagrange", "triangle", 1), ufl.SpatialCoordinate(domain)[0]
    V, W = (fem.functionspace(domain, e) for e in (linear, basix.ufl.mixed_element([linear] * 2)))
    # The numbers are those of a prototype that stopped on the true error.
    cases = [
        ("order 0.5", {"alpha": 0.5}, (5, 8)),
        (
            "viscous",
            {"equation": lambda u, v: Dt(u) * v * dx + laplace(u + Dt(u, 0.5) / 10, v)},
            (9, 15),
        ),
        ("smooth order", {"alpha": 0.3 + 0.5 * x}, (13, 29)),
        ("two materials", {"alpha": ufl.conditional(x < 0.5, 0.3, 0.8)}, (16, 41)),
        ("two species", {"equation": species}, (17, 44)),
        ("order 1.5", {"alpha": 1.5}, (30, 43)),
    ]
    for name, arguments, fewest in cases:
        space, weights = (W, [1, 0]) if name == "two species" else (V, 1)
        initial, bcs = dolfrac.PointDelta([[0.3, 0.4]], weights), [dolfrac.zero_dirichlet(space)]
        problem = dolfrac.Problem(space, bcs=bcs, initial=initial, **arguments)
        for rtol, least in zip((1e-6, 1e-10), fewest, strict=True):
            solves = dolfrac.solve(problem, [0.01, 0.1], dolfrac.Krylov(rtol)).solves
            if domain.comm.rank == 0:
                print(f"{name}, rtol {rtol:g}: {solves} solves, {solves / least:.2f} (target 1.5)")


if __name__ == "__main__":
    main()

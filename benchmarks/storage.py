"""Dt(u + u³) beside the same equation with the storage as a second field."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from common import COMM, timed, verdict
from dolfinx import fem, mesh

import dolfrac
from dolfrac import Dt

METHODS = {"Adaptive": dolfrac.Adaptive(), "L1": dolfrac.L1(200), "BDF2": dolfrac.BDF(2, 200)}
# Short runs are noisy, so each pair is repeated in turn for about this many seconds.
PATIENCE = 6.0


def problems(domain: mesh.Mesh) -> list[dolfrac.Problem]:
    """With one field, and with two."""
    element = basix.ufl.element("Lagrange", domain.basix_cell(), 1)
    V, W = (fem.functionspace(domain, e) for e in (element, basix.ufl.mixed_element([element] * 2)))
    start = 1 + ufl.cos(np.pi * ufl.SpatialCoordinate(domain)[0])

    def one_field(u: fem.Function, v: ufl.Argument) -> ufl.Form:
        return (Dt(u + u**3, 0.6) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx

    def two_fields(w: fem.Function, r: ufl.Argument) -> ufl.Form:
        (u, theta), (v, q) = ufl.split(w), ufl.split(r)
        diffusion = ufl.inner(ufl.grad(u), ufl.grad(v))
        return (Dt(theta, 0.6) * v + diffusion + (theta - u - u**3) * q) * ufl.dx

    both = ufl.as_vector([start, start + start**3])
    return [
        dolfrac.Problem(V, equation=one_field, bcs=[], initial=start),
        dolfrac.Problem(W, equation=two_fields, bcs=[], initial=both),
    ]


def seconds(pair: list[dolfrac.Problem], method: Any) -> np.ndarray:
    """The least for each problem."""
    runs: list[list[float]] = []
    while np.sum(runs) < PATIENCE:
        runs.append([timed(lambda p=p: dolfrac.solve(p, 1, method))[0] for p in pair])
    return np.min(runs, axis=0)


def main() -> None:
    domains = {
        "101 nodes in 1D": mesh.create_unit_interval(COMM, 100),
        "4,225 nodes in 2D": mesh.create_unit_square(COMM, 64, 64),
    }
    for size, domain in domains.items():
        pair = problems(domain)
        for name, method in METHODS.items():
            one, two = seconds(pair, method)
            verdict(f"{name}, {size}, {one:.2f} s against {two:.2f} s", one / two, at_most=1)


if __name__ == "__main__":
    main()

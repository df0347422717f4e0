"""Runs that released versions can save, and that every later version must resume.

With a released checkout first on the `PYTHONPATH`, `python released_runs.py FOLDER [NAME ...]`
writes a checkpoint for each run that this version can take. So this file imports nothing else of
the tests, and a problem that has a stored file must stay as it is.
"""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfrac

END = 1.0
SAVED_AT = 0.6
"""A run is saved after its first step to reach this time."""


def _line(comm, *degrees):
    domain = mesh.create_unit_interval(comm, 4)
    elements = [basix.ufl.element("Lagrange", "interval", degree) for degree in degrees]
    element = basix.ufl.mixed_element(elements) if len(elements) > 1 else elements[0]
    return fem.functionspace(domain, element), ufl.SpatialCoordinate(domain)[0]


def _laplacian(u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def _stated(V, x, storage_term, **data):
    return dolfrac.Problem(
        V,
        equation=lambda u, v: storage_term(u) * v * ufl.dx + _laplacian(u, v),
        bcs=[],
        initial=1 + x**2,
        source=1.0,
        **data,
    )


def driven(comm):
    V, x = _line(comm, 2)
    t = fem.Constant(V.mesh, 0.0)
    wall = dolfrac.dirichlet(V, (1 + ufl.sin(t)) * x)
    return dolfrac.Problem(V, {0.3: 1, 0.8: 2}, bcs=[wall], initial=1.0, source=ufl.cos(t), time=t)


def cubic(comm):
    V, x = _line(comm, 1)

    def operator(u, v):
        return _laplacian(u, v) + u**3 * v * ufl.dx

    return dolfrac.Problem(V, 0.6, bcs=[], operator=operator, initial=1 + x, storage=1 + x)


def waves(comm):
    V, x = _line(comm, 1)
    return _stated(V, x, lambda u: dolfrac.Dt(u, 1.5) + dolfrac.Dt(u, 0.5), velocity=x)


def riemann_liouville(comm):
    order = dolfrac.RiemannLiouville(0.4)
    return _stated(*_line(comm, 1), lambda u: dolfrac.Dt(u) + dolfrac.Dt(u, order))


def tempered(comm):
    order = dolfrac.Symbol(lambda z: (z + 1) ** 0.6 - 1)
    return _stated(*_line(comm, 1), lambda u: dolfrac.Dt(u, order))


def layers(comm):
    V, x = _line(comm, 1)
    return _stated(V, x, lambda u: dolfrac.Dt(u, ufl.conditional(x < 0.5, 0.4, 0.8)))


def smooth_order(comm):
    V, x = _line(comm, 1)
    return _stated(V, x, lambda u: dolfrac.Dt(u, 0.5 + 0.1 * ufl.sin(2 * x)))


def constrained(comm):
    V, x = _line(comm, 1, 2)

    def equation(u, v):
        exchange = dolfrac.Dt(u[0], 0.7) * v[0] + (u[0] - u[1]) * (v[0] - v[1]) + u[1] * v[1]
        return exchange * ufl.dx + _laplacian(u, v)

    return dolfrac.Problem(V, equation=equation, bcs=[], initial=ufl.as_vector([1 + x, 0]))


def sorption(comm):
    return _stated(*_line(comm, 1), lambda u: dolfrac.Dt(u + u**0.7, 0.6))


def smooth_sorption(comm):
    V, x = _line(comm, 1)
    return _stated(V, x, lambda u: dolfrac.Dt(u + u**2, 0.5 + 1e-3 * x))


PROBLEMS = {
    make.__name__: make
    for make in (
        driven,
        cubic,
        waves,
        riemann_liouville,
        tempered,
        layers,
        smooth_order,
        constrained,
        sorption,
        smooth_sorption,
    )
}
METHODS = {
    "l1": lambda: dolfrac.L1(120),
    "graded": lambda: dolfrac.L1(120, 2),
    "full": lambda: dolfrac.L1(120, history="full"),
    "grid": lambda: dolfrac.L1(grid=np.linspace(0, END, 121) ** 1.5),
    **{f"bdf{k}": lambda k=k: dolfrac.BDF(k, 120) for k in (1, 2, 3, 4)},
    **{f"adaptive{k}": lambda k=k: dolfrac.Adaptive(10.0**-k) for k in range(3, 11)},
}


def stepper(name, comm=MPI.COMM_WORLD):
    """The stepper for a name such as `cubic-bdf2`."""
    problem_name, method_name = name.split("-")
    method = METHODS[method_name]()
    return dolfrac.Stepper(PROBLEMS[problem_name](comm), method, END)


def main(folder, *names):
    warnings.simplefilter("ignore")
    for name in names or [f"{problem}-{method}" for problem in PROBLEMS for method in METHODS]:
        try:
            run = stepper(name)
            while run.t < SAVED_AT:
                run.advance()
        except (AttributeError, TypeError, ValueError, dolfrac.ConvergenceError) as refusal:
            print(f"{name} is not written: {refusal}")
        else:
            run.save(Path(folder) / f"{name}.checkpoint")


if __name__ == "__main__":
    main(*sys.argv[1:])

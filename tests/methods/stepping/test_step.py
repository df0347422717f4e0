"""The residual of a step and its Jacobian."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import dolfrac
from dolfrac import Dt, Problem
from dolfrac.methods.stepping.step import Step, StepJacobian
from dolfrac.model.problem import discretisation_of
from dolfrac.parallel import largest

from support import COMM
from support.problems import laplacian, space

TERMS = {
    "matrices": lambda u, t: (1 + t) * Dt(u, 0.3) + Dt(u),
    "storages": lambda u, t: (2 - t) * Dt(t * u + u**3, 0.3) + Dt(ufl.exp(u)) + Dt(u, 0.7),
    "capacity": lambda u, t: (t + u**2) * Dt(u) + Dt(u**3, 0.5),
}


def random_step(terms, stages):
    V, rng = space(n=3), np.random.default_rng(0)
    t = fem.Constant(V.mesh, 0.0)

    def equation(u, v):
        return (TERMS[terms](u, t) + ufl.sin(t * u)) * v * dx(degree=2) + laplacian(u, v)

    problem = Problem(V, equation=equation, bcs=[dolfrac.zero_dirichlet(V)], time=t, source=t)
    system = discretisation_of(problem).assemble(None)
    size, kernels = system.mass.size, len(system.kernels)
    times, weights = rng.random(stages), rng.normal(size=(kernels, stages, stages))
    step = Step(
        system,
        times,
        levels=[system.at(time) for time in times],
        start=rng.random(size),
        boundary=rng.random((stages, size - system.mass.free.rows)),
        weights=weights,
        known=rng.normal(size=(kernels, stages, size)),
        stored_at_start=rng.random((len(system.storages), size)).tolist(),
    )
    return step, rng


@pytest.mark.parametrize("stages", [1, 3])
@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parallel_if(terms="storages", stages=3)
def test_the_jacobian_is_the_derivative_of_the_residual(terms, stages):
    step, rng = random_step(terms, stages)
    x, direction = rng.random((2, stages, step.free))
    above, below = (step.residuals(step.with_free(x + h * direction)) for h in (1e-5, -1e-5))
    product = StepJacobian.of(step, step.with_free(x)) @ direction
    assert largest(COMM, product - (above - below) / 2e-5) < 1e-8 * largest(COMM, product)

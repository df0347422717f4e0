"""Fits to the readings of the equation itself, from a coarse mesh."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfrac import PointDelta, Problem, Refine, fit

from support import green
from support.problems import clamped, space

TIMES = np.geomspace(0.001, 0.1, 6)


def experiment(cell, n):
    """The arguments of a fit for the order 0.6 and the diffusivity 0.8."""
    V = space(cell, n)
    dim = V.mesh.topology.dim
    alpha, kappa = fem.Constant(V.mesh, 0.4), fem.Constant(V.mesh, 1.5)
    source, sensors = np.array([0.3, 0.4][:dim]), np.array([[0.7, 0.6], [0.1, 0.8]])[:, :dim]
    operator = lambda u, v: kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx  # noqa: E731
    problem = clamped(V, alpha, operator=operator, initial=PointDelta([source]))
    transform = lambda s: green.box(s / 0.8, sensors, source, np.ones(dim)) / 0.8  # noqa: E731
    return problem, [alpha, kappa], sensors, TIMES, green.in_time(transform, 0.6, TIMES)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["interval", "triangle"])
@pytest.mark.slow
def test_refine_gives_the_values_of_the_equation(cell):
    arguments = experiment(cell, 4)
    result = fit(*arguments, refine=Refine(1e-6))
    np.testing.assert_allclose(result.values, [0.6, 0.8], rtol=3e-6)
    assert [float(control) for control in arguments[1]] == list(result.values)
    again = fit(result.solution.problem, *arguments[1:], sigma=1e-3)
    np.testing.assert_allclose(again.values, result.values, rtol=1e-6)


@pytest.mark.parallel
@pytest.mark.slow
def test_without_it_a_bias_from_the_mesh_draws_a_warning():
    with pytest.warns(UserWarning, match="depends on the mesh") as caught:
        result = fit(*experiment("interval", 10))
    [shift] = re.findall(r"controls\[0\] by (\S+),", str(caught[0].message))
    assert float(shift) == pytest.approx(0.6 - result.values[0], rel=0.1)
    assert np.array_equal(fit(*experiment("interval", 10), check_mesh=False).values, result.values)
    assert abs(fit(*experiment("interval", 10), sigma=0.3).values[0] - 0.6) < 0.05


def test_the_check_never_makes_a_fit_fail():
    """This initial value fits the points of one space only."""
    V = space("interval", 4)
    alpha = fem.Constant(V.mesh, 0.4)
    sizes = set()

    def initial(x):
        sizes.add(x.shape[1])
        if len(sizes) > 1:
            raise LookupError
        return 1 + 0 * x[0]

    readings = [[0.5], [0.2]]
    result = fit(clamped(V, alpha, initial=initial), [alpha], [[0.5]], [0.01, 0.1], readings)
    assert len(sizes) > 1 and 0 < result.values[0] < 1


def test_refine_takes_no_function():
    V = space("interval", 4)
    initial = fem.Function(V)
    with pytest.raises(ValueError, match="only on its own mesh"):
        fit(Problem(V, 0.5, bcs=[], initial=initial), [initial], [[0.5]], 1, [[1]], refine=Refine())

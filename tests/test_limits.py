"""Absurd input gets a quick refusal that states the limit."""

import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfrac import (
    BDF,
    L1,
    Adaptive,
    ConvergenceError,
    Krylov,
    Problem,
    Refine,
    dirichlet,
    fit,
    solve,
)
from dolfrac.stack import VERSION

from support.problems import Mode, clamped, space

pytestmark = pytest.mark.parallel


def test_steps_and_times():
    problem = clamped(space("interval"), initial=1)
    for call in (lambda n: L1(n), lambda n: BDF(2, n), lambda n: solve(problem, 1, steps=n)):
        with pytest.raises(ValueError, match=r"steps must be at most 1e\+12"):
            call(10**18)
    for times in (range(10**9), np.broadcast_to(1.0, 10**9)):
        with pytest.raises(ValueError, match=r"times must have at most 1e\+08"):
            solve(problem, times)


@pytest.mark.parametrize("method", [Krylov(), Adaptive()])
@pytest.mark.slow
def test_a_source_that_oscillates_without_end(method):
    mode = Mode()
    with pytest.raises(ConvergenceError, match="more than 200,000 times"):
        solve(mode.problem(source=ufl.sin(1e9 * mode.time)), 1, method)


@pytest.mark.parametrize("variable", ["x", "t"])
def test_a_deep_expression(variable):
    if variable == "x" and VERSION < (0, 11):
        pytest.skip("an older UFL takes a formula of x at any depth")
    mode = Mode()
    source = mode.time if variable == "t" else ufl.SpatialCoordinate(mode.V.mesh)[0]
    # The frames that a level takes differ between versions of UFL.
    for _ in range(sys.getrecursionlimit()):
        source = ufl.sin(source)
    with pytest.raises(ValueError, match=r"nested too deeply .* about \d+ levels"):
        solve(mode.problem(source=source), 1)


def test_the_options_of_a_fit():
    V = space("interval")
    m = fem.Function(V)
    arguments = Problem(V, 0.5, bcs=[], initial=m), [m], [[0.5]], [0.1, 1], [[1], [1]]
    with pytest.raises(ValueError, match=r"max_iterations must be at most 1e\+09"):
        fit(*arguments, weight=1, max_iterations=10**10)
    with pytest.raises(ValueError, match="weight must be at least"):
        fit(*arguments, weight=1e-300)


def test_a_small_limit_is_named_exactly():
    with pytest.raises(ValueError, match="degree must be at most 12,"):
        Refine(degree=13)


@pytest.mark.parametrize("method", [None, L1(2), Adaptive()])
@pytest.mark.serial
def test_a_single_cell_whose_unknowns_are_all_held(method):
    V = space("interval", 1)
    problem = Problem(V, 0.5, bcs=[dirichlet(V, 3)], source=1)
    assert solve(problem, 1, method).sample([[0.5]]) == pytest.approx(3)

"""Adaptive on seeded random problems: linear ones against Krylov, and manufactured nonlinear ones.

With tests/ on PYTHONPATH, `python test_random_adaptive.py FIRST LAST` runs any range of seeds.
"""

import math
import sys
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfrac
from dolfrac import Adaptive, Krylov, Measured, PointDelta, Problem, solve
from dolfrac.verification import l2_error

from support import random_equations
from support.problems import space


class Draw:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.V = space("triangle", 8) if rng.random() < 0.25 else space("interval", 40)
        self.x, self.t = ufl.SpatialCoordinate(self.V.mesh)[0], self.constant(0.0)
        self.alpha = float(
            rng.choice(
                [rng.uniform(0.05, 1), rng.uniform(0.05, 2), 0.05, 1, 2],
                p=[0.45, 0.35, 0.05, 0.1, 0.05],
            )
        )
        self.last = self.decades(-4, 4)
        self.s = self.t / self.constant(self.last)

    def decades(self, low, high):
        return float(10 ** self.rng.uniform(low, high))

    def constant(self, value):
        return fem.Constant(self.V.mesh, float(value))

    def signal(self):
        rng, s, c = self.rng, self.s, self.constant
        a, b = np.sort(rng.random(2))
        brief = self.decades(-5, -1)
        return [
            lambda: s ** c(rng.uniform(-0.8, 2)),
            lambda: ufl.conditional(ufl.And(s > c(a), s < c(b)), 1, 0),
            lambda: ufl.conditional(abs(s - c(a)) < c(brief), c(1 / brief), 0),
            lambda: ufl.exp(-(((s - c(a)) / c(brief)) ** 2)) / c(brief),
            lambda: ufl.sin(c(self.decades(0, 1.5)) * s) + abs(s - c(a)),
            lambda: Measured(
                self.last * np.array([a, a + brief, a + 2 * brief]), [0.1, 1 / brief, 0]
            ),
            lambda: lambda t: float(t > a * self.last),
            lambda: c(0),
        ][rng.integers(8)]()


def rough_data(seed):
    """One derivative, with Dirac data, and sources and boundary values that jump."""
    draw = Draw(seed)
    rng, V, c = draw.rng, draw.V, draw.constant
    rate = draw.last**-draw.alpha
    kappa = c(rate * draw.decades(-2.5, 0 if draw.alpha < 1.5 else -1))
    wind, decay = (
        c(rate * rng.choice([0, draw.decades(-2, 0)]) * (draw.alpha <= 1)) for _ in range(2)
    )
    point = lambda: [rng.uniform(0.1, 0.9, V.mesh.geometry.dim)]  # noqa: E731
    initial = [PointDelta(point()), ufl.sin(3 * draw.x), None][rng.integers(3)]
    g, wall = draw.signal(), ufl.conditional(draw.s > c(rng.random()), c(rng.random() < 0.2), 0)
    return draw, Problem(
        V,
        c(draw.alpha),
        bcs=[dolfrac.dirichlet(V, wall)] if rng.random() < 0.7 else [],
        operator=lambda u, v: (
            (kappa * inner(grad(u), grad(v)) + (wind * u.dx(0) + decay * u) * v) * dx
        ),
        initial=initial,
        velocity=c(rng.normal() / draw.last) * draw.x if draw.alpha > 1 else None,
        source=(g, rate * PointDelta(point()) if rng.random() < 0.5 else c(rate) * draw.x),
        time=draw.t,
    )


def manufactured(seed):
    """u = Σ c tᵖ φ with two functions φ of the space, which the source makes the exact solution."""
    draw = Draw(seed)
    rng, V, c, s, alpha = draw.rng, draw.V, draw.constant, draw.s, draw.alpha
    powers = [alpha * rng.choice([1, 1.5]), alpha + rng.uniform(0.5, 3)]
    shapes = [c(rng.normal()) * draw.x, c(rng.normal()) * (1 - draw.x / 2)]
    exact = 1 + sum(s ** c(p) * shape for p, shape in zip(powers, shapes, strict=True))
    rate = sum(
        c(math.gamma(p + 1) / math.gamma(p + 1 - alpha)) * s ** c(p - alpha) * shape
        for p, shape in zip(powers, shapes, strict=True)
    )
    kappa, reaction, pace = (
        c(draw.decades(-3, -0.5)),
        c(draw.decades(-1, 0.7)),
        c(rng.uniform(0, 9)),
    )

    def operator(u, v):
        diffusion = kappa * (1 + u**2) * (2 + ufl.sin(pace * s)) * inner(grad(u), grad(v))
        return (diffusion + reaction * u**3 * v) * dx(degree=4)

    storage, v = c(draw.last**alpha), ufl.TestFunction(V)
    source = rate * v * dx + operator(exact, v)
    problem = Problem(
        V,
        c(alpha),
        bcs=[],
        operator=operator,
        storage=storage,
        initial=1,
        source=source,
        time=draw.t,
    )
    return draw, problem, exact


def outcome(seed):
    """The largest error over rtol, the estimate over rtol, and whether there was a warning."""
    if seed % 3 == 0:
        draw, problem, exact = manufactured(seed)
    elif seed % 3 == 1:
        draw, problem = rough_data(seed)
    else:
        draw = random_equations.Case(seed)
        problem = draw.problem()
    times = draw.last * np.append(10 ** draw.rng.uniform(-3, 0, draw.rng.integers(4)), 1)
    rtol, errors = draw.decades(-9, -3), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = solve(problem, times, Adaptive(rtol))
        reference = None if seed % 3 == 0 else solve(problem, times, Krylov(rtol / 100))
        for t in times:
            if reference is None:
                draw.t.value = t
            u, known = solution(t), exact if reference is None else reference(t)
            for pair in (
                zip(u.split(), known.split(), strict=True)
                if u.ufl_element().is_mixed
                else [(u, known)]
            ):
                errors.append(l2_error(*pair) / (l2_error(pair[0]) or 1e-300))
    return max(errors) / rtol, solution.error_estimate / rtol, bool(caught), solution


@pytest.mark.slow
@pytest.mark.exhaustive
def test_rtol_is_met_nearly_always_and_never_missed_by_far():
    outcomes = [outcome(seed)[:3] for seed in range(30 // MPI.COMM_WORLD.size)]
    assert sum(error > 1 or warned for error, _, warned in outcomes) <= 1
    assert all(error < 10 or warned for error, _, warned in outcomes)


@pytest.mark.parametrize("seed", [2157, 2169, 2220])
@pytest.mark.slow
def test_slow_sweeps_near_order_one_do_not_hold_the_step_down(seed):
    error, _, _, solution = outcome(seed)
    assert error < 1
    assert solution.solves < 3000


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        error, estimate, warned, solution = outcome(seed)
        if MPI.COMM_WORLD.rank == 0:
            print(
                f"{seed}: error {error:.2g} rtol, estimate {estimate:.2g} rtol",
                "warned" * warned,
                solution,
            )

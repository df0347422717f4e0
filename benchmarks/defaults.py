"""The default method against the fastest that a user could have named for the same error.

A rival is given up once it has taken as long as the default, so a ratio of 1 means that none was
faster. Fixed steps are doubled until they reach the error, and only their last run counts.
Arguments name the linear equations to take.
"""

import contextlib
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from common import timed, verdict
from jobs import Block
from petsc4py import PETSc
from problems import allen_cahn, fields, square
from ufl import dx, grad, inner

import dolfrac
from dolfrac import Dt, RiemannLiouville

CELLS = (7, 45, 222)
BLOCK_CELLS = (1, 4, 7)
# The default tolerance of `Krylov`, and one that steps can reach too.
TOLERANCES = (1e-10, 1e-4)
# A run of under this many seconds is repeated this often, and the best counts.
QUICK, REPEATS = 0.2, 2


def laplace(u: Any, v: Any) -> ufl.Form:
    return inner(grad(u), grad(v)) * dx


def fokker_planck(u: Any, v: Any) -> ufl.Form:
    x = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    w = Dt(u, RiemannLiouville(0.4))
    return (Dt(u) * v + inner(grad(w) - ufl.as_vector([0.5 - x[0], 0]) * w, grad(v))) * dx


def exchange(u: Any, v: Any) -> ufl.Form:
    rates = Dt(u[0], 0.4) * v[0] + Dt(u[1], 0.9) * v[1]
    return (rates + (u[0] - 2 * u[1]) * (v[0] - v[1])) * dx + laplace(u, v)


TEMPERED = dolfrac.Symbol(lambda z: (z + 3) ** 0.6 - 3**0.6)
EQUATIONS = {
    "subdiffusion": lambda u, v: Dt(u, 0.5) * v * dx + laplace(u, v),
    "diffusion-wave": lambda u, v: Dt(u, 1.5) * v * dx + laplace(u, v),
    "Rayleigh-Stokes": lambda u, v: (
        Dt(u) * v * dx + laplace(u + 0.1 * Dt(u, RiemannLiouville(0.5)), v)
    ),
    "Fokker-Planck": fokker_planck,
    "tempered": lambda u, v: Dt(u, TEMPERED) * v * dx + laplace(u, v),
    "two species": exchange,
}


def linear_problems() -> Iterator[tuple[str, dolfrac.Problem, Any]]:
    for name, equation in EQUATIONS.items():
        for cells in CELLS:
            V, weight = square(cells), 1
            if equation is exchange:
                V, weight = fields(square(round(cells / 2**0.5)).mesh, 2), [1, 0]
            release = dolfrac.PointDelta([[0.3, 0.4]], weight)
            yield (
                name,
                dolfrac.Problem(
                    V, equation=equation, bcs=[dolfrac.zero_dirichlet(V)], initial=release
                ),
                [0.1],
            )
    for cells in BLOCK_CELLS:
        yield "block", Block(cells).problem(), Block.times


class TooSlowError(Exception):
    """A rival has taken as long as the default."""


def give_up(*_: Any) -> None:
    raise TooSlowError


def run(problem: dolfrac.Problem, times: Any, method: Any, limit: float = 0) -> tuple[float, Any]:
    """The seconds, and the states at all times."""

    def work() -> np.ndarray:
        solution = dolfrac.solve(problem, times, method, progress=False)
        return np.array([solution(t).x.array for t in times])

    def once() -> tuple[float, Any]:
        dolfrac.free_factors()
        signal.signal(signal.SIGALRM, give_up)
        started = time.perf_counter()
        # The alarm repeats, since one that goes off in a finaliser is lost.
        signal.setitimer(signal.ITIMER_REAL, limit, limit and 1.0)
        try:
            return timed(work)
        except (SystemError, PETSc.Error):
            # The alarm has gone off inside a call from PETSc.
            if 0 < limit < time.perf_counter() - started:
                raise TooSlowError from None
            raise
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)

    seconds, states = once()
    with contextlib.suppress(TooSlowError):
        for _ in range(REPEATS * (seconds < QUICK)):
            seconds = min(seconds, once()[0])
    return seconds, states


def rivals(rtol: float) -> list[Iterator[Any]]:
    """For each kind, methods that are ever more accurate."""
    kinds: list[Callable[[int], Any]] = [lambda n: dolfrac.BDF(2, n), lambda n: dolfrac.BDF(4, n)]
    return [
        iter([dolfrac.Eigen(rtol=rtol)]),
        (dolfrac.Adaptive(max(rtol * factor, 1e-10)) for factor in (10, 1)),
        *(map(kind, (25 * 2 ** np.arange(12)).tolist()) for kind in kinds),
    ]


def ratio(
    problem: dolfrac.Problem, times: Any, default: Any, exact: np.ndarray
) -> tuple[str, float]:
    """A description, and the default's time over that of the fastest method."""

    def error(states: np.ndarray) -> float:
        return (np.linalg.norm(states - exact, axis=1) / np.linalg.norm(exact, axis=1)).max()

    seconds, states = run(problem, times, default)
    aim, best, winner = max(error(states), default.rtol / 10), seconds, "none"
    for methods in rivals(default.rtol):
        with contextlib.suppress(TooSlowError, ValueError, dolfrac.ConvergenceError):
            for method in methods:
                taken, found = run(problem, times, method, best)
                if error(found) <= aim:
                    best, winner = min(taken, best), str(method)
                    break
    return (
        f"{exact.shape[1]} unknowns, {default}, {seconds:.2f} s; faster: {winner}",
        seconds / best,
    )


def main(*names: str) -> None:
    warnings.simplefilter("ignore")
    for name, problem, times in linear_problems():
        if names and name not in names:
            continue
        exact = run(problem, times, None)[1]
        for rtol in TOLERANCES:
            text, value = ratio(problem, times, dolfrac.Krylov(rtol), exact)
            verdict(f"{name}, {text}", value, at_most=3)
    for cells in CELLS[:2]:
        problem = allen_cahn(square(cells))
        text, value = ratio(
            problem, [5], dolfrac.Adaptive(), run(problem, [5], dolfrac.Adaptive(1e-9))[1]
        )
        verdict(f"Allen-Cahn, {text}", value, at_most=3)


if __name__ == "__main__":
    main(*sys.argv[1:])

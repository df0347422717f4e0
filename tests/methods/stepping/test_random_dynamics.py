"""Adaptive on seeded random equations that are hard on an error estimate.

With tests/ on PYTHONPATH, `python test_random_dynamics.py FIRST LAST` runs any range of seeds.
A third argument `storage` takes the equations with a storage, and `fronts` those with a front.
"""

import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import pytest

from dolfrac import Adaptive, ConvergenceError, solve

from support import COMM, random_fronts, random_storage
from support.random_dynamics import FAMILIES, Draw


class Outcome(NamedTuple):
    """The errors are in units of rtol."""

    error: float
    estimate: float
    warned: bool


def outcome(draw):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = solve(draw.problem, draw.times, Adaptive(draw.rtol))
    mass, errors = np.array([1, 4, 1]) / 6, []
    for t, values in zip(draw.times, solution.sample(draw.nodes[:, None]), strict=True):
        for found, exact in zip(np.atleast_2d(values.T), draw.exact(t), strict=True):
            error, size = (x @ np.convolve(x, mass)[1:-1] for x in (found - exact, exact))
            errors.append(np.sqrt(error / size))
    return Outcome(max(errors) / draw.rtol, solution.error_estimate / draw.rtol, bool(caught))


# A penalty wave with a tiny, fast mode, and a jump at walls and brief pulses under orders near 1.
HARD_SEEDS = [1058, 190, 3491]
# Steps that grow for many decades, with permuted equations or with kernels on different matrices.
HARD_SEEDS += [6557, 6941]
# Switches of a whole field, whose errors neither fade nor show in the companion.
HARD_SEEDS += [10071, 10248]
# Corrections whose square underflows.
HARD_SEEDS += [10564, 10817, 10938, 11004]
# Chaos amplifies what the iteration leaves, and the companion must not leave the same.
HARD_SEEDS += [21173]
# The solution and its companion are waves that cross just at the reading.
HARD_SEEDS += [30476]
# The first steps of a wave are so short that its stiffness is below the rounding of its mass.
HARD_SEEDS += [40590]


@pytest.mark.parametrize("seed", [*range(4 * len(FAMILIES)), *HARD_SEEDS])
@pytest.mark.slow_unless(seed=[0, 2, 7, 10])
@pytest.mark.parallel_if(seed=[1, 3])
@pytest.mark.slow_in_parallel
@pytest.mark.exhaustive_if(seed=list(range(2 * len(FAMILIES), 4 * len(FAMILIES))))
def test_rtol_is_met(seed):
    error, estimate, warned = outcome(Draw(seed))
    assert error < 3 and estimate <= 1 and not warned


@pytest.mark.xfail(strict=True, reason="both degrees make the same error in one step")
@pytest.mark.parametrize("seed", [11347, 30623])
@pytest.mark.slow
def test_rtol_is_met_where_the_companion_agrees_by_chance(seed):
    error, _, warned = outcome(Draw(seed))
    assert error <= 1 or warned


@pytest.mark.parametrize("seed", range(2 * len(random_storage.FAMILIES)))
@pytest.mark.slow_unless(seed=4)
@pytest.mark.parallel_if(seed=3)
def test_rtol_is_met_with_a_storage(seed):
    error, estimate, warned = outcome(Draw(seed, random_storage.FAMILIES))
    assert error < 3 and estimate <= 1 and not warned


@pytest.mark.parametrize("seed", range(3 * len(random_fronts.FAMILIES)))
@pytest.mark.slow
@pytest.mark.parallel_if(seed=0)
def test_rtol_is_met_at_a_front(seed):
    error, estimate, warned = outcome(Draw(seed, random_fronts.FAMILIES))
    assert error < 3 and estimate <= 1 and not warned


if __name__ == "__main__":
    kinds = {"storage": random_storage.FAMILIES, "fronts": random_fronts.FAMILIES}
    families = kinds[sys.argv[3]] if sys.argv[3:] else FAMILIES
    for seed in range(*map(int, sys.argv[1:3])):
        draw, started = Draw(seed, families), time.perf_counter()
        try:
            text = "error {:.2g} estimate {:.2g} warned {}".format(*outcome(draw))
        except ConvergenceError as refusal:
            text = f"refused: {refusal}"
        if COMM.rank == 0:
            seconds = time.perf_counter() - started
            print(seed, draw.family.__name__, f"{draw.rtol:.0e} {seconds:.1f}s", text, flush=True)

"""`Refine` and `space_error` on seeded random problems, against solutions that need no mesh.

With tests/ on PYTHONPATH, `python test_random_domains.py refine FIRST LAST` runs any range of
seeds, and so does `estimate` in place of `refine`.
"""

import sys

import pytest

from dolfrac import Refine, solve

from support.campaign import report
from support.random_domains import FAMILIES, Draw


def refine(seed):
    """The true error over rtol."""
    draw = Draw(seed)
    degree = draw.degree if draw.rtol > 1e-3 and draw.rng.random() < 0.3 else None
    refine = Refine(draw.rtol, sensors=draw.sensors, degree=degree)
    return draw.error(solve(draw.problem, draw.times, refine=refine)) / draw.rtol


def estimate(seed):
    """The estimate over the true error, on the first mesh where that is below 10% or the last."""
    for cells in 2, 4, 8, 16:
        draw = Draw(seed, cells)
        solution = solve(draw.problem, draw.times)
        if (error := draw.error(solution)) < 0.1:
            break
    return solution.space_error(draw.sensors) / error


# Its sensor reads so little that the tolerance in time must be lowered.
FAINT_SENSOR = 2052


@pytest.mark.slow
@pytest.mark.parallel_if(seed=[3, 4])
@pytest.mark.parametrize("seed", [*range(3 * len(FAMILIES)), FAINT_SENSOR])
def test_rtol_is_met(seed):
    assert refine(seed) < 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(2 * len(FAMILIES)), 50, 56])
def test_the_estimate_is_within_a_factor_3(seed):
    assert 1 / 3 < estimate(seed) < 3


if __name__ == "__main__":
    run = {"refine": refine, "estimate": estimate}[sys.argv[1]]
    report(run, lambda seed: FAMILIES[seed % len(FAMILIES)].__name__, *sys.argv[2:])

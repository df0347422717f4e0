"""`Refine` on seeded random inclusions, layers, narrow data and regions that cut through cells.

With tests/ on PYTHONPATH, `python test_random_features.py FIRST LAST` runs any range of seeds.
"""

import sys

import pytest

from dolfrac import Refine, solve

from support.campaign import report
from support.random_features import FAMILIES, draw


def refine(seed):
    """The true error over rtol."""
    case = draw(seed)
    refine = Refine(case.rtol, sensors=case.sensors, max_unknowns=100_000)
    return case.error(solve(case.problem, case.time, refine=refine)) / case.rtol


@pytest.mark.slow_unless(seed=[0, 6])
@pytest.mark.parallel_if(seed=[0, 3, 9])
@pytest.mark.parametrize("seed", range(len(FAMILIES)))
def test_rtol_is_met(seed):
    assert refine(seed) < 1


if __name__ == "__main__":
    report(refine, lambda seed: draw(seed).text, *sys.argv[1:])

"""`Refine` on seeded random inclusions, layers, narrow data and regions that cut through cells.

With tests/ on PYTHONPATH, `python test_random_features.py FIRST LAST` runs any range of seeds.
"""

import sys

import pytest

from dolfrac import ConvergenceError, Refine, solve

from support.campaign import report
from support.random_features import FAMILIES, draw

# Its two circles need more unknowns for five digits than a test may take.
THIN_RING = 20


def refine(seed):
    """The true error over rtol."""
    case = draw(seed)
    refine = Refine(case.rtol, sensors=case.sensors, max_unknowns=100_000)
    return case.error(solve(case.problem, case.time, refine=refine)) / case.rtol


@pytest.mark.slow_unless(seed=[1, 10])
@pytest.mark.exhaustive_if(seed=[2, 9, 14, 17, 19, 20, 24])
@pytest.mark.parallel_if(seed=[1, 5, 15])
@pytest.mark.parametrize("seed", range(len(FAMILIES)))
def test_rtol_is_met(seed):
    if seed != THIN_RING:
        assert refine(seed) < 1
        return
    with pytest.raises(ConvergenceError, match=r"most of it arises near x = \("):
        refine(seed)


if __name__ == "__main__":
    report(refine, lambda seed: draw(seed).text, *sys.argv[1:])

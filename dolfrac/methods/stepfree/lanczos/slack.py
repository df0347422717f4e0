"""How loose the later solves of a Krylov basis may be, since they correct so little.

This only predicts. The estimate then counts what each solve can really have done.
"""

import math

# All solves with slack together may add this share of the allowed error.
_SHARE = 0.4
# Each solve gets a digit or two, and no basis is taken to converge more slowly than the second.
_MOST_SLACK, _SLOWEST = 0.03, 0.8


def next_slack(size: int, excess: float, rtol: float) -> float:
    """The relative error for the next column, if the truncation is `excess` times the allowed."""
    if not size or not 0 < excess * rtol < math.inf:
        return 0.0
    rate = min((excess * rtol) ** (1 / size), _SLOWEST)
    columns = max(math.log(rtol) / math.log(rate), size + 1)
    # An error in a column acts about like the truncations that all later columns leave.
    influence = 2 * excess * rate / (1 - rate)
    return min(_SHARE / columns / influence, _MOST_SLACK)

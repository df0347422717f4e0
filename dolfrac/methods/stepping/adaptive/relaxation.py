"""Relaxing the local tolerance where errors are measured not to last.

A front makes a kink in time at each node that it crosses. The local error of a kink is large, but
it fades like h/Δ over a time Δ, and hardly reaches the next reading. So a run that keeps meeting
such kinks may exceed its local tolerance by up to Δ/h, for as long as the global error that lasts
from step to step stays within that tolerance.

A switch of the whole field does not count. Its error need not fade, and the companion can make
the same one.
"""

from typing import NamedTuple

import numpy as np

from dolfrac.algebra.system import DofLayout
from dolfrac.checks import Array
from dolfrac.parallel import reduce

# The credit starts here, so that the two or three steps which meet a single kink relax little.
_FIRST_CREDIT = 1 / 32
# An error that fills no more than this fraction of the unknowns is far from any smooth mode.
_LOCAL = 0.2


def is_local(layout: DofLayout, errors: Array) -> bool:
    """Whether (Σ|e|)² / (n Σe²) is small in each field, for the sum e of some rows. Collective."""
    sizes = np.abs(errors[:, : layout.fields.shape[1]]).sum(axis=0)
    counts, sums, squares = reduce(layout.comm, [layout.fields @ sizes**p for p in range(3)])
    return layout.comm.bcast(bool((sums**2 <= _LOCAL * counts * squares).all() and squares.any()))


class ToleranceRelaxation(NamedTuple):
    """What a run has learnt of how its local errors last. Not collective."""

    credit: float = _FIRST_CREDIT
    """The most by which the local tolerance is relaxed."""
    lasting: float = 0.0
    """The lower envelope of the global error, over the local tolerance of the first steps."""

    def factor(self, length: float, to_reading: float) -> float:
        """max(1, min(credit, Δ/h)), for a step of this length at the time Δ before a reading."""
        return max(1.0, min(self.credit, to_reading / length))

    def after_step(self, met_kink: bool, global_error: float) -> "ToleranceRelaxation":
        """The state after a step. A kink quadruples the credit, and a lasting error halves it.

        The envelope follows the `global_error` down at once, and up by a factor 2 in each step.
        """
        lasting = min(global_error, 2 * max(self.lasting, _FIRST_CREDIT))
        change = 0.5 if lasting >= 1 else 4.0 if met_kink else 1.0
        return ToleranceRelaxation(max(change * self.credit, _FIRST_CREDIT), lasting)

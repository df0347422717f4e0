"""When refinement gives up, and what it then tells the user."""

import math
from typing import NamedTuple

from dolfinx.mesh import Mesh

from dolfrac.checks import Array
from dolfrac.geometry.rebuilding import vertex_coordinates

RESOLVED = 0.3
"""The relative difference above which a solution is too rough to judge time errors or rates by."""
# A rate is measured from the last round that had at most this fraction of the unknowns.
_EARLIER = 0.25
# Below this fraction of the most unknowns, all rounds together cost less than one at the limit. A
# thin layer may yet be resolved there, so the rate is taken to reach the best that there is.
_CHEAP_FRACTION = 0.1
# A tolerance is hopeless if it would need this many times the most unknowns.
_HOPELESS = 10.0


class Obstacle(NamedTuple):
    """Why a tolerance is not met, and what would help."""

    reason: str
    advice: str


class Progress(NamedTuple):
    """The number of unknowns and the error that one round has reached."""

    unknowns: int
    error: float


def hopeless_unknowns(rounds: list[Progress], rtol: float, most: int, best_rate: float) -> float:
    """The unknowns that a tolerance needs if those are far too many, and otherwise 0.

    The error is taken to fall like a power of the unknowns, in the end at most `best_rate`.
    """
    last = rounds[-1]
    earlier = [r for r in rounds if r.unknowns <= _EARLIER * last.unknowns and r.error < RESOLVED]
    if not earlier:
        return 0.0
    rate = math.log(earlier[-1].error / last.error) / math.log(last.unknowns / earlier[-1].unknowns)
    if last.unknowns < _CHEAP_FRACTION * most:
        rate = max(rate, best_rate)
    if rate <= 0:
        return math.inf
    needed = last.unknowns * math.exp(min(math.log(last.error / rtol) / rate, 700))
    return needed if needed > _HOPELESS * most else 0.0


def place_of(mesh: Mesh, weights: Array) -> str:
    """The centre of the owned cell with the largest weight on any rank. Collective."""
    centres = vertex_coordinates(mesh).mean(axis=1)
    own = [(weights.max(), centres[weights.argmax()].tolist())] if len(weights) else []
    _, centre = max(found for each in mesh.comm.allgather(own) for found in each)
    return f"x = ({', '.join(f'{x:.4g}' for x in centre)})"

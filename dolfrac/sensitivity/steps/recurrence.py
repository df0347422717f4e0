"""A linear recurrence that is written once, and run forward for tangents or backward for adjoints.

Each step is a list of assignments, target = Σ map(source). The adjoint takes them in reverse, with
each map transposed. A step is made when it is needed, so its matrices are never all held at once.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.sensitivity.maps import Map

Key = tuple[Hashable, int]
"""The name of a quantity, and the step to which it belongs."""

CONTROLS: Key = ("controls", -1)

# No assignment reads further back than the starting corrections and the interpolation of BDF4.
_REACH = 5


class Assignment(NamedTuple):
    """target = Σ map(source). A map of None, or a source that was never assigned, adds nothing."""

    target: Key
    terms: Sequence[tuple[Key, Map | None]]


Steps = Callable[[int], list[Assignment]]
"""From the number of a step to its assignments. Collective."""


def run_forward(steps: list[Steps], count: int, changes: Array) -> list[dict[Key, Array]]:
    """For each change of the controls, the quantities of step -1, which any step may assign.

    Each change has `steps` of its own. All advance together, so they can share their matrices.
    """
    results = [{CONTROLS: change} for change in changes]
    for n in range(count + 1):
        for own, values in zip(steps, results, strict=True):
            for target, terms in own(n):
                for source, linear in terms:
                    if linear is not None and source in values:
                        values[target] = values.get(target, 0.0) + linear.forward(values[source])
            for key in [key for key in values if 0 <= key[1] <= n - _REACH]:
                del values[key]
    return results


def run_backward(
    steps: list[Steps], count: int, seeds: list[dict[Key, Array]], size: int
) -> tuple[Array, Array]:
    """For each set of seeds, the gradient of Σ seed · quantity by `size` controls.

    The second result has the sums of the moduli of the gradients' terms.
    """
    totals, moduli = np.zeros((2, len(seeds), size))
    pending = [dict(own) for own in seeds]
    for n in range(count, -1, -1):
        for row, (own, gradients) in enumerate(zip(steps, pending, strict=True)):
            for term in _transposed(own(n), gradients):
                totals[row] += term
                moduli[row] += np.abs(term)
    return totals, moduli


def _transposed(assignments: list[Assignment], gradients: dict[Key, Array]) -> Iterator[Array]:
    """Pass gradients from the targets to the sources, and yield those that reach the controls."""
    for target, terms in reversed(assignments):
        if (gradient := gradients.pop(target, None)) is None:
            continue
        for source, linear in terms:
            if linear is not None and source == CONTROLS:
                yield linear.backward(gradient)
            elif linear is not None:
                gradients[source] = gradients.get(source, 0.0) + linear.backward(gradient)

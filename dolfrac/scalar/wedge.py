"""A path for Laplace inversion that can pass poles near the imaginary axis, in Gauss panels."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from dolfrac.checks import Array

NODES = 24
"""The nodes of one panel."""

Panel = tuple[float, float]
"""The distances along the path at which a panel begins and ends."""

_POINTS, _WEIGHTS = legendre.leggauss(NODES)
# Applied to the terms of a panel's sum, these give its two highest Legendre moments. With this
# factor they exceed the error of the sum, even next to a pole.
_HIGHEST = 5 * legendre.legvander(_POINTS, NODES - 1)[:, -2:].T
# A new panel is this many times as long as its distance from the origin.
_GROWTH = 1.3


@dataclass(frozen=True)
class Wedge:
    """The path from `apex` > 0 straight up to `height`, and then off to the left by `lean`.

    With its mirror image it must leave all singularities of F on its left. Then the inverse
    transform is Re Σ w e^{zt} F(z), over the nodes z and weights w of enough panels.
    """

    apex: float
    height: float
    lean: float
    """An angle from the vertical."""

    def point(self, distance: Any) -> Any:
        """The z at distances along the path."""
        upward = np.minimum(distance, self.height)
        return self.apex + 1j * upward + (distance - upward) * 1j * np.exp(1j * self.lean)

    def distance_to(self, real_part: float) -> float:
        """How far the path runs until Re z has fallen to a value."""
        return self.height + (self.apex - real_part) / np.sin(self.lean)

    def panels(self, start: float, end: float, shortest: float) -> list[Panel]:
        """Ever longer panels from `start` to `end` or beyond. None turns the corner."""
        edges = [start]
        while edges[-1] < end:
            following = edges[-1] + max(shortest, _GROWTH * edges[-1])
            edges.append(min(following, self.height) if edges[-1] < self.height else following)
        return list(itertools.pairwise(edges))

    def rule(self, panels: list[Panel]) -> tuple[Array, Array]:
        """Nodes and weights, with a row for each panel."""
        starts, ends = np.transpose(panels)
        nodes = self.point(starts[:, None] + np.outer(ends - starts, _POINTS + 1) / 2)
        upright = (starts < self.height)[:, None]
        turned = np.where(upright, 1.0, np.exp(1j * self.lean))
        return nodes, turned * np.outer(ends - starts, _WEIGHTS) / (2 * np.pi)


def error_weights(weights: Array, axis: int) -> Array:
    """Two sets of weights, along a new first axis, whose sums estimate the error of a panel.

    `axis` counts the nodes.
    """
    return np.array(
        [np.moveaxis(np.moveaxis(weights, axis, -1) * row, -1, axis) for row in _HIGHEST]
    )


def halved(panels: list[Panel], chosen: Array) -> list[Panel]:
    """The panels, with each chosen one cut in two."""
    result: list[Panel] = []
    for (a, b), cut in zip(panels, chosen, strict=True):
        result += [(a, (a + b) / 2), ((a + b) / 2, b)] if cut else [(a, b)]
    return result

"""Quadrature rules for the Bromwich integral f(t) = (1/2πi) ∫ e^{zt} F(z) dz.

`Hyperbola` is the trapezoidal rule on a hyperbola around the negative axis, a method of Talbot's
kind that converges geometrically. `BromwichContour` is cut into Gauss-Legendre panels, and can pass
poles near the imaginary axis.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from dolfrac.checks import Array

# Quadrature and truncation errors are about exp(-_DIGITS).
_DIGITS = 38.0
# A triple pole at 0, as 1/z³ has, makes them up to e to this power times larger.
_DIGITS_FOR_TRIPLE_POLE = 10.0


@dataclass(frozen=True)
class Hyperbola:
    """Nodes z and weights w with Re Σ w e^{zt} F(z) = f(t) for `first` ≤ t ≤ `last`.

    F must be analytic for |arg z| < π/2 + `opening`. The nodes are the points
    z = μ (1 + sin(ix - opening/2)) at equal steps of x ≥ 0, up to x = `reach` at least. They start
    at x = 0, or half a step later if `staggered`.
    """

    first: float
    last: float
    opening: float = np.pi / 2
    reach: float = 0.0
    staggered: bool = False
    triple_pole: bool = False
    """Whether F may have a triple pole at 0."""

    @property
    def _digits(self) -> float:
        return _DIGITS + _DIGITS_FOR_TRIPLE_POLE * self.triple_pole

    @property
    def _mu(self) -> float:
        return 2 / self.last

    @property
    def _step(self) -> float:
        return 0.9 * np.pi * self.opening / self._digits

    @cached_property
    def _phases(self) -> Array:
        angle = self.opening / 2
        end = max(np.arccosh((_DIGITS + 4) / (self._mu * self.first * np.sin(angle))), self.reach)
        return 1j * self._step * (np.arange(end / self._step + 1) + self.staggered / 2) - angle

    @cached_property
    def nodes(self) -> Array:
        """The nodes in the upper half plane."""
        return self._mu * (1 + np.sin(self._phases))

    @cached_property
    def weights(self) -> Array:
        """The weights of the nodes, which count their mirror images in the lower half plane too."""
        weights = self._mu * np.cos(self._phases) * self._step / np.pi
        weights[0] *= 1.0 if self.staggered else 0.5
        return weights

    def position(self, z: Array) -> Array:
        """Where points lie, in steps: node k is at k, and the imaginary part grows to the left."""
        x = -1j * (np.arcsin(z / self._mu - 1) + self.opening / 2)
        # The arcsine has a cut where z is real and beyond 2μ, and both sides lie on the right.
        return np.abs(x.real) * np.sign(z.imag) / self._step + 1j * x.imag / self._step

    def missed(self, poles: Array) -> Array:
        """The fraction of the residue at each simple pole that the rule leaves out.

        It is 1 far to the right of the hyperbola, and exactly 0 far to the left.
        """
        position = self.position(poles) - self.staggered / 2
        negligible = 2 * np.pi * position.imag > self._digits
        return np.where(
            negligible, 0, 1 / (1 - np.exp(-2j * np.pi * np.where(negligible, 1j, position)))
        )


NODES = 24
"""The number of Gauss-Legendre nodes in one panel."""

Panel = tuple[float, float]
"""The distances along the contour at which a panel begins and ends."""

_POINTS, _WEIGHTS = legendre.leggauss(NODES)
# Applied to the terms of a panel's sum, these give its two highest Legendre moments. With this
# factor they exceed the error of the sum, even next to a pole.
_HIGHEST = 5 * legendre.legvander(_POINTS, NODES - 1)[:, -2:].T
# A new panel is this many times as long as its distance from the origin.
_GROWTH = 1.3


@dataclass(frozen=True)
class BromwichContour:
    """The contour from `apex` > 0 straight up to `height`, and then off to the left by `lean`.

    With its mirror image it must leave all singularities of F on its left. Then the inverse
    transform is Re Σ w e^{zt} F(z), over the nodes z and weights w of enough panels.
    """

    apex: float
    height: float
    lean: float
    """The angle from the vertical by which the contour leans to the left above `height`."""

    def point(self, distance: Any) -> Any:
        """The z at distances along the contour."""
        upward = np.minimum(distance, self.height)
        return self.apex + 1j * upward + (distance - upward) * 1j * np.exp(1j * self.lean)

    def distance_to(self, real_part: float) -> float:
        """How far the contour runs until Re z has fallen to a value."""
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

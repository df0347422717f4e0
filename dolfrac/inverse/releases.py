"""The fewest point releases that explain some readings, by greedy pursuit. Not collective.

Releases are added one by one where they gain most, and then all move freely. For given places the
amounts are a non-negative least squares problem. So by variable projection, SciPy's optimiser sees
the places alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.optimize import least_squares, nnls

from dolfrac.checks import Array

# A release must lower χ² by this much. Noise alone does so at a given place with a chance of 3e-7,
# and a search covers some hundred places that the sensors can tell apart.
_SIGNIFICANT = 25.0
# Derivatives are differences over this fraction of the mesh's box.
_STEP = 1e-5
# Places have settled when a step gains less than this fraction of χ².
_SETTLED = 1e-6
# The optimiser stops after this many steps in any case, since later rounds move the places again.
_MOST_STEPS = 60
# Another place for a release is taken if it lowers χ² by this much, which is more than noise does.
_BETTER = 0.5
# Exchanging places is tried for this many rounds at most.
_MOST_ROUNDS = 4


class Releases(NamedTuple):
    """The places of some releases, with the best amounts for them and the χ² that is left."""

    points: Array
    amounts: Array
    chi_square: float


class ReleaseSearch(NamedTuple):
    """The greedy search for releases that explain `data`, in the coordinates of the `responses`.

    `rest` is the part of χ² that these coordinates leave out.
    """

    responses: Callable[[Array], Array]
    best_node: Callable[[Array, Array], Any]
    box: Array
    data: Array
    rest: float
    readings: int
    """The number of readings."""

    def run(self, most: int) -> tuple[Releases, bool]:
        """Up to `most` releases, and whether one more would have been significant."""
        found = self._weighed(np.empty((0, self.box.shape[1])))
        while self._freedom(len(found.points) + 1) >= 0 and not self._explained(found):
            more = self._exchanged(self._with_one_more(found.points))
            if not self._significant(found, more):
                break
            if len(more.points) > most:
                return found, True
            found = more
        return self._pruned(found), False

    def _freedom(self, releases: int) -> int:
        return self.readings - releases * (1 + self.box.shape[1])

    def _explained(self, found: Releases) -> bool:
        return found.chi_square - self.rest < _SIGNIFICANT

    def _significant(self, fewer: Releases, more: Releases) -> bool:
        """Whether `more` lowers χ² significantly. A misfit above sigma stands for the noise."""
        variance = max(1.0, more.chi_square / max(self._freedom(len(more.points)), 1))
        return fewer.chi_square - more.chi_square > _SIGNIFICANT * variance

    def _solved(self, rows: Array) -> tuple[Array, Array]:
        """The best non-negative amounts for releases with these responses, and the residual."""
        if not len(rows):
            return np.empty(0), self.data
        sizes = np.linalg.norm(rows, axis=1)
        units = rows / np.where(sizes > 0, sizes, 1.0)[:, None]
        weights = nnls(units.T, self.data, maxiter=100 * len(rows))[0]
        return weights / np.where(sizes > 0, sizes, np.inf), self.data - weights @ units

    def _weighed(self, points: Array) -> Releases:
        amounts, residual = self._solved(self.responses(points))
        return Releases(points[amounts > 0], amounts[amounts > 0], self.rest + residual @ residual)

    def _with_one_more(self, points: Array) -> Releases:
        rows = self.responses(points)
        amounts, residual = self._solved(rows)
        used = rows[amounts > 0]
        known = (
            orth((used / np.linalg.norm(used, axis=1, keepdims=True)).T).T if len(used) else used
        )
        node = self.best_node(residual, known)
        return self._settled(points if node is None else np.vstack([points, node]))

    def _exchanged(self, found: Releases) -> Releases:
        """Take out each release in turn and look for a better place, to leave a local minimum."""
        for _ in range(_MOST_ROUNDS):
            before = found
            for index in range(len(found.points) if len(found.points) > 1 else 0):
                if index < len(found.points) and not self._explained(found):
                    other = self._with_one_more(np.delete(found.points, index, axis=0))
                    found = other if other.chi_square < found.chi_square - _BETTER else found
            if found is before:
                break
        return found

    def _pruned(self, found: Releases) -> Releases:
        """Drop each release that is not significant, since later ones can make it needless."""
        while len(found.points) > 1:
            rests = [np.delete(found.points, index, axis=0) for index in range(len(found.points))]
            fewer = min(map(self._settled, rests), key=lambda releases: releases.chi_square)
            if self._significant(fewer, found):
                break
            found = fewer
        return found

    def _settled(self, points: Array) -> Releases:
        if not len(points):
            return self._weighed(points)
        lower = self.box[0]
        extent = np.ptp(self.box, axis=0)
        (count, dim) = points.shape
        shifts = _STEP * np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])
        known: dict[bytes, Array] = {}

        def around(y: Array) -> Array:
            """The responses by release and shift, which one request gives."""
            if y.tobytes() not in known:
                x = lower + extent * (y.reshape(count, 1, dim) + shifts)
                known[y.tobytes()] = self.responses(x.reshape(-1, dim)).reshape(
                    count, len(shifts), -1
                )
            return known[y.tobytes()]

        def jacobian(y: Array) -> Array:
            rows = around(y)
            columns = np.zeros((count, dim, len(self.data)))
            residual = self._solved(rows[:, 0])[1]
            for release, axis in np.ndindex(count, dim):
                # At the boundary only one side has a response.
                sign, shift = (
                    (1, 1 + axis) if rows[release, 1 + axis].any() else (-1, 1 + dim + axis)
                )
                moved = rows[:, 0].copy()
                moved[release] = rows[release, shift]
                if moved[release].any():
                    columns[release, axis] = sign * (self._solved(moved)[1] - residual) / _STEP
            return columns.reshape(count * dim, -1).T

        start = ((points - lower) / extent).clip(0, 1).ravel()
        # SciPy's first trust region is as large as the start, so that must not be near the origin.
        best = least_squares(
            lambda shifted: self._solved(around(shifted - 1)[:, 0])[1],
            start + 1,
            lambda shifted: jacobian(shifted - 1),
            bounds=(1, 2),
            ftol=_SETTLED,
            xtol=_STEP / 10,
            max_nfev=_MOST_STEPS,
        )
        return self._weighed(lower + extent * (best.x - 1).reshape(count, dim))

"""Fitting an arbitrary g(t) with polynomials, by bisection.

Each panel is judged against the size of g on that panel, so early times keep their digits however
large g becomes. What remains of the error goes along as a signal of its own.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.scalar.signals import Piecewise

TimeFunction = Callable[[Array], Array]

_TERMS = 16
_NODES = legendre.leggauss(_TERMS)[0]
_EPS = np.finfo(float).eps

# The fit gets this fraction of rtol.
_RTOL_FRACTION = 1e-3
# The rounding of a fit allows no smaller misfit than this.
_LEAST_MISFIT = 4e-15
# g counts as zero this far below its earlier peak.
_FADED = 1e-30
# It also does below this, where floats lose their digits.
_TINY = 1e-290
# Within a panel g may rise this far above all that came before. The rounding of the higher values
# would swamp the response to the lower ones.
_MOST_RISE = 16.0
# Bisection cuts the misfit of a smooth g by 2¹⁶, and leaves a jump in one half. A misfit that stays
# within this factor of the parent's and the other half's is noise.
_PLATEAU = 16.0
# Noise is accepted up to this fraction of g, or if its integral is within rounding of the whole.
_MOST_NOISE = 1e-11
# The number of equal intervals in a survey.
_SURVEYED = 2048
# A panel with fewer floats than this has no room for the nodes.
_FEWEST_FLOATS = 500
# The panel at 0 ends no later than this fraction of the first time. A response is accurate from
# 1/ε times that width on.
_DEPTH = 1e-24
# Beyond the panels between known kinks, this many fits may be tried.
_MOST_FITS = 40_000


class _Panels(NamedTuple):
    starts: Array
    series: Array
    misfit: Array
    """Two Legendre coefficients of the error, each up to its sign."""


def survey_times(first: float, last: float) -> Array:
    """The times at which a signal is inspected for features, dense in both t and log t."""
    evenly = np.linspace(0, last, _SURVEYED + 1)[1:]
    return np.union1d(evenly, np.geomspace(first / 1024, last, 512))


def fit_signal(
    g: TimeFunction, first: float, survey: Array, kinks: Array, rtol: float
) -> Piecewise:
    """Fit g up to the last of the sorted `survey` times, for responses from time `first` on.

    g may jump, and may have an integrable singularity at 0 or at one of `kinks`, the times where it
    is known to change abruptly. Other features are found if they cover a survey time.
    """
    last = float(survey[-1])
    known = np.union1d([0.0, last], kinks[(kinks > 0) & (kinks < last)])
    bisection = _Bisection(g, first, known, survey, max(_RTOL_FRACTION * rtol, _LEAST_MISFIT))
    starts, series, misfit = (np.concatenate(c) for c in zip(*bisection.panels(), strict=True))
    order = np.argsort(starts)
    edges = np.append(starts[order], last)
    # The errors of neighbouring panels are unrelated, and average out in a response as these do.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(order), 1))
    kinks = np.union1d(known[:-1], edges[:-1][_is_sliver(edges[:-1], edges[1:])])
    return Piecewise(edges, series[order], kinks, Piecewise(edges, signs * misfit[order], kinks))


def _is_sliver(a: Array, b: Array) -> Array:
    """Whether the halves of a panel could not be fitted."""
    return b - a <= 2 * (_FEWEST_FLOATS + 1) * np.spacing(b)


class _Bisection:
    """Refines all panels together, one level at a time."""

    def __init__(
        self, g: TimeFunction, first: float, known: Array, survey: Array, tolerance: float
    ) -> None:
        self._g = g
        self._first = first
        self._known = known
        self._tolerance = tolerance
        self._survey = np.setdiff1d(survey, known)
        self._surveyed = g(self._survey)
        # A brief peak can lie between the survey times, at one of the kinks.
        before_kinks = np.nextafter(known[1:], 0)
        times = np.concatenate([[0.0], self._survey, before_kinks])
        sizes = np.abs(np.concatenate([[0.0], self._surveyed, g(before_kinks)]))
        order = np.argsort(times)
        self._seen = times[order]
        self._record = np.maximum.accumulate(sizes[order])

    def panels(self) -> Iterator[_Panels]:
        """Batches of finished panels, in no order."""
        a = self._known[:-1]
        b = self._known[1:]
        parent = np.full(len(a), np.inf)
        budget = _MOST_FITS + 4 * len(a)
        while len(a):
            budget -= len(a)
            if budget < 0:
                raise ConvergenceError(
                    f"the time factor of the source cannot be resolved near t = {a[0]:.3g}: it is "
                    "noisy, has many kinks or oscillates too fast; for logged samples pass "
                    "dolfrac.Measured(times, values) as g, or take steps with L1"
                )
            series = np.zeros((len(a), _TERMS))
            misfit = np.zeros(len(a))
            done = np.zeros(len(a), dtype=bool)
            if a[0] == 0 and b[0] <= _DEPTH * self._first:
                innermost, done[0] = self._innermost(b[0])
                if done[0]:
                    yield innermost
            rest = np.flatnonzero(~done & (b - a > _FEWEST_FLOATS * np.spacing(b)))
            if len(rest):
                series[rest], misfit[rest], values = self._fit(a[rest], b[rest])
                # The halves of one panel stand side by side.
                halves = misfit if np.isinf(parent[0]) else misfit.reshape(-1, 2)[:, ::-1].ravel()
                plateau = (misfit < _PLATEAU * halves) & (parent < _PLATEAU * misfit)
                good = self._accepted(a[rest], b[rest], values, misfit[rest], plateau[rest])
                error = (misfit[rest] + _EPS * np.abs(values).max(axis=1))[good] / 2
                done[rest[good]] = True
                yield _Panels(a[rest[good]], series[rest[good]], np.outer(error, [1, 0]))
            for i in np.flatnonzero(~done & _is_sliver(a, b)):
                yield from self._sliver(a[i], b[i])
                done[i] = True
            middle = (a + (b - a) / 2)[~done]
            b = b[~done]
            a = a[~done]
            a, b = np.column_stack([a, middle]).ravel(), np.column_stack([middle, b]).ravel()
            parent = np.repeat(misfit[~done], 2)

    def _fit(self, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """Legendre series, their misfits, and rows of samples that begin with the left end."""
        width = b - a
        # A jump could hide between an end and the first node, unless it is the known one.
        left = np.where(np.isin(a, self._known), np.nextafter(a, b), a)
        right = np.where(np.isin(b, self._known), np.nextafter(b, a), b)
        left[a == 0] = _EPS * width[a == 0]
        times = np.column_stack([left, right, a[:, None] + np.outer(width, _NODES + 1) / 2])
        values = self._g(times.ravel()).reshape(times.shape)
        # In a narrow panel the rounding of the times matters, so the fit takes them as they are.
        basis = legendre.legvander(2 * (times - a[:, None]) / width[:, None] - 1, _TERMS - 1)
        series = np.linalg.solve(basis[:, 2:], values[:, 2:, None])
        misfit = np.abs((basis[:, :2] @ series)[..., 0] - values[:, :2]).max(axis=1)

        panel = np.searchsorted(a, self._survey) - 1
        inside = (panel >= 0) & (self._survey < b[panel])
        panel = panel[inside]
        x = 2 * (self._survey[inside] - a[panel]) / width[panel] - 1
        fitted = legendre.legval(x, series[panel, :, 0].T, tensor=False)
        np.maximum.at(misfit, panel, np.abs(fitted - self._surveyed[inside]))
        return series[..., 0], misfit, values

    def _accepted(self, a: Array, b: Array, values: Array, misfit: Array, plateau: Array) -> Array:
        size = np.abs(values).max(axis=1)
        last = self._known[-1]
        earlier = self._record[np.searchsorted(self._seen, a, side="right") - 1]
        floor = _FADED * earlier + _TINY
        fits = misfit <= self._tolerance * size + floor
        gentle = size <= _MOST_RISE * np.maximum(earlier, np.abs(values[:, 0])) + floor
        # A formula in t sees t rounded, which changes g by ε t g'.
        jitter = 64 * _EPS * np.ptp(values, axis=1) * (b / (b - a))
        slight = misfit <= _MOST_NOISE * size + jitter
        fraction = (b - a) / last
        fleeting = (fraction * _SURVEYED <= 1) & (misfit * fraction <= 4 * _EPS * self._record[-1])
        last_chance = _is_sliver(a, b) & (misfit <= _MOST_NOISE * size)
        return last_chance | np.where(fits | (plateau & slight), gentle, plateau & fleeting)

    def _innermost(self, width: float) -> tuple[_Panels, bool]:
        """The panel at 0, and whether the error of its integral is negligible."""
        panel, power = self._power_law(0.0, width)
        mean, error = panel.series[0, 0], panel.misfit[0, 0]
        negligible = error <= self._tolerance * abs(mean) / _EPS ** (1 + min(power, 0))
        return panel, negligible or width < _TINY / _DEPTH

    def _sliver(self, a: float, b: float) -> Iterator[_Panels]:
        """The two sides of the kink, jump or singularity in a panel too narrow to fit."""
        ends = [end for end in (a, b) if end in self._known]
        point = ends[0] if ends else self._jump(a, b)
        for far in {a, b} - {point}:
            yield self._power_law(point, far)[0]

    def _jump(self, a: float, b: float) -> float:
        low, high = self._g(np.array([a, b]))
        while a < (middle := a + (b - a) / 2) < b:
            [value] = self._g(np.array([middle]))
            if abs(value - low) > abs(high - value):
                b = middle
                high = value
            else:
                a = middle
                low = value
        # Of the two floats, the user typed the round one. Otherwise neither may feel the jump yet.
        return a if float(f"{a:.12g}") == a else b

    def _power_law(self, point: float, far: float) -> tuple[_Panels, float]:
        """A constant panel with the integral of g ≈ c |t - point|ᵖ, and p."""
        times = point + (far - point) / np.array([2.0, 4.0, 8.0])
        times = np.where(times == point, far, times)
        values = self._g(times)
        distances = np.abs(times - point)
        with np.errstate(all="ignore"):
            powers = np.log(values[:-1] / values[1:]) / np.log(distances[:-1] / distances[1:])
        # Noise and further kinks give exponents that disagree, and then g is taken as constant.
        if not abs(powers[0] - powers[1]) < 0.1:
            powers = np.zeros(2)
        if powers.min() < -1 + 16 * _EPS:
            raise ConvergenceError(
                f"the time factor of the source is not integrable at t = {point:g}"
            )
        ends = values[:-1] * (abs(far - point) / distances[:-1]) ** powers
        means = ends / (1 + powers)
        series = np.zeros((1, _TERMS))
        series[0, 0] = means[0]
        misfit = np.abs([[means[0] - means[1], means[0] - ends[0]]])
        return _Panels(np.array([min(point, far)]), series, misfit), float(powers[0])

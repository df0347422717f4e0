"""Finding a contour that has all poles of a projected system on its left. Not collective.

The poles are the zeros of det T(z), which the argument principle counts, and the singularities of
the user's symbols, which Cauchy's theorem reveals.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.stepfree.galerkin.projected_system import ProjectedSystem
from dolfrac.scalar.contour import BromwichContour
from dolfrac.scalar.kernels import SYMBOL_REACH, PowerSum, is_analytic
from dolfrac.scalar.laplace import MOST_GROWTH

# All lengths here are in units of 1/t, for the latest time t that a contour serves.
# A contour starts this far right of any growth.
_APEX = 2.0
# Where it runs along the poles of a wave, it keeps this far off.
_WAVE_APEX = 4.0
# The height of a contour doubles from this one.
_FIRST_HEIGHT = 8.0
# After this many doublings, time steps are cheaper than its nodes.
_MOST_LEVELS = 9
# The poles must be left of a contour that is this much narrower, so that none is close to the real.
_CLEARANCE = 1.25
# The count closes at one of these powers of ten, as long as rounding moves T by less than this.
_RADII = (4, 5, 6, 8, 10, 12, 15, 18, 22, 27, 33, 40, 50, 65, 85, 110, 140)
_SOUND = 1e-3
# An eigenvalue of T⁻¹ (T - K) below this may be zero but for rounding.
_ALGEBRAIC = 1e-6
# A step along the contour is short enough if log det T is this close to linear in log z.
_BEND = 1.0
# Bisection that goes on for more rounds has met a pole.
_MOST_ROUNDS = 40
# More samples than this would follow rounding.
_MOST_SAMPLES = 20_000
# A symbol that tends to a real number is that to within this fraction.
_SYMBOL_ROUNDING = 1e-14
# The relative change of z for a derivative.
_DIFFERENCE_STEP = 1e-5
# Dense matrices are made in batches of this many entries.
_BATCH = 2**21


class ContourShape(NamedTuple):
    """The shape of a Bromwich contour. Each level doubles the nodes that the contour needs."""

    growth: float = 0.0
    height_level: int = 0
    lean_level: int = 0

    def contour(self, t: float, clearance: float = 1.0) -> BromwichContour:
        """The contour for times up to `t`."""
        margin = _WAVE_APEX if self.height_level > 2 else _APEX
        return BromwichContour(
            apex=(self.growth + margin / clearance) / t,
            height=_FIRST_HEIGHT * (2**self.height_level - 1) / clearance / t,
            lean=np.pi / 4 / 2**self.lean_level * clearance,
        )


class _Closure(NamedTuple):
    """The arc that closes a contour for counting."""

    radius: float
    """The largest |z| at which T is known."""
    rounding: float
    """The relative rounding of T there."""


class PoleCounter:
    """The poles of one projected system, for times up to `t`."""

    def __init__(self, projected: ProjectedSystem, t: float) -> None:
        self._projected = projected
        self._t = t
        self._symbols = [P for P in projected.transform.kernels if not isinstance(P, PowerSum)]

    def allows(self, shape: ContourShape) -> bool:
        """Whether a contour has all poles well on its left."""
        contour = shape.contour(self._t, _CLEARANCE)
        return self._dissipates(contour) or (self._clear(contour) and not self._grows_further_out)

    def _dissipates(self, contour: BromwichContour) -> bool:
        """Whether it is plain without a count that T is regular to the right of a contour.

        Let all matrices be symmetric, and those under derivatives semidefinite. If Im Pⱼ ≥ 0 on the
        contour, it is positive right of it, and then so is Im x*T x. On the real axis T increases.
        """
        transform = self._projected.transform
        z = contour.rule(contour.panels(0.0, SYMBOL_REACH * contour.apex, contour.apex))[0]
        symbols = transform.coefficients(z)
        if not (symbols.imag >= -_SYMBOL_ROUNDING * np.abs(symbols)).all():
            return False
        if not self._projected.is_definite(contour.apex):
            return False
        return all(is_analytic(P, contour) for P in self._symbols)

    def cheapest(self) -> ContourShape:
        """The cheapest contour found that has all poles well on its left.

        If there is none, `ConvergenceError` tells why.
        """
        if self.allows(ContourShape()):
            return ContourShape()
        growth = self._growth()
        levels = (n for n in range(_MOST_LEVELS + 1) if self.allows(ContourShape(growth, n, n)))
        level = next(levels, None)
        if level is None:
            last = ContourShape(growth, _MOST_LEVELS, _MOST_LEVELS).contour(self._t, _CLEARANCE)
            if not all(is_analytic(P, last) for P in self._symbols):
                raise ConvergenceError(
                    "the Symbol has a pole or a cut that Krylov cannot get around, or is not "
                    "finite to the left of the imaginary axis; BDF(2, steps) needs only Re z > 0"
                )
            raise ConvergenceError(
                f"the solution oscillates too often before t = {self._t:g} for Krylov; use "
                "Adaptive, or BDF(2, steps) with steps that resolve the frequencies that matter"
            )
        lean = next(
            n for n in range(level + 1) if n == level or self.allows(ContourShape(growth, level, n))
        )
        lower = (n for n in range(level) if self.allows(ContourShape(growth, n, lean)))
        return ContourShape(growth, next(lower, level), lean)

    def finds_growth(self) -> bool:
        """Whether some pole lies as far right as a contour would pass."""
        return self._grows_further_out or not self._clear(self._upright(0.0))

    def _upright(self, growth: float) -> BromwichContour:
        return BromwichContour((growth + _APEX / _CLEARANCE) / self._t, height=0.0, lean=0.0)

    def _growth(self) -> float:
        """The real part of the rightmost pole, times t, to within the distance of the apex."""
        if not self.finds_growth():
            return 0.0
        if not all(is_analytic(P, self._upright(MOST_GROWTH)) for P in self._symbols):
            raise ConvergenceError(
                "the Symbol has a pole or a cut that Krylov cannot get around; it must be "
                "analytic for Re z > 0"
            )
        if self._grows_further_out or not self._clear(self._upright(MOST_GROWTH)):
            raise ConvergenceError(
                f"the solution grows beyond the floats by t = {self._t:g}; check the signs in the "
                "equation"
            )
        low = 0.0
        high = MOST_GROWTH
        while high - low > _APEX / 2:
            middle = (low + high) / 2
            low, high = (low, middle) if self._clear(self._upright(middle)) else (middle, high)
        return high + _APEX / _CLEARANCE

    def _clear(self, contour: BromwichContour) -> bool:
        return all(is_analytic(P, contour) for P in self._symbols) and self._zeros(contour) == 0

    @functools.cached_property
    def _closure(self) -> _Closure:
        frequencies = self._projected.transform.frequencies
        # An order that varies in space degrades slowly beyond its frequency range.
        limit = np.inf
        if frequencies is not None:
            limit = frequencies.high * np.sqrt(frequencies.high / frequencies.low)
        closure = _Closure(10.0 ** _RADII[0] / self._t, _SOUND)
        for radius in np.unique(np.minimum(10.0 ** np.array(_RADII) / self._t, limit)):
            effect = self._projected.beside_matrix(radius, self._projected.matrix_errors[0])
            rounding = np.abs(effect).max()
            if not rounding < _SOUND:
                break
            closure = _Closure(radius, rounding)
        return closure

    @functools.cached_property
    def _grows_further_out(self) -> bool:
        """Whether K + s (T - K) is singular for an s that stands for growth beyond the closure.

        At a small order, even the largest float is no large P(z).
        """
        radius, rounding = self._closure
        derivatives = self._projected.matrices.copy()
        derivatives[0] = 0
        ratios = self._projected.beside_matrix(radius, derivatives)
        if not np.isfinite(ratios).all():
            return False
        mu = np.linalg.eigvals(ratios)
        s = 1 - 1 / mu[np.abs(mu) > max(_ALGEBRAIC, 10 * rounding**0.5)]
        angle = min(self._projected.transform.highest, 1) * np.pi / 2
        return bool(((np.abs(s) > 1) & (np.abs(np.angle(s)) < angle)).any())

    def _zeros(self, contour: BromwichContour) -> int | None:
        """The number of zeros of det T to the right of a contour, or None if one lies on it."""
        span = np.log1p(self._closure.radius * self._t)
        far = contour.point(np.expm1(span) / self._t)

        def path(s: Array) -> Array:
            """Out along the contour for s up to 1, and then back to the real axis on a circle."""
            arc = np.abs(far) * np.exp(1j * np.angle(far) * (2 - s))
            return np.where(s < 1, contour.point(np.expm1(span * np.minimum(s, 1)) / self._t), arc)

        # The first part, where the poles are, gets more of the starting points.
        outward = np.minimum(1.6 ** np.arange(-1, 14) / span, 1)
        corner = min(np.log1p(contour.height * self._t) / span, 1)
        turning = _turning(self._log_determinant, path, np.union1d(outward, [0, corner, 1, 1.5, 2]))
        return None if turning is None else round(-turning / np.pi)

    def _log_determinant(self, z: Array) -> Array:
        """Two rows: log det T up to multiples of 2πi, and its derivative by log z."""
        projected = self._projected
        batch = _BATCH // projected.entries + 1
        here, above, below = (
            projected.transform.coefficients(z * (1 + h))
            for h in (0, _DIFFERENCE_STEP, -_DIFFERENCE_STEP)
        )
        slopes = (above - below) / (2 * _DIFFERENCE_STEP)
        parts = (slice(start, start + batch) for start in range(0, len(z), batch))
        return np.hstack([projected.log_determinant(here[part], slopes[part]) for part in parts])


def _turning(
    logarithm: Callable[[Array], Array], path: Callable[[Array], Array], s: Array
) -> float | None:
    """The change in the imaginary part of a logarithm along a path, first sampled at `s`."""
    samples = logarithm(path(s))
    for _ in range(_MOST_ROUNDS):
        if not np.isfinite(samples).all():
            return None
        (values, slopes) = samples
        steps = np.diff(np.log(path(s)))
        expected = steps * (slopes[1:] + slopes[:-1]) / 2
        miss = np.diff(values) - expected
        miss.imag = np.angle(np.exp(1j * miss.imag))
        coarse = np.flatnonzero(
            (np.abs(miss) > _BEND / 2) | (np.abs(steps * np.diff(slopes)) > _BEND)
        )
        if not len(coarse):
            return float((expected + miss).imag.sum())
        if len(s) > _MOST_SAMPLES:
            return None
        middles = (s[coarse] + s[coarse + 1]) / 2
        s = np.insert(s, coarse + 1, middles)
        samples = np.insert(samples, coarse + 1, logarithm(path(middles)), axis=1)
    return None

"""A window of times that one contour serves, and the error of the basis at those times.

The error is estimated from the change of the solution since the basis was smaller, extrapolated as
a geometric series. Nothing here is collective: it runs on one rank, which tells the others.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.base import FASTEST
from dolfrac.methods.stepfree.expansion import UNDERFLOW, InitialValueProblem
from dolfrac.methods.stepfree.galerkin.inversion import ContourQuadrature, InverseTransform
from dolfrac.methods.stepfree.galerkin.poles import ContourShape, PoleCounter
from dolfrac.methods.stepfree.galerkin.projected_system import ProjectedSystem
from dolfrac.methods.stepfree.galerkin.transform import LaplaceSystem

WINDOW_RATIO = 16.0
"""The ratio of the last time of one window to its first."""

# Times after the last that was asked for get narrower windows, since a wave costs more the later
# it is.
_LATER_WINDOW = 2.0
# The solution is compared with that of a basis which had this fraction fewer solves.
_LOOK_BACK_FRACTION = 0.2
# It had at least this many fewer, since a single solve can add little by chance.
_LOOK_BACK = 3
# An estimate costs many solves. So the basis grows until its residuals promise success, but by no
# more than this fraction of its solves.
_LONGEST_STRIDE = 0.6
# If the changes shrink slowly, the error is taken to be up to this many times the last.
_MOST_EXTRAPOLATION = 6.0
# The error can fall faster than the residual, so an estimate comes this factor early.
_HOPE = 2.0
# A time is new to a basis from this factor outside those it was built for.
_NEW_TIME = 1.3
# So is a time whose data change this many times faster.
_NEW_SCALE = 10.0
# The basis has stalled if a solve adds nothing to it, yet gives this many times the allowed error.
_STALLED = 30.0
# Quadrature gets this fraction of the allowed error, or of the present one while that is larger.
_QUADRATURE_FRACTION = 0.05
# A change within this many times the noise may be rounding.
_NOISY = 4.0
# It is, if it stays there for this many estimates in a row.
_NOISY_ESTIMATES = 3
# Poles that no contour gets around may be those of the projected system alone. They are believed
# once this many counts in a row have found them.
_MOST_FAILED_COUNTS = 4
# A count is taken seriously if its basis has converged, or has had this many solves.
_SETTLED_SOLVES = 40
# Two counts have found the same growth if they agree to this fraction of it.
_SAME_GROWTH = 0.2
# Beyond this many nodes, or this many nodes times the cube of the size of the basis, one inversion
# takes minutes, and time steps are the better method.
_MOST_NODES = 30_000
_MOST_WORK = 1.5e11


class ErrorEstimate(NamedTuple):
    """The solution at some times, with the relative errors of the worst field."""

    done: bool
    coefficients: Array
    errors: Array
    assembly: Array
    needs_precision: bool
    """Whether projections in extended precision would help."""
    norms: Array
    """By time and field, the size against which the residuals are to be weighed."""

    def rows(self, chosen: Array) -> "ErrorEstimate":
        """The estimate at some of its times."""
        by_time = "coefficients", "errors", "assembly", "norms"
        return self._replace(**{name: getattr(self, name)[chosen] for name in by_time})


class TimeWindow:
    """A window of times from `first` to `last`, for a basis that has `size` vectors so far."""

    def __init__(
        self, transform: LaplaceSystem, first: float, last: float, rtol: float, size: int
    ) -> None:
        self._transform = transform
        self._first = first
        self._last = last
        self._rtol = rtol
        self.sizes = [size]
        """The size of the basis at the start, and after each solve for this window."""
        self.shape = ContourShape()
        self.quadrature = self._quadrature_for(self.shape)
        self._last_correction = np.zeros(1)
        self._noisy_estimates = 0
        self._residuals: list[float] = []
        """The weighted residual norms of the bases in `sizes`, but for the last."""
        self._wanted_residual = np.inf
        """The residual norm at which, by the last estimate, the error is small enough."""

        # What is known of the poles.
        self._counted_size = 0
        self._contour_is_valid = False
        self._failed_counts = 0
        self._growth_seen = 0.0

        # The times that the basis has been built for, and its changes at those.
        self._earliest = np.inf
        self._inverse_latest = np.inf
        self._shortest_scale = np.inf
        self._solves_at_widening = 1
        self._changes: dict[int, Any] = {}

    @property
    def apex(self) -> float:
        """A real z to the right of all poles."""
        return self.quadrature.contour.apex

    def inherit_contour(self, later: "TimeWindow", same_system: bool) -> None:
        """Put off the count of poles, if the contour has passed it for a window as late or later.

        A later window's contour lies further to the left. For the same projected system no other
        count is needed.
        """
        if later._contour_is_valid and later.shape == self.shape and later._last >= self._last:
            self._contour_is_valid = same_system
            self._counted_size = self.sizes[-1]

    def record(self, size: int, correction: Array, residual: float) -> None:
        """Note a solve: the new basis size, its result's relative field norms, and its residual."""
        self.sizes.append(size)
        self._last_correction = correction
        self._residuals.append(residual)

    @property
    def stride(self) -> int:
        """The most solves until the next estimate. An inherited basis needs none to guide it."""
        until_comparable = _LOOK_BACK + 2 - len(self.sizes) if self.sizes[0] else 0
        return max(1 + int(_LONGEST_STRIDE * len(self.sizes)), until_comparable)

    def promises_success(self) -> bool:
        """Whether an estimate is worth its cost. It would show the error of a smaller basis."""
        back = self._look_back
        return back is not None and not self._residuals[-back] > self._wanted_residual

    @property
    def _look_back(self) -> int | None:
        """How many solves back lies the basis to compare with, or None if there are too few."""
        solves = len(self.sizes) - 1
        back = max(_LOOK_BACK, int(_LOOK_BACK_FRACTION * solves))
        too_few = solves <= back or len(self.sizes) - self._solves_at_widening < _LOOK_BACK
        return None if too_few else back

    def estimate(self, whole: ProjectedSystem, times: Array, margin: float) -> ErrorEstimate:
        """The solution in the basis as it was after the last solve for this window.

        The contour is moved and refined as far as that needs.
        """
        projected = whole.leading(self.sizes[-1])
        self._note_new_times(times)
        # Counting poles costs as much as several inversions, so it waits for a reason.
        growth_needed = 1 if self._failed_counts else 2
        if projected.size > growth_needed * (self._counted_size + 1):
            self._count_poles(projected, settled=len(self.sizes) > _SETTLED_SOLVES)
        while True:
            result = self._estimate_on_contour(projected, times, margin)
            verified = self._contour_is_valid and self._counted_size == projected.size
            if not result.done or verified:
                return result
            shape = self.shape
            self._count_poles(projected, settled=True)
            if not self._contour_is_valid:
                return result._replace(done=False)
            if self.shape == shape:
                return result

    def _quadrature_for(self, shape: ContourShape) -> ContourQuadrature:
        contour = shape.contour(self._last)
        return ContourQuadrature(contour, self._transform.signals, self._first, self._last)

    def _note_new_times(self, times: Array) -> None:
        """Restart the record of changes if some times lie outside those the basis was built for.

        The recent change of a basis says little of such times.
        """
        scale = min(signal.time_scale(times).min() for signal in self._transform.signals)
        if (
            _NEW_TIME * times.min() < self._earliest
            or _NEW_TIME * (1 / times.max()) < self._inverse_latest
            or _NEW_SCALE * scale < self._shortest_scale
        ):
            self._earliest = min(self._earliest, times.min())
            self._inverse_latest = min(self._inverse_latest, 1 / times.max())
            self._shortest_scale = min(self._shortest_scale, scale)
            self._solves_at_widening = len(self.sizes)
            self._changes = {}

    def _count_poles(self, projected: ProjectedSystem, settled: bool) -> None:
        """Change to a contour that has all poles on its left, if there is one."""
        poles = PoleCounter(projected, self._last)
        shape = self.shape
        self._counted_size = projected.size
        self._contour_is_valid = False
        try:
            if projected.size and (shape.growth or not poles.allows(shape)):
                shape = poles.cheapest()
        except ConvergenceError:
            self._failed_counts += settled
            if self._failed_counts >= _MOST_FAILED_COUNTS:
                raise
            return
        self._failed_counts = 0
        # New growth may belong to the projected system alone, so a second count must confirm it.
        unconfirmed = shape.growth > self._growth_seen + _SAME_GROWTH * shape.growth + 1
        self._growth_seen = shape.growth
        if unconfirmed:
            return
        if shape != self.shape:
            self.shape = shape
            self.quadrature = self._quadrature_for(shape)
        self._contour_is_valid = True

    def _estimate_on_contour(
        self, projected: ProjectedSystem, times: Array, margin: float
    ) -> ErrorEstimate:
        while True:
            inverse, norms, truncation = self._invert(projected, times)
            allowed = margin * self._rtol * norms
            noise = inverse.noise + inverse.projection
            # Beyond a tenth of the solution, the change may come from the quadrature itself.
            attainable = np.maximum(np.maximum(allowed, noise), np.minimum(truncation, norms / 10))
            limit = _QUADRATURE_FRACTION * attainable
            too_coarse = inverse.panels.sum(axis=0) > limit
            above_average = inverse.panels * len(inverse.panels) > limit
            if not self.quadrature.refine((too_coarse & above_average).any(axis=(1, 2))):
                break
        noise = noise + inverse.panels.sum(axis=0)
        error = truncation + noise
        met = (error <= allowed) | (truncation <= noise / 2)
        at_noise_level = (met | (truncation <= _NOISY * noise)).all()
        self._noisy_estimates = self._noisy_estimates + 1 if at_noise_level else 0
        self._wanted_residual = np.inf
        if self._look_back and not at_noise_level and np.isfinite(truncation).all():
            excess = (truncation / np.maximum(allowed - noise, noise / 2)).max()
            self._wanted_residual = _HOPE * self._residuals[-self._look_back] / excess
        added_nothing = self.sizes[-2:] == [projected.size] * 2
        large_correction = self._last_correction > _STALLED * (attainable / norms).max(axis=0)
        stalled = added_nothing and large_correction.any()
        return ErrorEstimate(
            done=bool(met.all() or self._noisy_estimates >= _NOISY_ESTIMATES) and not stalled,
            coefficients=inverse.coefficients,
            errors=np.minimum(error / norms, 1).max(axis=1),
            assembly=np.minimum(inverse.assembly / norms, 1).max(axis=1),
            needs_precision=bool(((error > allowed) & (inverse.projection > noise / 3)).any()),
            norms=np.where(np.isfinite(truncation), norms + noise / self._rtol, norms),
        )

    def _invert(
        self, projected: ProjectedSystem, times: Array
    ) -> tuple[InverseTransform, Array, Array]:
        """The inverse transform, and by time and field its norms and its truncation errors."""
        nodes = self.quadrature.nodes
        dense_work = nodes * projected.size**3 * (not projected.is_complete)
        if nodes > _MOST_NODES or (projected.modes is None and dense_work > _MOST_WORK):
            raise ConvergenceError(
                f"the solution oscillates or travels too much before t = {self._last:g} for Krylov "
                f"to reach rtol={self._rtol:g}; raise rtol, or use Adaptive or BDF(2, steps)"
            )
        inverse = self.quadrature.invert(projected, times)
        least_norm = UNDERFLOW / self._rtol
        if not all(np.isfinite(part).all() for part in inverse):
            zero = InverseTransform(*(np.zeros_like(part) for part in inverse))
            return zero, zero.noise + least_norm, zero.noise + np.inf
        norms = projected.field_norms(inverse.coefficients) + least_norm
        return inverse, norms, self._truncation(projected, times, inverse, norms)

    def _truncation(
        self, projected: ProjectedSystem, times: Array, inverse: InverseTransform, norms: Array
    ) -> Array:
        """The change since a smaller basis, raised where the changes shrink slowly."""
        if projected.is_complete:
            return np.zeros_like(norms)
        solves = len(self.sizes) - 1
        back = self._look_back
        if back is None:
            return np.full_like(norms, np.inf)
        # Where solutions are dear, a slightly smaller basis that has them at hand does as well.
        further = back // 4 if solves > 2 * _SETTLED_SOLVES else 0
        at_hand = filter(self.quadrature.knows, self.sizes[-1 - back - further : -back])
        earlier = projected.leading(max(at_hand, default=self.sizes[-1 - back]))
        difference = inverse.coefficients.copy()
        difference[:, : earlier.size] -= self.quadrature.coefficients(earlier, times)
        change = np.nan_to_num(projected.field_norms(difference), nan=np.inf, posinf=np.inf)
        self._changes.setdefault(solves, (change / norms).max())
        # What is rounding already does not shrink, and hides no slow convergence.
        beyond_noise = np.maximum(change - _NOISY * (inverse.noise + inverse.projection), 0)
        return change + beyond_noise * (self._extrapolation(solves, back) - 1)

    def _extrapolation(self, solves: int, back: int) -> float:
        """How many times the last change the error may be, if the changes shrink as they have."""
        earlier = max((n for n in self._changes if n <= solves - back), default=None)
        if earlier is None:
            return _MOST_EXTRAPOLATION if self._solves_at_widening > 1 else 1.0
        ratio = (self._changes[solves] / self._changes[earlier]) ** (back / (solves - earlier))
        if not ratio < 1:
            return _MOST_EXTRAPOLATION
        # Twice the sum of the changes to come.
        return float(np.clip(2 * ratio / (1 - ratio), 1, _MOST_EXTRAPOLATION))


def windows(ivp: InitialValueProblem, times: Array) -> list[tuple[float, Array]]:
    """The last time of each window, with the positions of those positive `times` that it holds.

    The latest come first, since they are the first to show growth, or a wave that is out of reach.
    """
    valid = ivp.system.frequencies
    if valid and (1 / times.max() < valid.low or FASTEST / times.min() > valid.high):
        raise ValueError(
            f"the order that varies in space was resolved for t from {FASTEST / valid.high:g} "
            f"to {1 / valid.low:g} only; solve again with this time in times"
        )
    latest = float(ivp.times.max()) if len(ivp.times) else 1.0
    lasts = np.array([_window_of(t, latest) for t in times])
    return [(last, np.flatnonzero(lasts == last)) for last in np.unique(lasts)[::-1].tolist()]


def _window_of(t: float, latest: float) -> float:
    ratio = WINDOW_RATIO if t <= latest else _LATER_WINDOW
    return latest * ratio ** math.ceil((math.log(t) - math.log(latest)) / math.log(ratio) - 1e-12)

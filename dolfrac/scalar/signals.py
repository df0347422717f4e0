"""Time signals g(t), and their Duhamel integrals ∫₀ᵗ e^{z(t-s)} g(s) ds in closed form.

A signal is constant, piecewise polynomial, or the broken line through measured samples.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from numpy.polynomial import legendre, polynomial
from scipy.special import factorial

from dolfrac import checks
from dolfrac.checks import Array
from dolfrac.scalar.floats import ROUNDOFF


class Signal:
    """The constant signal g = 1, and the base of all others."""

    reach = 0.0
    """How far along the hyperbola the transform takes to decay, if slower than e^{zt}."""
    misfit: "Signal | None" = None
    """A signal that resembles the error of this signal against the user's g."""

    def transform(self, z: Array, times: Array) -> Array:
        """e^{zt} ĝ(z), with a row for each time."""
        return np.exp(np.outer(times, z)) / z

    def smooth_transform(self, z: Array, times: Array) -> tuple[Array, Array]:
        """`transform` for a g that goes on smoothly after each time, and the size of its terms.

        It decays fast enough for responses that differentiate g up to twice.
        """
        transform = self.transform(z, times)
        return transform, np.abs(transform)

    def values(self, times: Array) -> Array:
        """g(t), which is the limit of λ y(t) for large λ."""
        return np.ones(len(times))

    def time_scale(self, times: Array) -> Array:
        """The time scale on which the response varies at each of `times`."""
        return times


# A panel is forgotten once e^{z · age} has fallen to e to the minus this.
_FORGOTTEN = 50.0
# This many terms of the exponential series reach rounding for |w| < 1.
_TAYLOR_TERMS = 19
# From this |z| · width on, a polynomial of degree 15 is integrated by parts without cancellation.
_BY_PARTS = 32.0
# Panels and nodes are taken in batches of this many pairs, which stay in the cache.
_BATCH = 2**17
# The sums on this many sets of nodes are kept, so that later times continue from earlier ones.
_MOST_KEPT = 64
# Two formulas for one time, such as two calls of linspace, differ by no more than this fraction.
_SAME_TIME = 8 * ROUNDOFF


class Piecewise(Signal):
    """g as a Legendre series on each panel (a, b] between increasing `edges` that start at 0.

    `kinks` are the times, with 0, at which g is known to change abruptly.
    """

    # Without a factor e^{zt} the integrand decays like 1/|z|, once |z| exceeds the inverse
    # distance to the last jump.
    reach = 45.0

    def __init__(
        self, edges: Array, coefficients: Array, kinks: Array, misfit: Signal | None = None
    ) -> None:
        self._edges = edges
        self._widths = np.diff(edges)
        self._coefficients = coefficients
        self.kinks = kinks
        self.misfit = misfit
        self._kept: dict[bytes, tuple[int, Array]] = {}

    def time_scale(self, times: Array) -> Array:
        """The geometric mean of t and the scale of the latest change in g."""
        since_kink = times - self.kinks[_preceding(self.kinks, times)]
        return np.sqrt(times) * np.sqrt(
            np.minimum(since_kink, 4 * self._widths[self._panel(times)])
        )

    def values(self, times: Array) -> Array:
        """g(t), from the left."""
        return self._up_to(self._panel(times), times).sum(axis=1)

    def transform(self, z: Array, times: Array) -> Array:
        """∫₀ᵗ e^{z(t-s)} g(s) ds + g(t)/z, with a row for each time.

        The second term integrates to zero along the contour, and cancels the slow decay of the
        first.
        """
        return self._duhamel(z, times)[1] + np.outer(self.values(times), 1 / z)

    def smooth_transform(self, z: Array, times: Array) -> tuple[Array, Array]:
        """`transform` for a g that goes on smoothly after each time, and the size of its terms.

        After t, g keeps its slope and its curvature for about the width of its panel.
        """
        panel = self._panel(times)
        (earlier, whole) = self._duhamel(z, times)
        widths = np.minimum(self._widths[panel], times)[:, None]
        inverse = 1 / z
        elapsed = times - self._edges[panel]
        at_edge, now = (self._derivatives(panel, e, widths[:, 0]) for e in (0 * elapsed, elapsed))
        now[0, :, 0] = self.values(times)
        # In terms of w = z · width, with derivatives by the width too, nothing has a unit.
        w = z * widths
        (value, slope, curvature) = now[:3]
        onward = (slope * (w + 3) + curvature) * (w / (w + 1)) / (w + 1) ** 2
        near = whole + (value + onward) * inverse
        near_size = np.abs(whole) + (np.abs(value) + np.abs(onward)) * np.abs(inverse)

        # Far out those terms cancel, which integration by parts does in closed form.
        far = np.abs(w) > _BY_PARTS
        v = np.where(far, 1 / w, 0)
        begun = np.exp(np.outer(elapsed, z)) * polynomial.polyval(v, at_edge, tensor=False)
        rest = v**3 * polynomial.polyval(v, now[3:], tensor=False)
        rest += (slope * (3 + v) + curvature * (3 + 3 * v + v**2)) * (v / (1 + v)) ** 3
        far_size = np.abs(earlier) + (np.abs(begun) + np.abs(rest)) * np.abs(inverse)
        values = np.where(far, earlier + (begun - rest) * inverse, near)
        return values, np.where(far, far_size, near_size)

    def _derivatives(self, panel: Array, elapsed: Array, unit: Array) -> Array:
        """At least four derivatives of g within panels, in a unit of time. Axes: order, time, 1."""
        widths = self._widths[panel]
        series = self._coefficients[panel].T
        rows = []
        for _ in range(max(len(series), 4)):
            rows.append(legendre.legval(2 * elapsed / widths - 1, series, tensor=False))
            series = legendre.legder(series) * (2 * unit / widths)
        return np.array(rows)[..., None]

    def _duhamel(self, z: Array, times: Array) -> tuple[Array, Array]:
        """∫ e^{z(t-s)} g(s) ds from 0 to the last edge before t, and from 0 to t."""
        panel = self._panel(times)
        stops, stop_of_time = np.unique(panel, return_inverse=True)
        elapsed = times - self._edges[panel]
        part = self._up_to(panel, times)
        earlier = self._at_edges(z, stops)[stop_of_time] * np.exp(np.outer(elapsed, z))
        rows, columns = np.indices(earlier.shape).reshape(2, -1)
        latest = _integrals(part, elapsed, rows, z[columns]).reshape(earlier.shape)
        return earlier, earlier + latest

    def _up_to(self, panel: Array, times: Array) -> Array:
        """The series of each panel, expanded again on the part that precedes its time."""
        tables = _tables(self._coefficients.shape[1])
        fractions = (times - self._edges[panel]) / self._widths[panel]
        x = np.outer(tables.nodes + 1, fractions) - 1
        return legendre.legval(x, self._coefficients[panel].T, tensor=False).T @ tables.to_series

    def _at_edges(self, z: Array, stops: Array) -> Array:
        """∫₀ᵉ e^{z(e-s)} g(s) ds at the edges e with the increasing numbers `stops`."""
        key = z.tobytes()
        zero = np.zeros(len(z), dtype=complex)
        start, total = self._kept.pop(key, (0, zero))
        if start > stops[0]:
            start = 0
            total = zero
        result = np.zeros((len(stops), len(z)), dtype=complex)
        size = _BATCH // len(z) + 1
        for first in range(start, stops[-1], size):
            panels = np.arange(first, min(first + size, stops[-1]))
            # Each panel counts towards the next stop, if it is still remembered there.
            target = np.searchsorted(stops, panels, side="right")
            ages = self._edges[stops[target]] - self._edges[panels + 1]
            rows, columns = np.nonzero(np.outer(ages, z.real) > -_FORGOTTEN)
            own = _integrals(self._coefficients[panels], self._widths[panels], rows, z[columns])
            np.add.at(
                result.ravel(),
                target[rows] * len(z) + columns,
                own * np.exp(ages[rows] * z[columns]),
            )
        for row, gap in zip(result, np.diff(self._edges[[start, *stops]]), strict=True):
            row += total * np.exp(gap * z)
            total = row
        self._kept[key] = int(stops[-1]), total.copy()
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return result

    def _panel(self, times: Array) -> Array:
        if times.max() > self._edges[-1]:
            raise ValueError(
                f"t = {times.max():g} is beyond {self._edges[-1]:g}, up to which the source was "
                "read; solve again with this time in times"
            )
        return _preceding(self._edges, times)


def _preceding(edges: Array, times: Array) -> Array:
    """For each time, the number of the last edge that lies before it by more than rounding."""
    return np.searchsorted(edges, times * (1 - _SAME_TIME)) - 1


class LinearPanels(Piecewise):
    """g from `left[i]` to `right[i]` on panel i. It keeps its digits where it starts from zero."""

    def __init__(self, edges: Array, left: Array, right: Array) -> None:
        super().__init__(edges, np.column_stack([right + left, right - left]) / 2, edges)
        self._left = left

    def _up_to(self, panel: Array, times: Array) -> Array:
        rise = self._coefficients[panel, 1] * (times - self._edges[panel]) / self._widths[panel]
        return np.column_stack([self._left[panel] + rise, rise])


class _Tables(NamedTuple):
    """Matrices that act on rows of values or of Legendre coefficients on [-1, 1]."""

    nodes: Array
    to_series: Array
    to_moments: Array
    """The matrix from the coefficients of p to its moments ∫ xʲ p / j!."""
    fine_nodes: Array
    to_fine: Array
    """The matrix from coefficients to the values at `fine_nodes`, times their Gauss weights."""
    to_left: Array
    to_right: Array
    """The matrix from coefficients to all derivatives at 1, as `to_left` is for those at -1."""


@functools.cache
def _tables(terms: int) -> _Tables:
    nodes = legendre.leggauss(terms)[0]
    (fine, weights) = legendre.leggauss(terms + 16)
    to_fine = legendre.legvander(fine, terms - 1).T * weights
    powers = np.arange(_TAYLOR_TERMS)
    left, right = (
        np.array([legendre.legval(end, legendre.legder(np.eye(terms), j)) for j in range(terms)]).T
        for end in (-1.0, 1.0)
    )
    return _Tables(
        nodes=nodes,
        to_series=np.linalg.inv(legendre.legvander(nodes, terms - 1)).T,
        to_moments=to_fine @ (fine[:, None] ** powers / factorial(powers)),
        fine_nodes=fine,
        to_fine=to_fine,
        to_left=left,
        to_right=right,
    )


def _integrals(coefficients: Array, widths: Array, rows: Array, z: Array) -> Array:
    """∫ e^{z(b-s)} p(s) ds over [b - width, b], for each z and the panel that `rows` gives it."""
    terms = coefficients.shape[1]
    tables = _tables(terms)
    w = widths[rows] / 2 * z
    result, size = np.empty_like(w), np.abs(w)
    # Integration by parts is exact, but it cancels where the exponential varies slowly.
    slow = size < 1
    fast = size >= (terms if terms > 2 else 1)
    between = ~slow & ~fast
    result[slow] = np.exp(w[slow]) * _horner(coefficients @ tables.to_moments, rows[slow], -w[slow])
    values = (coefficients @ tables.to_fine)[rows[between]]
    result[between] = (np.exp(np.outer(w[between], 1 - tables.fine_nodes)) * values).sum(axis=1)
    inverse = 1 / w[fast]
    left, right = (
        _horner(coefficients @ to_end, rows[fast], inverse)
        for to_end in (tables.to_left, tables.to_right)
    )
    result[fast] = (np.exp(2 * w[fast]) * left - right) * inverse
    return result * (widths[rows] / 2)


def _horner(polynomials: Array, rows: Array, x: Array) -> Array:
    """Polynomial number `rows[i]` at `x[i]`."""
    total = np.zeros_like(x)
    for column in np.ascontiguousarray(polynomials.T[::-1]):
        total *= x
        total.real += column[rows]
    return total


class Measured:
    """The piecewise linear g(t) through samples, constant beyond the first and the last.

    It goes wherever a g does, as in `source=(Measured(times, rates), well)`. `Krylov` and `Eigen`
    integrate it exactly, however noisy it is. Building and calling it are not collective, but it
    must be the same on every rank.

    Args:
        times: The times of the samples, which must not decrease. A repeated time is a jump, and
            g has the earlier value at that time itself.
        values: A finite number for each time. Masked samples, and the gaps of pandas, are left out.

    Attributes:
        times: A read-only copy of the times.
        values: A read-only copy of the values.
    """

    def __init__(self, times: npt.ArrayLike, values: npt.ArrayLike) -> None:
        times, masked_times = checks.unmasked("times", times)
        values, masked_values = checks.unmasked("values", values)
        self.times = checks.flat_column(checks.real_array("times", times))
        self.values = checks.flat_column(checks.real_array("values", values))
        if self.times.ndim == 1 and self.values.shape == self.times.shape:
            masked = checks.flat_column(masked_times) | checks.flat_column(masked_values)
            present = ~np.broadcast_to(masked, self.times.shape)
            self.times = self.times[present]
            self.values = self.values[present]
        if self.times.ndim != 1 or not self.times.size or self.values.shape != self.times.shape:
            raise ValueError(
                "times and values must be flat, non-empty arrays of one length, got the shapes "
                f"{self.times.shape} and {self.values.shape}"
            )
        backwards = np.flatnonzero(np.diff(self.times) < 0)
        if len(backwards):
            i = backwards[0]
            raise ValueError(
                f"times must not decrease, but times[{i + 1}] = {self.times[i + 1]} follows "
                f"{self.times[i]}; sort the samples"
            )
        self.times.flags.writeable = self.values.flags.writeable = False

    def __call__(self, t: npt.ArrayLike) -> Any:
        """The value g(t) at one time, or at an array of times."""
        values = _limit(self, np.asarray(t, dtype=float), "left")
        return values if values.ndim else float(values)

    def __repr__(self) -> str:
        return f"<Measured: {len(self.times)} samples up to t = {self.times[-1]:g}>"


def _limit(g: Measured, t: Array, side: Any) -> Array:
    """The limit of g from the left or from the right."""
    following = np.searchsorted(g.times, t, side)
    a = np.maximum(following - 1, 0)
    b = np.minimum(following, len(g.times) - 1)
    width = np.where(a < b, g.times[b] - g.times[a], 1.0)
    between = (g.times[b] - t) / width * g.values[a] + (t - g.times[a]) / width * g.values[b]
    return np.where(a < b, between, g.values[a])


def exact_signal(g: Measured, factor: float) -> LinearPanels:
    """The signal `factor` · g, exact for all t > 0."""
    # The last panel is constant, and reaches beyond any time that a contour can serve.
    edges = np.union1d([0.0, 1e250], g.times[g.times > 0])
    left = _limit(g, edges[:-1], "right")
    right = _limit(g, edges[1:], "left")
    return LinearPanels(edges, factor * left, factor * right)

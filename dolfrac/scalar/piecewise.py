"""An arbitrary time signal g(t) as piecewise polynomials, for the Duhamel formula."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial import legendre

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.scalar.derivative import Derivative
from dolfrac.scalar.laplace import Signal

_TERMS = 12
_MOST_PANELS = 20_000
_EPS = np.finfo(float).eps

_NODES = legendre.leggauss(_TERMS)[0]
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, _TERMS - 1)).T
_FINE_NODES, _FINE_WEIGHTS = legendre.leggauss(32)
_TO_FINE = legendre.legvander(_FINE_NODES, _TERMS - 1).T * _FINE_WEIGHTS
# Entry [k, j] is the j-th derivative of the k-th Legendre polynomial at one end of [-1, 1].
_LEFT, _RIGHT = (
    np.array([legendre.legval(end, legendre.legder(np.eye(_TERMS), j)) for j in range(_TERMS)]).T
    for end in (-1.0, 1.0)
)


def survey_times(first: float, last: float) -> Array:
    """The times at which a signal is inspected for features, dense in both t and log t."""
    return np.union1d(np.linspace(0, last, 2049)[1:], np.geomspace(first / 1024, last, 512))


class Piecewise(Signal):
    """g on (0, `last`], accurate enough for responses at times from `first` on.

    g may jump, and may have an integrable singularity at 0. `kinks` are times where it is known
    to change abruptly. Other features are found if they cover one of `survey_times`.
    """

    # Without a factor e^{zt} the integrand decays like 1/|z|, once |z| exceeds the inverse
    # distance to the last jump.
    reach = 45.0

    def __init__(
        self, g: Callable[[float], float], first: float, last: float, kinks: Array, rtol: float
    ) -> None:
        self.last = last
        kinks = np.union1d([0.0], kinks[(kinks > 0) & (kinks < last)])
        starts, coefficients = zip(*_panels(g, first, np.append(kinks, last), rtol), strict=True)
        self._starts, self._coefficients = np.array(starts), np.array(coefficients)
        self._widths = np.diff(self._starts, append=last)
        self._kinks = np.union1d(kinks, self._starts[self._widths < 1e-9 * self._starts])

    def time_scale(self, times: Array) -> Array:
        """The geometric mean of t and the scale of the latest change in g."""
        since_kink = times - self._kinks[np.searchsorted(self._kinks, times) - 1]
        return np.sqrt(times * np.minimum(since_kink, 4 * self._widths[self._panel(times)]))

    def transform(self, derivative: Derivative, z: Array, times: Array) -> Array:
        """∫₀ᵗ e^{z(t-s)} g(s) ds + g(t)/z, with a row for each time.

        The second term integrates to zero along the contour, and cancels the slow decay of the
        first.
        """
        panel = self._panel(times)
        wanted = np.unique(panel)
        before = np.zeros((len(wanted), len(z)), dtype=complex)
        total, row = np.zeros_like(z), int(wanted[0] == 0)
        for p in range(wanted[-1]):
            own = _integrals(self._coefficients[p : p + 1], self._widths[p : p + 1], z)[0]
            total = total * np.exp(z * self._widths[p]) + own
            if wanted[row] == p + 1:
                before[row], row = total, row + 1
        # The polynomial of the last panel, expanded again on the part that precedes t.
        elapsed = times - self._starts[panel]
        x = np.outer(elapsed / self._widths[panel], _NODES + 1) - 1
        part = legendre.legval(x.T, self._coefficients[panel].T, tensor=False).T @ _TO_LEGENDRE
        earlier = before[np.searchsorted(wanted, panel)] * np.exp(np.outer(elapsed, z))
        return earlier + _integrals(part, elapsed, z) + np.outer(part.sum(axis=1), 1 / z)

    def _panel(self, times: Array) -> Array:
        if times.max() > self.last:
            raise ValueError(
                f"t = {times.max():g} is beyond {self.last:g}, up to which the source was read; "
                "solve again with this time in times"
            )
        return np.searchsorted(self._starts, times) - 1


def _integrals(coefficients: Array, widths: Array, z: Array) -> Array:
    """∫ e^{z(b-s)} p(s) ds over panels [b - width, b], for Legendre series p."""
    w = np.outer(widths / 2, z)
    slow = np.abs(w) < 16
    # Integration by parts is exact, but it cancels where the exponential varies slowly.
    inverse = 1 / np.where(slow, 1.0, w)
    left, right = (
        np.polynomial.polynomial.polyval(inverse, (coefficients @ end).T[..., None], tensor=False)
        for end in (_LEFT, _RIGHT)
    )
    result = (np.exp(2 * w) * left - right) * inverse
    values = (coefficients @ _TO_FINE)[np.nonzero(slow)[0]]
    result[slow] = (np.exp(np.outer(w[slow], 1 - _FINE_NODES)) * values).sum(axis=1)
    return result * (widths / 2)[:, None]


def _panels(
    g: Callable[[float], float], first: float, edges: Array, rtol: float
) -> Iterator[tuple[float, Array]]:
    """Bisect until a polynomial fits on each panel; yield starts and Legendre coefficients."""

    def sample(times: Array) -> Array:
        return np.array([g(t) for t in times.tolist()])

    survey = np.setdiff1d(survey_times(first, edges[-1]), edges)
    surveyed = sample(survey)
    # A brief peak can lie between the survey times, at one of the edges.
    peak = np.abs(sample(edges[edges > first / 2] * (1 - 4 * _EPS))).max()
    typical = max(np.abs(surveyed[survey > first / 2]).mean(), 1e-10 * peak, 1e-280)
    pending = list(zip(edges[-2::-1], edges[:0:-1], strict=True))
    for _ in range(2 * _MOST_PANELS):
        a, b = pending.pop()
        if b < 1e-290:
            break
        values = sample(a + (b - a) * (_NODES + 1) / 2)
        coefficients = values @ _TO_LEGENDRE
        # The nodes leave a margin at each end, in which a jump could hide.
        margin = max(1e-14 * (b - a), 4 * _EPS * b)
        ends = np.clip([a + margin, b - margin], a, b)
        inside = slice(*np.searchsorted(survey, ends))
        x = 2 * (np.append(ends, survey[inside]) - a) / (b - a) - 1
        known = np.append(sample(ends), surveyed[inside])
        misfit = np.abs(legendre.legval(x, coefficients) - known).max()
        allowed = max(1e-3 * rtol, 1e-14) * np.abs(values).max() + 1e-14 * typical
        # Rounding t changes g by ε t g'. This also ends the bisection of a jump.
        allowed += 16 * _EPS * b * np.ptp(np.append(values, known[:2])) / (b - a)
        if b < first / 2:
            # Long before the first time, only the integral of the misfit counts.
            allowed += 1e-15 * typical * first / (b - a)
        if misfit > allowed and b - a > 16 * _EPS * b:
            pending += [((a + b) / 2, b), (a, (a + b) / 2)]
            continue
        yield a, coefficients
        if not pending:
            return
    raise ConvergenceError(
        f"the time factor of the source cannot be resolved near t = {a:.3g}: it is noisy, "
        "oscillates too fast or is not integrable; smooth it, or use L1"
    )

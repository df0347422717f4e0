"""The scalar equation a(∂ₜ) y + λ b(∂ₜ) y = g, for λ ≥ 0.

Divided by b it is Q(∂ₜ) y + λ y = g/b with Q = a/b, which `Response` inverts. A wave has a pair of
poles where Q(z) = -λ. They lie on the root locus, the curve on which arg Q = π. That is traced once
on a polar grid, and each pole is then found from it by Newton's method.
"""

from collections.abc import Callable, Sequence

import numpy as np

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.scalar.contour import BromwichContour
from dolfrac.scalar.kernels import FrequencyRange, Kernel, PowerSum, is_analytic
from dolfrac.scalar.signals import Signal

# A hyperbola's rule is blind to poles beyond this angle.
_WIDEST_ANGLE = np.pi - 0.07
# The grid has this many angles, and this step in log |z|.
_ANGLES = 40
_RADIAL_STEP = 0.2
# In units of 1/t, it reaches from where poles no longer matter to where the hyperbola ends.
_INNERMOST = 1e-3
_OUTERMOST = 1e21
# Points of the locus that lie further apart than this, in log z, belong to different branches.
_LONGEST_GAP = 2.5 * _RADIAL_STEP
# A point this close to the rim of the grid lies on it.
_ON_RIM = 0.02
# A pole this far right of the imaginary axis, in angle, is no longer rounding but growth.
_GROWING_ANGLE = 1e-2
# One more Newton step from this close to a root reaches rounding.
_ROOT_TOLERANCE = 1e-9
_MOST_NEWTON_STEPS = 30
# Poles within this angle of the imaginary axis ring for many periods.
_RINGING_ANGLE = 0.1


class Combination:
    """Σ wⱼ Pⱼ(z) + `constant`."""

    def __init__(self, kernels: Sequence[Kernel], weights: Array, constant: float = 0.0) -> None:
        self.terms = [(w, P) for w, P in zip(weights.tolist(), kernels, strict=True) if w]
        self._constant = constant

    def __call__(self, z: Array) -> Array:
        """The value of the combination at each z."""
        return sum((w * P.symbol(z) for w, P in self.terms), np.full_like(z, self._constant))

    def slope(self, z: Array) -> Array:
        """The derivative Σ wⱼ Pⱼ'(z) of the combination at each z."""
        return sum((w * P.slope(z) for w, P in self.terms), np.zeros_like(z))

    def relative_rounding(self, z: Array) -> float:
        """The largest relative rounding error at the z, where a `Symbol`'s formula cancels."""
        noise = sum(np.abs(w * P.rounding(z)) for w, P in self.terms)
        return float(np.max(noise / np.abs(self(z))))


class Quotient:
    """Q = a/b, for times whose inverses lie in a range.

    Attributes:
        is_regular: Whether each λ ≥ 0 has at most one pair of poles, which does not grow, and Q has
            no singularity off the negative axis. Nothing else holds otherwise.
        highest: The least α with |arg Q| ≤ απ/2 on the imaginary axis, within the range.
        rings: Whether the poles of stiff modes are hardly damped.
    """

    def __init__(self, a: Combination, b: Combination, rates: FrequencyRange) -> None:
        self.a = a
        self.b = b
        self.rates = rates
        low, high = np.log([_INNERMOST * rates.low, _OUTERMOST * rates.high])
        radii = np.linspace(low, high, int((high - low) / _RADIAL_STEP))
        grid = radii[:, None] + 1j * np.linspace(0, _WIDEST_ANGLE, _ANGLES)
        with np.errstate(all="ignore"):
            values = self.symbol(np.exp(grid))
            self._locus, self._log_eigenvalues = locus, _ = _root_locus(grid, values)
            on_axis = self.symbol(1j * np.geomspace(*rates, _ANGLES))
        self.highest = float(np.abs(np.angle(on_axis)).max() / (np.pi / 2))
        to_rim = np.minimum.reduce(
            [locus.real - low, high - locus.real, _WIDEST_ANGLE - locus.imag]
        )
        ends_inside = to_rim[[0, -1]] > _ON_RIM if len(locus) else np.zeros(2, dtype=bool)
        self._starts_at_zero = bool(ends_inside[0])
        """Whether a zero of a is a pole for λ = 0, as in the telegraph equation."""
        self.rings = bool((locus[-1:].imag < np.pi / 2 + _RINGING_ANGLE).any())
        wedge = BromwichContour(rates.low, height=0.0, lean=_WIDEST_ANGLE - np.pi / 2)
        symbols = [P for _, P in a.terms + b.terms if not isinstance(P, PowerSum)]
        self.is_regular = bool(
            np.isfinite(values).all()
            and (values[:, 0].real > 0).all()
            and (np.abs(np.diff(locus)) < _LONGEST_GAP).all()
            and (locus.imag > np.pi / 2 - _GROWING_ANGLE).all()
            and not ends_inside[1]
            and all(is_analytic(P, wedge) for P in symbols)
        )

    def covering(self, times: Array) -> "Quotient":
        """The quotient a/b on a range of rates that covers `times` too."""
        rates = FrequencyRange(
            min(self.rates.low, 1 / times.max()), max(self.rates.high, 1 / times.min())
        )
        wider = self if rates == self.rates else Quotient(self.a, self.b, rates)
        if not wider.is_regular:
            raise ConvergenceError(
                f"the solution has other poles between t = {times.min():g} and {times.max():g} "
                "than at the times of the solve; solve again with these in times"
            )
        return wider

    def symbol(self, z: Array | float) -> Array:
        """Q(z), which is real for z > 0."""
        points = np.asarray(z, dtype=complex)
        values = self.a(points) / self.b(points)
        return values if np.iscomplexobj(z) else values.real

    def slope(self, z: Array) -> Array:
        """Q'(z)."""
        b = self.b(z)
        return (self.a.slope(z) - self.a(z) / b * self.b.slope(z)) / b

    def poles(self, eigenvalues: Array) -> Array:
        """For each real λ the root of Q(z) + λ = 0 in the upper half plane, or NaN for none."""
        result = np.full(len(eigenvalues), np.nan + 0j)
        if not len(self._locus):
            return result
        logarithms = np.log(eigenvalues.real.clip(min=np.finfo(float).tiny))
        lowest = -np.inf if self._starts_at_zero else self._log_eigenvalues[0]
        chosen = (lowest <= logarithms) & (logarithms <= self._log_eigenvalues[-1])
        z = np.exp(np.interp(logarithms[chosen], self._log_eigenvalues, self._locus))
        wanted = eigenvalues[chosen]
        for _ in range(_MOST_NEWTON_STEPS):
            step = (self.a(z) + wanted * self.b(z)) / (self.a.slope(z) + wanted * self.b.slope(z))
            z = z - step
            if (np.abs(step) < _ROOT_TOLERANCE * np.abs(z)).all():
                # Rounding must not let a fast wave grow.
                result[chosen] = np.minimum(z.real, 0) + 1j * np.abs(z.imag)
                return result
        raise ConvergenceError("Krylov cannot find the frequencies of the equation; use Adaptive")


def _root_locus(grid: Array, values: Array) -> tuple[Array, Array]:
    """The log z and log λ with Q(z) = -λ on the edges of a grid of log z, sorted by λ."""
    logarithms = np.log(-values)
    places: list[Array] = []
    log_eigenvalues: list[Array] = []
    for one, other in (np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:]):
        phase, next_phase = logarithms[one].imag, logarithms[other].imag
        crosses = ((phase < 0) != (next_phase < 0)) & (np.abs(phase - next_phase) < np.pi)
        fraction = (phase / (phase - next_phase))[crosses]
        for found, table in (places, grid), (log_eigenvalues, logarithms.real):
            found.append((1 - fraction) * table[one][crosses] + fraction * table[other][crosses])
    order = np.argsort(np.concatenate(log_eigenvalues))
    return np.concatenate(places)[order], np.concatenate(log_eigenvalues)[order]


class Filtered(Signal):
    """The signal whose transform is that of `signal`, times the function `factor` of z."""

    def __init__(self, signal: Signal, factor: Callable[[Array], Array]) -> None:
        self._signal = signal
        self._factor = factor
        self.reach = signal.reach
        self.misfit = None if signal.misfit is None else Filtered(signal.misfit, factor)

    def transform(self, z: Array, times: Array) -> Array:
        """e^{zt} ĝ(z), with a row for each time."""
        return self._signal.transform(z, times) * self._factor(z)

    def values(self, times: Array) -> Array:
        """NaN at each time, since the values of a filtered signal are not known."""
        return np.full(len(times), np.nan)

    def time_scale(self, times: Array) -> Array:
        """The time scale of the unfiltered signal at each of `times`."""
        return self._signal.time_scale(times)

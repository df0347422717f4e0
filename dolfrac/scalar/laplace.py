"""Solutions of the scalar equation P(∂ₜ) y + λ y = g, by Laplace inversion on a hyperbola.

For any signal g the answer has the form y(t) = Re Σₖ Wₖ(t) / (P(zₖ) + λ). The weights do not
depend on λ, so the same rule serves eigenvalues and small matrices.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.scalar.derivative import Derivative

# A contour serves times up to this ratio. Beyond it the early values would drown in rounding.
_TIME_RATIO = 32.0
# Quadrature and truncation errors are about exp(-_DIGITS).
_DIGITS = 38.0


def hyperbola(
    first: float, last: float, opening: float = np.pi / 2, reach: float = 0.0
) -> tuple[Array, Array]:
    """Nodes z and weights w with Re Σ w e^{zt} F(z) = f(t) for `first` ≤ t ≤ `last`.

    F must be analytic for |arg z| < π/2 + `opening`. The trapezoidal rule runs along
    z = μ (1 + sin(ix - opening/2)), up to x = `reach` at least.
    """
    mu, angle = 2 / last, opening / 2
    step = 2 * np.pi * 0.9 * angle / _DIGITS
    end = max(np.arccosh((_DIGITS + 4) / (mu * first * np.sin(angle))), reach)
    phase = 1j * np.arange(0, end + step, step) - angle
    weights = mu * np.cos(phase) * step / np.pi
    weights[0] /= 2
    return mu * (1 + np.sin(phase)), weights


class Signal:
    """The constant signal g = 1, and the base of all others."""

    reach = 0.0
    """How far along the hyperbola the transform takes to decay, if slower than e^{zt}."""

    def transform(self, derivative: Derivative, z: Array, times: Array) -> Array:
        """e^{zt} ĝ(z), with a row for each time."""
        return np.exp(np.outer(times, z)) / z

    def time_scale(self, times: Array) -> Array:
        """The time scale on which the response varies at each of `times`."""
        return times


class InitialValue(Signal):
    """The signal that stands for y(0) = 1: ĝ = P(z)/z, whose response is E_α(-λtᵅ)."""

    def transform(self, derivative: Derivative, z: Array, times: Array) -> Array:
        """e^{zt} P(z)/z, with a row for each time."""
        return super().transform(derivative, z, times) * derivative.symbol(z)


def _require_bounded(exponent: float, t: float) -> None:
    if not exponent < 600:
        raise OverflowError(f"the solution grows beyond the floats by t = {t:g}")


class Rule(NamedTuple):
    """y(times[rows]) = Re weights @ (1 / (symbols + λ))."""

    rows: Array
    symbols: Array
    weights: Array


class Response:
    """The response to one signal at fixed positive times, as a function of λ."""

    def __init__(self, signal: Signal, derivative: Derivative, times: Array) -> None:
        self.signal, self.derivative, self.times = signal, derivative, times
        group = ((np.log(times.max()) - np.log(times)) / np.log(_TIME_RATIO)).astype(int)
        self._groups = [np.flatnonzero(group == label) for label in np.unique(group)]
        self._exponential = isinstance(signal, InitialValue) and not derivative.fractional
        self._rules: dict[tuple[int, float, int], Rule] = {}

    def __call__(self, eigenvalues: Array) -> Array:
        """y(t; λ) for real λ, with a row for each time."""
        if self._exponential:
            # The exponential keeps its relative accuracy however far it has decayed.
            exponents = -np.outer(self.times, eigenvalues) / self.derivative.terms[0][1]
            _require_bounded(exponents.max(initial=0.0), self.times.max())
            return np.exp(exponents)
        values = np.empty((len(self.times), len(eigenvalues)))
        for rule in self.rules(eigenvalues[eigenvalues < 0]):
            values[rule.rows] = (rule.weights @ (1 / (rule.symbols[:, None] + eigenvalues))).real
        return values

    def magnitudes(self, eigenvalues: Array) -> Array:
        """The summed size of the terms that make up each value, which sets its rounding error."""
        if self._exponential:
            return self(eigenvalues)
        sizes = np.empty((len(self.times), len(eigenvalues)))
        for rows, symbols, weights in self.rules(eigenvalues[eigenvalues < 0]):
            sizes[rows] = np.abs(weights) @ np.abs(1 / (symbols[:, None] + eigenvalues))
        return sizes

    def rules(self, eigenvalues: Array, narrowing: int = 0) -> Iterator[Rule]:
        """Rules that hold at the given complex λ and at every λ ≥ 0.

        Each unit of `narrowing` halves the angle between the contour and the imaginary axis.

        Raises:
            OverflowError: If some λ grows or oscillates beyond what a rule can follow.
        """
        poles = self.derivative.poles(eigenvalues) if len(eigenvalues) else np.empty(0)
        for index, rows in enumerate(self._groups):
            times = self.times[rows]
            last = times.max()
            # Growth and angle are rounded, so that nearby spectra share their rules.
            growth = float(np.ceil(poles.real.max(initial=0.0) * last))
            _require_bounded(growth, last)
            near = poles[poles.imag != 0] * last - growth
            angle = np.arctan2(1 - near.real, 1 + np.abs(near.imag)).min(initial=np.pi / 2)
            halvings = int(np.ceil(np.log2(np.pi / 2 / angle))) + narrowing
            if halvings > 10:
                raise OverflowError(f"the solution oscillates too often before t = {last:g}")
            key = (index, growth, halvings)
            if key not in self._rules:
                z, w = hyperbola(times.min(), last, np.pi / 2 ** (halvings + 1), self.signal.reach)
                z = z + growth / last
                weights = w * self.signal.transform(self.derivative, z, times)
                self._rules[key] = Rule(rows, self.derivative.symbol(z), weights)
            yield self._rules[key]

"""Solutions of the scalar equation P(∂ₜ) y + λ y = g, by Laplace inversion on a hyperbola.

For any signal g and λ ≥ 0 the answer has the form y(t) = Re Σₖ Wₖ(t) / (P(zₖ) + λ). Any other λ
can give the transform a pole, whose residue is added as far as the rule misses it.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import rgamma

from dolfrac.checks import Array
from dolfrac.scalar.contour import Hyperbola
from dolfrac.scalar.kernels import PowerSum
from dolfrac.scalar.quotient import Quotient
from dolfrac.scalar.signals import Signal

MOST_GROWTH = 600.0
"""Growth by more than e to this power leaves no room in the floats."""

# A contour serves times up to this ratio. Beyond it the early values would drown in rounding.
_TIME_RATIO = 32.0
# A pole nearer to a node than this many steps would cancel digits against its own residue.
_CLEARANCE = 0.25
# Each halving of a contour's opening doubles its nodes. More than this many would take minutes.
_MOST_NODES = 60_000


class InitialValue(Signal):
    """The signal that stands for y(0) = 1: ĝ = P(z)/z, whose response is E_α(-λtᵅ)."""

    def __init__(self, derivative: PowerSum) -> None:
        self.derivative = derivative

    def transform(self, z: Array, times: Array) -> Array:
        """e^{zt} P(z)/z, with a row for each time."""
        return super().transform(z, times) * self.derivative.symbol(z)

    def values(self, times: Array) -> Array:
        """The memory kernel Σ w t^{-α} / Γ(1 - α)."""
        return np.sum([w * rgamma(1 - a) * times**-a for a, w in self.derivative.terms], axis=0)


class ContourRule(NamedTuple):
    """A quadrature rule with y(times[rows]) = Re weights @ (1 / (symbols + λ))."""

    rows: Array
    symbols: Array
    weights: Array
    misfit: Array | None = None
    """The weights for the error of the signal."""


class ResponseValues(NamedTuple):
    """Responses y(t; λ), with a row for each time and a column for each λ.

    Beyond the range of the floats they are not finite.
    """

    y: Array
    terms: Array
    """The summed size of the terms that make up y, which sets its rounding error."""


class Response:
    """The response to one signal at fixed positive times, as a function of λ."""

    def __init__(self, signal: Signal, derivative: PowerSum | Quotient, times: Array) -> None:
        # An initial value is the same under any derivative, and its signal is not.
        if isinstance(signal, InitialValue):
            assert isinstance(derivative, PowerSum)
            signal = InitialValue(derivative)
        self.signal = signal
        self.derivative = derivative
        self.times = times
        # The contours do not depend on the other times, so a signal can keep its work on them.
        powers = np.ceil(np.log2(times) / np.log2(_TIME_RATIO))
        self._groups = {_TIME_RATIO**k: np.flatnonzero(powers == k) for k in np.unique(powers)}
        self._rules: dict[tuple[Hyperbola, float], ContourRule] = {}

    @cached_property
    def misfit(self) -> "Response | None":
        """The response to the error of the signal."""
        misfit = self.signal.misfit
        return None if misfit is None else Response(misfit, self.derivative, self.times)

    @cached_property
    def _values(self) -> Array:
        return self.signal.values(self.times)

    def __call__(self, eigenvalues: Array) -> Array:
        """y(t; λ), with a row for each time."""
        return self.evaluate(eigenvalues).y

    def evaluate(self, eigenvalues: Array) -> ResponseValues:
        """y(t; λ) for real or complex λ, each to its own accuracy whatever the others are."""
        with np.errstate(all="ignore"):
            if isinstance(self.signal, InitialValue) and not self.signal.derivative.fractional:
                # The exponential keeps its relative accuracy however far it has decayed.
                y = np.exp(-np.outer(self.times, eigenvalues) / self.signal.derivative.terms[0][1])
                return ResponseValues(y, np.abs(y))
            shape = (len(self.times), len(eigenvalues))
            y = np.empty(shape, dtype=eigenvalues.dtype)
            terms = np.empty(shape)
            poles = self.derivative.poles(eigenvalues)
            for last, rows in self._groups.items():
                if np.isnan(poles).all():
                    y[rows], terms[rows] = self._invert(self._hyperbola(last), eigenvalues, poles)
                    continue
                position = self._hyperbola(last).position(poles)
                crowded = np.abs(position - np.rint(position.real)) < _CLEARANCE
                for staggered in np.unique(crowded):
                    columns = np.flatnonzero(crowded == staggered)
                    contour = self._hyperbola(last, staggered=bool(staggered))
                    block = np.ix_(rows, columns)
                    y[block], terms[block] = self._invert(
                        contour, eigenvalues[columns], poles[columns]
                    )
            return ResponseValues(y, terms)

    def _invert(self, contour: Hyperbola, eigenvalues: Array, poles: Array) -> ResponseValues:
        rows, symbols, weights, _ = self._rule(contour)
        times = self.times[rows]
        real = not np.iscomplexobj(eigenvalues)
        values = self._values[rows, None]
        if not real:
            symbols = np.append(symbols, symbols.conj())
            weights = np.hstack([weights, weights.conj()]) / 2
        resolvents = 1 / (symbols[:, None] + eigenvalues)
        sizes = np.abs(weights)
        moduli = np.abs(resolvents)
        y = weights @ resolvents
        terms = sizes @ moduli
        # For large λ the leading term g(t)/λ is known exactly, and the sum would only cancel to it.
        fewer = (np.abs(values) + (sizes * np.abs(symbols)) @ moduli) / np.abs(eigenvalues)
        y = np.where(fewer < terms, (values - (weights * symbols) @ resolvents) / eigenvalues, y)
        terms = np.fmin(fewer, terms)

        columns = np.flatnonzero(~np.isnan(poles))
        fractions = contour.missed(poles[columns]) if len(columns) else np.empty(0)
        if fractions.any():
            columns, fractions = columns[fractions != 0], fractions[fractions != 0]
            z = poles[columns]
            residues = self.signal.transform(z, times) / self.derivative.slope(z)
            # A real λ has the mirror image of a complex pole too, and its phase is rounded.
            paired = real & (z.imag != 0)
            y[:, columns] += (1 + paired) * fractions * residues
            phases = 1 + paired * (1 + np.abs(np.outer(times, z)))
            terms[:, columns] += phases * np.abs(fractions * residues)
        return ResponseValues(y.real if real else y, terms)

    def narrowing_rules(self, eigenvalues: Array, wanted: Array) -> Iterator[Iterator[ContourRule]]:
        """For each group of times with a `wanted` one, rules ever closer to the imaginary axis.

        They need no residues, and hold near the given λ and at every λ ≥ 0. There is none where
        some λ grows or oscillates beyond what a rule can follow.
        """
        poles = self.derivative.poles(eigenvalues)
        poles = poles[~np.isnan(poles)]
        for last, rows in self._groups.items():
            if wanted[rows].any():
                yield self._narrowing(last, poles)

    def _narrowing(self, last: float, poles: Array) -> Iterator[ContourRule]:
        latest = self.times[self._groups[last]].max()
        # Growth and angle are rounded, so that nearby spectra share their rules.
        growth = float(np.ceil(poles.real.max(initial=0.0) * latest))
        if not growth < MOST_GROWTH:
            return
        near = (poles[poles.imag != 0] - growth / latest) * last
        angle = np.arctan2(1 - near.real, 1 + np.abs(near.imag)).min(initial=np.pi / 2)
        fewest = np.ceil(np.log2(np.pi / 2 / angle))
        most = np.log2(_MOST_NODES / len(self._hyperbola(last).nodes))
        for halvings in range(int(fewest), int(most) + 1):
            place = self._hyperbola(last, halvings), growth / latest
            misfit = None if self.misfit is None else self.misfit._rule(*place).weights
            yield self._rule(*place)._replace(misfit=misfit)

    def _hyperbola(self, last: float, halvings: int = 0, staggered: bool = False) -> Hyperbola:
        opening = np.pi / 2 ** (halvings + 1)
        is_wave = self.derivative.highest > 1
        return Hyperbola(last / _TIME_RATIO, last, opening, self.signal.reach, staggered, is_wave)

    def _rule(self, contour: Hyperbola, offset: float = 0.0) -> ContourRule:
        """The rule on a hyperbola that is moved to the right by `offset`."""
        if (contour, offset) not in self._rules:
            rows = self._groups[contour.last]
            z = contour.nodes + offset
            weights = contour.weights * self.signal.transform(z, self.times[rows])
            self._rules[contour, offset] = ContourRule(rows, self.derivative.symbol(z), weights)
        return self._rules[contour, offset]

"""Time derivatives, each known by its Laplace symbol P(z): sums of powers, and the user's own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from dolfrac import checks
from dolfrac.checks import Array, brief
from dolfrac.scalar.contour import BromwichContour, Panel, error_weights, halved

ABOVE_ONE = 1 + 1e-9
"""The first order above 1 that a symbol is taken to have beyond rounding."""


class InitialData(IntEnum):
    """How many terms of its Taylor series at t = 0 are taken from u, before P(∂ₜ) acts."""

    NOTHING = 0
    """The transform is P(z) û, as for Riemann-Liouville."""
    VALUE = 1
    """The transform is P(z) (û - u(0)/z), as for Caputo up to order 1."""
    VELOCITY = 2
    """The transform is P(z) (û - u(0)/z - ∂ₜu(0)/z²), as for Caputo above order 1."""


class FrequencyRange(NamedTuple):
    """The range of |z| that a solve depends on: from the inverse of its longest time upward."""

    low: float
    high: float


# A circle of this fraction of |z| stays clear of the negative axis wherever a slope is needed.
_CIRCLE_RADIUS = 0.03
# With this many points, the error of Cauchy's formula on it is below rounding.
_CIRCLE_POINTS = 11


class Kernel(ABC):
    """A linear, causal operator P(∂ₜ). Only a `ChangingPower` changes with time."""

    start: InitialData

    @abstractmethod
    def symbol(self, z: Any) -> Any:
        """P(z), for an array of z off the negative axis."""

    def slope(self, z: Array) -> Array:
        """P'(z), by Cauchy's formula on a small circle."""
        turns = np.exp(2j * np.pi * np.arange(_CIRCLE_POINTS) / _CIRCLE_POINTS)
        values = self.symbol(np.multiply.outer(z, 1 + _CIRCLE_RADIUS * turns))
        return values @ turns.conj() / (_CIRCLE_POINTS * _CIRCLE_RADIUS * z)

    def at(self, t: float) -> "Kernel":
        """The kernel that holds at a time, which is this one unless its order changes."""
        return self

    def rounding(self, z: Array) -> Array:
        """A sample of the error of `symbol`, where that can be more than the usual rounding."""
        return np.zeros_like(z)

    @property
    @abstractmethod
    def highest(self) -> float:
        """The least α with |arg P(z)| ≤ απ/2 in the right half plane."""

    @abstractmethod
    def identity(self) -> Any:
        """Lists and numbers that tell this kernel from others, for a checkpoint."""


# One more Newton step from this close to a root reaches rounding.
_ROOT_TOLERANCE = 1e-9
# A few steps get that close, so more than this many mean that there is no root.
_MOST_NEWTON_STEPS = 40


@dataclass(frozen=True)
class PowerSum(Kernel):
    """Σ w ∂ₜᵅ over the pairs (α, w) in `terms`, sorted by order."""

    terms: tuple[tuple[float, float], ...]
    start: InitialData = InitialData.VALUE

    @classmethod
    def parse(cls, alpha: Any, most: int = 1) -> "PowerSum":
        """Check a number or `{order: weight}`, with orders up to `most`."""
        pairs = alpha.items() if isinstance(alpha, Mapping) else [(alpha, 1.0)]
        terms = sorted(
            (checks.real_number("alpha", order), checks.real_number("a weight in alpha", weight))
            for order, weight in pairs
        )
        if not terms:
            raise ValueError("alpha is empty; give a number or {order: weight}")
        for order, weight in terms:
            if not 0 < order <= most:
                raise ValueError(f"alpha must be an order in (0, {most}], got {order}")
            if weight <= 0:
                raise ValueError(f"weights in alpha must be positive, got {order}: {weight}")
        return cls(tuple(terms))

    def as_given(self) -> float | dict[float, float]:
        """The order as a number, or as `{order: weight}`: the inverse of `parse`."""
        return self.highest if self.terms == ((self.highest, 1),) else dict(self.terms)

    def identity(self) -> Any:
        """The pairs of order and weight, which identify the kernel in a checkpoint."""
        pairs = [list(term) for term in self.terms]
        return {"riemann_liouville": pairs} if self.start == InitialData.NOTHING else pairs

    @property
    def highest(self) -> float:
        """The highest order."""
        return self.terms[-1][0]

    def terms_at(self, times: Array) -> Sequence[tuple[Any, Any]]:
        """The pairs of order and weight, which are the same at all times."""
        return self.terms

    @property
    def fractional(self) -> list[tuple[float, float]]:
        """The terms that have memory: those whose order is no integer."""
        return [term for term in self.terms if term[0] % 1]

    def symbol(self, z: Any) -> Any:
        """P(z) = Σ w zᵅ, on the principal branch."""
        return sum(weight * _power(z, order) for order, weight in self.terms)

    def slope(self, z: Any) -> Any:
        """P'(z)."""
        return sum(weight * order * _power(z, order) for order, weight in self.terms) / z

    def poles(self, eigenvalues: Array) -> Array:
        """For each λ the root z of P(z) + λ = 0 on the principal branch, or NaN if it has none.

        There is at most one if no order exceeds 1.
        """
        result = np.full(len(eigenvalues), np.nan + 0j)
        angles = np.abs(np.angle(-eigenvalues))
        possible = np.flatnonzero((angles < np.pi * self.highest) & (eigenvalues != 0))
        if not len(possible):
            return result
        values = -eigenvalues[possible].astype(complex)
        with np.errstate(all="ignore"):
            logarithm = self._log_of_root(np.log(values))
            z = np.exp(logarithm)
            # Logarithms have lost digits that a growing exponential would show.
            polished = z - (self.symbol(z) - values) / self.slope(z)
            found = np.abs(self.symbol(polished) / values - 1) < _ROOT_TOLERANCE
        # A root beyond the floats still tells that the solution overflows.
        result[possible] = np.where(
            found, polished, np.where(np.isinf(z) & (z.real > 0), np.inf, np.nan)
        )
        return result

    def _log_of_root(self, target: Array) -> Array:
        """Solve log P(eˢ) = target, which is nearly linear in s, by Newton's method."""
        orders, weights = np.array(self.terms).T
        # Each root starts from the term that reaches |λ| first.
        guesses = (target.real[:, None] - np.log(weights)) / orders
        s = guesses.min(axis=1) + 1j * target.imag / self.highest
        for _ in range(_MOST_NEWTON_STEPS if len(orders) > 1 else 0):
            terms = weights * np.exp(orders * s[:, None])
            total = terms.sum(axis=1)
            previous = s
            s = s - (np.log(total) - target) * total / (terms @ orders)
            s = s.real + 1j * np.clip(s.imag, -np.pi, np.pi)
            if not (np.abs(s - previous) > _ROOT_TOLERANCE).any():
                break
        return s


class ChangingPower(Kernel):
    """Σ w(t) ∂ₜ^α(t) with α in (0, 1], where all the past counts with the order of the present.

    `terms_at` gives the pairs (α, w) for an array of times, as arrays like it or as numbers.
    """

    start = InitialData.VALUE

    def __init__(
        self, terms_at: Callable[[Array], Sequence[tuple[Any, Any]]], highest: float
    ) -> None:
        self.terms_at = terms_at
        self._highest = highest

    def at(self, t: float) -> PowerSum:
        """The derivative of constant order that agrees with this one at a time."""
        return PowerSum(tuple((float(a), float(w)) for a, w in self.terms_at(np.array(t))))

    def symbol(self, z: Any) -> Any:
        """zᵅ for the highest order, whose memory is the shortest. It serves for estimates."""
        return _power(z, self._highest)

    @property
    def highest(self) -> float:
        """About the highest order."""
        return self._highest

    def identity(self) -> Any:
        """The kind of order. The history does not depend on its values."""
        return "changing"


Powers = PowerSum | ChangingPower
"""The kernels that are sums of powers at each time."""


def _power(z: Any, order: float) -> Any:
    """zᵅ. A complex power goes through log z, which loses digits when z is far from 1."""
    if not np.iscomplexobj(z) or order % 1 == 0:
        return z**order
    return np.abs(z) ** order * np.exp(1j * order * np.angle(z))


# A real symbol, and one that is called twice, repeats its values to this fraction of them.
_SAME_VALUE = 1e-10
# A symbol is inspected at this many sizes of z.
_SURVEYED = 64
# They lie on rays at these angles, which avoid the round numbers at which a formula might have a
# removable singularity.
_ANGLES = np.array([0.03, 0.8, np.pi / 2 - 1e-3])
# A symbol is known again by its values here, of which some suit any unit of time.
_IDENTIFYING = (1 + 0.7j) * np.geomspace(1e-12, 1e12, 9)


@dataclass(frozen=True)
class Symbol:
    """The order whose Laplace transform is P(z) (û - u(0)/z). Not collective.

    `Symbol(lambda z: z**0.5)` is the Caputo derivative of order 0.5.

    Scarpi's derivative of an order α(t), whose Laplace transform is A(z), has P(z) = z^(z A(z)).
    For α(t) = b + (a - b) exp(-ct), that is
    `Symbol(lambda z: z ** ((a * z + b * c) / (z + c)))`.

    Args:
        P: A NumPy function of an array of complex z, the same on every rank. It must be analytic
            for Re z > 0, real for z > 0, and grow no faster than z². `Krylov` also needs it to the
            left of the imaginary axis, with its branch cuts along the negative axis.
    """

    P: Callable[[Array], Any]

    def __post_init__(self) -> None:
        if not callable(self.P) or hasattr(self.P, "ufl_shape"):
            raise TypeError(f"P must be a NumPy function of complex z, got {brief(self.P)}")


# The fourth power of this relative step is below rounding, and the step itself is far above it.
_NOISE_STEP = 3e-5
_FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])


class SymbolKernel(Kernel):
    """`weight` times a `Symbol`, checked on a frequency range."""

    start = InitialData.VALUE

    def __init__(self, given: Symbol, weight: float, frequencies: FrequencyRange) -> None:
        self._function = given.P
        self._weight = weight
        z = np.outer(np.geomspace(*frequencies, _SURVEYED), np.exp(1j * _ANGLES)).ravel()
        values = self._call(z)
        mirrored = self._call(z.conj())
        if not np.isfinite(values).all():
            raise ValueError(f"the Symbol is not finite at z = {z[~np.isfinite(values)][0]:.3g}")
        if not np.abs(mirrored - values.conj()).max() <= _SAME_VALUE * np.abs(values).max():
            raise ValueError("the Symbol must be real for z > 0, with P(conj z) = conj P(z)")
        self._highest = float(np.abs(np.angle(values)).max() / (np.pi / 2))
        self._check_points = z[[0, -1]]
        self._check_values = values[[0, -1]]

    def symbol(self, z: Any) -> Any:
        """P(z). It may be infinite or NaN."""
        values = self._call(np.append(z, self._check_points))
        if not np.allclose(values[-2:], self._check_values, rtol=_SAME_VALUE, atol=0):
            raise ValueError("the Symbol has changed its values since the solve; solve again")
        return values[:-2].reshape(np.shape(z))

    def rounding(self, z: Array) -> Array:
        """A sample of the rounding error of P(z), from a fourth difference, which is all noise.

        A formula such as (z + λ)^α - λ^α cancels.
        """
        values = self._call(np.multiply.outer(z, 1 + _NOISE_STEP * np.arange(-2, 3)).ravel())
        with np.errstate(all="ignore"):
            noise = values.reshape(*z.shape, -1) @ _FOURTH_DIFFERENCE
        return np.nan_to_num(noise, posinf=0, neginf=0) / np.linalg.norm(_FOURTH_DIFFERENCE)

    @property
    def highest(self) -> float:
        """The least α with |arg P(z)| ≤ απ/2 on the frequency range."""
        return self._highest

    def identity(self) -> Any:
        """A few values of the symbol, made finite, which identify the kernel in a checkpoint."""
        return {"symbol": np.nan_to_num(self._call(_IDENTIFYING).view(float)).tolist()}

    def _call(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(self._function(z.astype(complex)))
            if values.dtype.kind not in "iufc" or values.shape not in ((), z.shape):
                raise TypeError(f"the Symbol must return a number for each z, got {brief(values)}")
            return self._weight * values + np.zeros(z.shape, dtype=complex)


SYMBOL_REACH = 1e14
"""A symbol is tested for poles and cuts up to this many times the apex of a contour."""
# Panels that are still being halved beyond these limits have met a singularity.
_MOST_PANELS = 1500
_MOST_ROUNDS = 40
# Cauchy's integrals must be resolved to this fraction of their terms.
_RESOLVED = 1e-8
# They count as zero below this fraction, which is rounding.
_VANISHES = 1e-13
# The rounding inside a symbol explains this many times its sample.
_NOISE_MARGIN = 4.0


def is_analytic(kernel: Kernel, contour: BromwichContour) -> bool:
    """Whether P is analytic right of a contour: then ∮ P(z) s⁵/(z + s)⁶ dz = 0 for all s > 0."""
    panels = contour.panels(0.0, SYMBOL_REACH * contour.apex, contour.apex)
    known: dict[Panel, Array] = {}
    for _ in range(_MOST_ROUNDS):
        new = [panel for panel in panels if panel not in known]
        known.update(zip(new, _cauchy_integrals(kernel, contour, new), strict=True))
        parts = np.stack([known[panel] for panel in panels], axis=-1)
        if not np.isfinite(parts).all():
            return False
        sizes = parts[0].sum(axis=1, keepdims=True) + np.finfo(float).tiny
        _, sums, errors, noise = parts / sizes
        errors = np.maximum(errors - noise, 0)
        coarse = errors.max(axis=0) > _VANISHES
        if not coarse.any() or len(panels) > _MOST_PANELS:
            break
        panels = halved(panels, coarse)
    error = errors.sum(axis=1)
    defect = np.abs(sums.sum(axis=1))
    return bool(
        (error < _RESOLVED).all() and (defect <= _VANISHES + error + noise.sum(axis=1)).all()
    )


def _cauchy_integrals(kernel: Kernel, contour: BromwichContour, panels: list[Panel]) -> Array:
    """By panel, rows over s: the integral of the modulus, the integral, its error and its noise."""
    scales = contour.apex * np.geomspace(1, SYMBOL_REACH * 1e-5, 19)[:, None, None]
    z, weights = contour.rule(panels)
    cubes = 1 / (1 + z / scales)
    cubes *= cubes * cubes
    factors = weights / scales * cubes * cubes
    with np.errstate(all="ignore"):
        terms = factors * kernel.symbol(z)
        errors = np.abs(error_weights(terms, axis=2).sum(axis=-1)).max(axis=0)
        noise = _NOISE_MARGIN * np.abs(factors * kernel.rounding(z)).sum(axis=2)
        rows = [np.abs(terms).sum(axis=2), terms.sum(axis=2).real, errors, noise]
    return np.moveaxis(np.array(rows), -1, 0)

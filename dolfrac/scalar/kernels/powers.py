"""A weighted sum of Caputo or Riemann-Liouville derivatives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfrac import checks
from dolfrac.checks import Array
from dolfrac.scalar.kernels.kernel import Kernel, Start

# One more Newton step from this close to a root reaches rounding. A few steps get this close.
_ROOT_TOLERANCE, _MOST_NEWTON_STEPS = 1e-9, 40


@dataclass(frozen=True)
class Powers(Kernel):
    """Σ w ∂ₜᵅ over the pairs (α, w) in `terms`, sorted by order."""

    terms: tuple[tuple[float, float], ...]
    start: Start = Start.VALUE

    @classmethod
    def parse(cls, alpha: Any, most: int = 1) -> "Powers":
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
        """The inverse of `parse`."""
        return self.highest if self.terms == ((self.highest, 1),) else dict(self.terms)

    def identity(self) -> Any:
        """The pairs of order and weight."""
        pairs = [list(term) for term in self.terms]
        return {"riemann_liouville": pairs} if self.start == Start.NOTHING else pairs

    @property
    def highest(self) -> float:
        """The highest order."""
        return self.terms[-1][0]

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
            previous, s = s, s - (np.log(total) - target) * total / (terms @ orders)
            s = s.real + 1j * np.clip(s.imag, -np.pi, np.pi)
            if not (np.abs(s - previous) > _ROOT_TOLERANCE).any():
                break
        return s


def _power(z: Any, order: float) -> Any:
    """zᵅ. A complex power goes through log z, which loses digits when z is far from 1."""
    if not np.iscomplexobj(z) or order % 1 == 0:
        return z**order
    return np.abs(z) ** order * np.exp(1j * order * np.angle(z))

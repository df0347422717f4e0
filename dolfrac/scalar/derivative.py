"""A weighted sum of Caputo derivatives and its Laplace symbol."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfrac import checks
from dolfrac.checks import Array


@dataclass(frozen=True)
class Derivative:
    """Σ w ∂ₜᵅ over the pairs (α, w) in `terms`, sorted by order."""

    terms: tuple[tuple[float, float], ...]

    @classmethod
    def parse(cls, alpha: Any) -> "Derivative":
        """Check the user's `alpha`: a number or `{order: weight}`."""
        pairs = alpha.items() if isinstance(alpha, Mapping) else [(alpha, 1.0)]
        terms = sorted(
            (checks.real_number("alpha", order), checks.real_number("a weight in alpha", weight))
            for order, weight in pairs
        )
        if not terms:
            raise ValueError("alpha is empty; give a number or {order: weight}")
        for order, weight in terms:
            if not 0 < order <= 1:
                raise ValueError(f"alpha must be an order in (0, 1], got {order}")
            if weight <= 0:
                raise ValueError(f"weights in alpha must be positive, got {order}: {weight}")
        return cls(tuple(terms))

    def as_given(self) -> float | dict[float, float]:
        """The inverse of `parse`."""
        return self.highest if self.terms == ((self.highest, 1),) else dict(self.terms)

    @property
    def highest(self) -> float:
        """The highest order."""
        return self.terms[-1][0]

    @property
    def fractional(self) -> list[tuple[float, float]]:
        """The terms that have memory: those of order below 1."""
        return [term for term in self.terms if term[0] < 1]

    def symbol(self, z: Any) -> Any:
        """P(z) = Σ w zᵅ, on the principal branch."""
        return sum(weight * z**order for order, weight in self.terms)

    def poles(self, eigenvalues: Array) -> Array:
        """The roots z of P(z) + λ = 0 that lie on the principal branch."""
        target = np.log(-eigenvalues[eigenvalues != 0].astype(complex))
        orders, weights = np.array(self.terms).T
        # Newton's method on log P(eˢ), which is nearly linear in s. Each root starts from the
        # term that reaches |λ| first.
        guesses = (target.real[:, None] - np.log(weights)) / orders
        s = guesses.min(axis=1) + 1j * target.imag / self.highest
        on_branch = np.abs(s.imag) < np.pi
        s, target = s[on_branch], target[on_branch]
        with np.errstate(all="ignore"):
            for _ in range(30 if len(orders) > 1 else 0):
                terms = weights * np.exp(orders * s[:, None])
                total = terms.sum(axis=1)
                s = s - (np.log(total) - target) * total / (terms @ orders)
                s = s.real + 1j * np.clip(s.imag, -np.pi, np.pi)
            return np.exp(s[np.abs(s.imag) < np.pi])

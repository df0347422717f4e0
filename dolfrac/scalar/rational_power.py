"""The power λˢ on an interval, as Σ cⱼ λ/(λ + pⱼ) with positive weights cⱼ and poles -pⱼ.

That is a quadrature of Balakrishnan's integral λˢ = sin(πs)/π ∫₀^∞ pˢ⁻¹ λ/(λ + p) dp. Jacobi's
elliptic function √p = sc(y) maps it to a finite interval, as in Hale, Higham and Trefethen,
"Computing A^α, log(A), and related matrix functions by contour integrals", SIAM Journal on
Numerical Analysis 46 (2008). A Gauss-Jacobi rule in cos y then takes the singular ends. With n
poles the error falls like exp(-2π²n / log(16 · highest/lowest)), as that of the best approximation
does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal, lstsq

from dolfrac.checks import Array

ACCURACY = 1e-12
"""The relative error of λˢ."""
# Errors are measured, and fits are made, at this many points for each pole.
_SAMPLES_PER_POLE = 20
# The factors of a theta function tend to 1 like the powers of 1/16² or faster.
_THETA_FACTORS = 8
# At s = 1 a node lies at the end of the interval. This far from it, its pole is all but infinite.
_NEAR_THE_END = 1e-30


class RationalPower(NamedTuple):
    """λˢ⁻¹ ≈ Σ weights / (λ + poles), for `lowest` ≤ λ ≤ `highest`."""

    poles: Array
    weights: Array
    lowest: float
    highest: float

    @classmethod
    def of(cls, exponent: float, lowest: float, highest: float) -> "RationalPower":
        """The rule with the fewest poles that reaches `ACCURACY`, for s in (0, 1]."""
        nome = lowest / highest / 16
        expected = int(np.log(ACCURACY) * np.log(nome) / (2 * np.pi**2))
        for count in range(max(expected - 2, 2), 2 * expected + 8):
            poles, weights = _gauss_rule(exponent, nome, count)
            centre = np.sqrt(lowest) * np.sqrt(highest)
            rule = cls(centre * poles, centre**exponent * weights, lowest, highest)
            x = rule._samples
            errors = (1 / np.add.outer(x, rule.poles)) @ rule.weights * x ** (1 - exponent) - 1
            if np.abs(errors).max() <= ACCURACY:
                return rule
        raise ValueError(f"the exponent {exponent:g} of Power is too near to 0 for the floats")

    @property
    def _samples(self) -> Array:
        return np.geomspace(self.lowest, self.highest, _SAMPLES_PER_POLE * len(self.poles))

    def fitted(
        self, function: Callable[[Array], Array], size: Callable[[Array], Array], multiplicity: int
    ) -> Array:
        """Weights w with Σ w[k, j] / (λ + pⱼ)ᵏ⁺¹ ≈ `function`, in least squares relative to `size`.

        Double poles reach about the `ACCURACY`, and single ones its square root.
        """
        x = self._samples
        simple = 1 / np.add.outer(x, self.poles)
        basis = np.hstack([simple ** (k + 1) for k in range(multiplicity)]) / size(x)[:, None]
        scales = basis.max(axis=0)
        weights = lstsq(basis / scales, function(x) / size(x), cond=ACCURACY / 10)[0] / scales
        return np.reshape(weights, (multiplicity, -1))


def _gauss_rule(s: float, nome: float, count: int) -> tuple[Array, Array]:
    """Poles and weights for an interval around λ = 1 whose ends have the ratio 16 · `nome`."""
    # Golub and Welsch's method, for the weight (1 - x)ˢ⁻¹ (1 + x)⁻ˢ of the mass π/sin(πs).
    k = np.arange(count)
    squares = (k[1:] + s - 1) * (k[1:] - s) / (2 * k[1:] - 1) ** 2 * (1 + (k[1:] == 1))
    x, vectors = eigh_tridiagonal((2 * s - 1) / (4 * k**2 - 1), np.sqrt(squares))
    # Since p(x) p(-x) = 1, each node is measured from the nearer end.
    gap = np.maximum(1 - np.abs(x), _NEAR_THE_END)
    length = -np.log(nome) / 2
    angle = 2 * np.arcsin(np.sqrt(gap / 2))
    roots, log_slopes = _elliptic_sc(length * angle / np.pi, nome)
    poles = roots ** np.where(x < 0, -2, 2)
    below, above = np.where(x < 0, [2 - gap, gap], [gap, 2 - gap])
    by_angle = poles**s * 2 * log_slopes * length / np.pi
    return poles, vectors[0] ** 2 * by_angle * (below / above) ** (0.5 - s)


def _elliptic_sc(v: Array, nome: float) -> tuple[Array, Array]:
    """A multiple of sc, and the derivative of its logarithm, from the products for θ₁(iv)/θ₄(iv).

    It is 0 at v = 0, and 1 halfway to its pole at e^(-2v) = `nome`.
    """
    n = np.arange(1, 2 * _THETA_FACTORS + 1)[:, None]
    rising, falling = (np.exp(n * np.log(nome) + sign * 2 * v) for sign in (1, -1))
    signs = (-1.0) ** n
    values = 2 * nome**0.25 * np.sinh(v) * np.prod(((1 - rising) * (1 - falling)) ** signs, axis=0)
    log_slopes = 1 / np.tanh(v) + 2 * (
        signs * (falling / (1 - falling) - rising / (1 - rising))
    ).sum(axis=0)
    return values, log_slopes

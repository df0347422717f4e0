"""E_α(-λ) as a mixture of exponentials, which turns heat solutions into fractional ones."""

import numpy as np

from dolfrac.checks import Array
from dolfrac.scalar.contour import Hyperbola


def subordination_rule(alpha: float, smallest: float) -> tuple[Array, Array]:
    """Nodes s and weights w with Σ w e^{-λs} = E_α(-λ), for all λ well below 1/`smallest`.

    E_α(-λ) = ∫₀^∞ M_α(s) e^{-λs} ds, where the Wright function M_α(s) is the inverse Laplace
    transform of z^{α-1} exp(-s zᵅ) at time 1.
    """
    if alpha == 1:
        return np.ones(1), np.ones(1)
    # Gauss panels in log s. They start where M_α has fallen to e⁻⁴⁰, are as narrow as its peak
    # there, and widen towards s = 0.
    gap = 1 - alpha
    edges, width = [gap * np.log(40 / gap) - alpha * np.log(alpha)], gap
    while edges[-1] > np.log(smallest):
        edges.append(edges[-1] - width)
        if len(edges) > 5:
            width = min(1.5 * width, 2.5)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    halves = -np.diff(edges)[:, None] / 2
    s = np.exp(np.array(edges[1:])[:, None] + halves * (nodes + 1)).ravel()
    # The contour must keep Re zᵅ > 0.
    contour = Hyperbola(1.0, 1.0, np.pi / 2 * min(1.0, gap / alpha))
    z, w = contour.nodes, contour.weights
    wright = [(np.exp(z - node * z**alpha) @ (w * z ** (alpha - 1))).real for node in s]
    return s, (halves * weights).ravel() * s * wright

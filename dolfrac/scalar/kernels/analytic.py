"""Looking for the poles and cuts of a symbol."""

import numpy as np

from dolfrac.scalar.kernels.kernel import Kernel
from dolfrac.scalar.wedge import Wedge, error_weights, halved

# A symbol is tested up to this many times the apex, with so many panels and cuts at most.
_SYMBOL_REACH, _MOST_PANELS, _MOST_ROUNDS = 1e14, 1500, 40
# Its integrals must be resolved to the first share of their terms, and vanish to the second.
_RESOLVED, _VANISHES = 1e-8, 1e-13


def is_analytic(kernel: Kernel, wedge: Wedge) -> bool:
    """Whether P is analytic right of a path: then ∮ P(z) s⁵/(z + s)⁶ dz = 0 for all s > 0."""
    scales = wedge.apex * np.geomspace(1, _SYMBOL_REACH * 1e-5, 19)[:, None, None]
    panels = wedge.panels(0.0, _SYMBOL_REACH * wedge.apex, wedge.apex)
    for _ in range(_MOST_ROUNDS):
        z, weights = wedge.rule(panels)
        terms = weights * kernel.symbol(z) / scales / (1 + z / scales) ** 6
        if not np.isfinite(terms).all():
            return False
        terms /= np.abs(terms).sum(axis=(1, 2), keepdims=True) + np.finfo(float).tiny
        errors = np.abs(error_weights(terms, axis=2).sum(axis=-1)).max(axis=0)
        coarse = errors.max(axis=0) > _VANISHES
        if not coarse.any() or len(panels) > _MOST_PANELS:
            break
        panels = halved(panels, coarse)
    error, defect = errors.sum(axis=1), np.abs(terms.sum(axis=(1, 2)).real)
    return bool((error < _RESOLVED).all() and (defect <= _VANISHES + error).all())

"""The Bromwich integral of a projected system, by adaptive Gauss-Legendre panels.

y(t) = Re Σₖ wₖ e^{zₖt} ŷ(zₖ). The highest Legendre moments of each panel estimate its error.
Nothing here is collective.
"""

from typing import NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.base import FASTEST
from dolfrac.methods.stepfree.galerkin.projected_system import NodeSolutions, ProjectedSystem
from dolfrac.scalar.contour import NODES, BromwichContour, Panel, error_weights, halved
from dolfrac.scalar.floats import ROUNDOFF
from dolfrac.scalar.signals import Signal

# A term is rounded this many times, apart from its phase.
_ROUNDINGS = 4.0
# One sample of the rounding can fall short of its effect by this factor.
_SAMPLING_MARGIN = 4.0
# A panel whose estimated error is within this many times its rounding gains nothing from a cut.
_NOISE_MARGIN = 4.0
# A contour ends at this |z| t in any case, where z no longer tells t from the next float.
_FURTHEST = 1e19
# Where the last panel matters, the contour becomes this many times longer.
_LONGER = 30.0
# The first panel has this length times 1/t.
_SHORTEST = 2.0
# Banded systems are solved for as many panels at once as have this many entries in their factors.
_BATCH = 2**18
# The memory for solutions at the nodes holds this many sizes of the basis.
_KEPT_SIZES = 6


class QuadratureWeights(NamedTuple):
    """The quadrature weights for one set of times, by time, panel, node and signal."""

    values: Array
    sizes: Array
    """The sizes of which the rounding of the weights is a fraction."""
    misfit: Array | None
    """The weights for the errors in the fits of the signals, or None if there are none."""


class InverseTransform(NamedTuple):
    """The coefficients at each time, and their errors by time and field."""

    coefficients: Array
    noise: Array
    """The error from the rounding of the sums, and from the fits of the signals."""
    projection: Array
    """The error from the rounding of the projected system."""
    assembly: Array
    """The error of the projection in ordinary precision, like that of rounding the matrices."""
    panels: Array
    """The quadrature error of each panel, along a first axis. The last is for the contour's end."""


class ContourQuadrature:
    """Adaptive Gauss quadrature along a Bromwich contour, for the times up to `last`."""

    def __init__(
        self, contour: BromwichContour, signals: list[Signal], first: float, last: float
    ) -> None:
        self.contour = contour
        self._signals = signals
        self._last = last
        self.panels = contour.panels(0.0, contour.distance_to(-FASTEST / first), _SHORTEST / last)
        self._solved: dict[int, dict[Panel, NodeSolutions]] = {}
        self._weights: tuple[tuple[bytes, list[Panel]], QuadratureWeights] | None = None

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return NODES * len(self.panels)

    def forget(self) -> None:
        """Drop the solutions at the nodes, since the projected system has changed."""
        self._solved = {}

    def knows(self, size: int) -> bool:
        """Whether most solutions for a basis of this size are at hand."""
        return 2 * len(self._solved.get(size, {}).keys() & self.panels) > len(self.panels)

    def solved(
        self, projected: ProjectedSystem, panels: list[Panel], with_errors: bool = True
    ) -> list[NodeSolutions]:
        """The solutions of the projected system at the nodes of some panels."""
        known = self._solved[projected.size] = self._solved.pop(projected.size, {})
        if len(self._solved) > _KEPT_SIZES:
            del self._solved[next(iter(self._solved))]
        missing = [
            p for p in panels if p not in known or (with_errors and not len(known[p].errors))
        ]
        count = (
            max(_BATCH // (NODES * max(projected.entries, 1)), 1) if projected.is_complete else 1
        )
        for batch in (missing[start : start + count] for start in range(0, len(missing), count)):
            y, errors = projected.solve(self.contour.rule(batch)[0].ravel(), with_errors)
            for number, panel in enumerate(batch):
                own = slice(number * NODES, (number + 1) * NODES)
                known[panel] = NodeSolutions(y[own], errors[:, own] if with_errors else errors)
        return [known[panel] for panel in panels]

    def weights(self, times: Array) -> QuadratureWeights:
        """The weights of the present panels."""
        key = times.tobytes(), self.panels
        if self._weights is None or self._weights[0] != key:
            z, weights = self.contour.rule(self.panels)

            def table(signals: list[Signal | None]) -> Array:
                nothing = np.zeros((2, len(times), z.size))
                parts = [g.smooth_transform(z.ravel(), times) if g else nothing for g in signals]
                stacked = np.stack(parts, axis=-1).reshape(2, len(times), *z.shape, -1)
                return stacked * weights[..., None]

            values, sizes = table(list(self._signals))
            misfits = [signal.misfit for signal in self._signals]
            misfit = table(misfits)[0] if any(misfits) else None
            self._weights = key, QuadratureWeights(values, np.abs(sizes), misfit)
        return self._weights[1]

    def coefficients(self, projected: ProjectedSystem, times: Array) -> Array:
        """The coefficients of the solution at each time, without their errors."""
        solutions = self.solved(projected, self.panels, with_errors=False)
        return _summed(self.weights(times).values, np.stack([part.y for part in solutions]))

    def invert(self, projected: ProjectedSystem, times: Array) -> InverseTransform:
        """The coefficients of the solution at each time, with their errors."""
        (weights, sizes, misfit) = self.weights(times)
        solutions = self.solved(projected, self.panels)
        y = np.stack([part.y for part in solutions])
        errors = np.stack([part.errors for part in solutions], axis=1)
        norms = projected.field_norms(y)
        z = self.contour.rule(self.panels)[0]
        exponents = np.multiply.outer(times, z)[..., None]
        # The phase of an exponential is rounded too, which matters until it has died out.
        phases = np.abs(exponents) * (exponents.real > -FASTEST)
        moduli = np.abs(weights)
        rounding = ROUNDOFF * _by_panel(_ROUNDINGS * sizes + np.sqrt(phases) * moduli, norms)
        noise = rounding.sum(axis=0)
        if misfit is not None:
            noise = noise + projected.field_norms(_summed(misfit, y))
        moments = [_by_panel(part, y) for part in error_weights(weights, axis=2)]
        floor = rounding + _by_panel(moduli, projected.field_norms(errors[0]))
        floor += ROUNDOFF * _by_panel(phases * moduli, norms)
        quadrature = np.maximum(
            projected.field_norms(np.array(moments)).max(axis=0) - _NOISE_MARGIN * floor, 0
        )
        end = _by_panel(moduli[:, -1:], norms[-1:])
        # The first sample of rounding has the precision of y, and the last the ordinary one.
        effects = [projected.field_norms(_summed(weights, error)) for error in errors]
        return InverseTransform(
            coefficients=_summed(weights, y),
            noise=noise,
            projection=_SAMPLING_MARGIN * effects[0],
            assembly=effects[-1],
            panels=np.concatenate([quadrature, end]),
        )

    def refine(self, chosen: Array) -> bool:
        """Cut the chosen panels, or lengthen the contour for the last entry. Tell if it did."""
        panels = halved(self.panels, chosen[:-1])
        end = self.panels[-1][1]
        if chosen[-1] and end * self._last < _FURTHEST:
            panels += self.contour.panels(end, _LONGER * end, 0.0)
        changed = len(panels) > len(self.panels)
        self.panels = panels
        return changed


def _summed(weights: Array, y: Array) -> Array:
    """The real part of the sum of weights · y over panels, nodes and signals."""
    flat = weights.reshape(len(weights), -1)
    return (flat @ y.reshape(flat.shape[1], y.shape[-1])).real


def _by_panel(weights: Array, y: Array) -> Array:
    """The sums of weights · y over nodes and signals, by panel and time."""
    flat = weights.reshape(*weights.shape[:2], -1).swapaxes(0, 1)
    return flat @ y.reshape(len(y), flat.shape[2], y.shape[-1])

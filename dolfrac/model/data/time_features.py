"""Finding every switch and peak of a UFL expression in time, by bisection with interval bounds.

Samples can miss a pulse, and bounds cannot. A span of time is cut while a comparison in the
expression may switch within it, or while a function in it does nearly all its varying in one
quarter of it. Each operation is judged by itself, so a small pulse does not hide behind a large
trend. On the spans that remain, a few samples show all that the expression does.

If the expression depends on x too, that ranges over boxes. The features are then those of its upper
and lower bounds on each box, such as the entry and the exit of a moving source.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from ufl import classes

from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.model.symbolic.intervals import Bounds, IntervalTree, difference
from dolfrac.scalar.floats import ROUNDOFF

COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE, classes.MinValue, classes.MaxValue)
_FUNCTIONS = (
    classes.MathFunction,
    classes.BesselFunction,
    classes.Atan2,
    classes.Power,
    classes.Division,
)

# More spans than this would take hours to step through.
_MOST_SPANS = 200_000
# The search begins at this fraction of the first time.
_DEPTH = 1e-24
# A switch is enclosed to this fraction of its time, which is well above its rounding.
_SWITCH_WIDTH = 1e-13
# A span that may hold a switch is cut into this many.
_SWITCH_PARTS = 8
# No span is halved below this fraction of its time, where a step could not resolve it.
_NARROWEST = 1e-11
# A function is not resolved if one quarter of a span holds this fraction of its variation.
_CONCENTRATED = 0.9
# If none holds even this fraction, its bounds on the whole span are too wide to tell anything.
_OVERESTIMATED = 1 / 64
# Rounding in an operation makes it vary by this fraction of its values.
_NOISE = 1e-13
# A variation in time is no feature while it is this small beside that in space.
_BESIDE_SPACE = 1e-3
# A power up to this makes no peak that its base lacks.
_MILD_POWER = 12
# The sizes of the nodes are first taken from this many times, evenly and again geometrically.
_SAMPLES = 64
# This many spans are bounded at once, which limits the memory.
_BATCH = 512


class TimeFeatures(NamedTuple):
    """The switches of an expression in time and the edges that resolve its peaks, both sorted."""

    switches: Array
    """Rows with the two ends of a tiny span around each switch."""
    edges: Array
    """The ends of the spans on which the expression is resolved, apart from the switches."""

    @property
    def survey(self) -> Array:
        """Times at which samples show every feature."""
        ends = np.union1d(self.switches, self.edges)
        inside = ends[:-1, None] + np.diff(ends)[:, None] * [0.25, 0.5, 0.75]
        return np.union1d(ends, inside[np.diff(ends) > _NARROWEST * ends[1:]])


class _Variation(NamedTuple):
    """What one node does in time. Each has a row for each box and a column for each span."""

    counts: Array
    """Whether the node varies enough to change the expression."""
    spread_out: Array
    """Whether the node's variation is spread over the span."""
    is_peak: Array
    """Whether the node rises well above both ends of the span, and not to a pole."""


class FeatureSearch:
    """The search for the switches and peaks of an expression in time. Not collective.

    `name` stands for the expression in errors, and responses are wanted in the `window` of times.
    The bounds of a leaf are numbers, or columns with a row for each box. Only the nodes for which
    `wanted` holds are looked at.
    """

    def __init__(
        self,
        name: str,
        tree: IntervalTree,
        window: tuple[float, float],
        wanted: Callable[[Any], bool] = lambda node: True,
    ) -> None:
        self._name = name
        self._tree = tree
        first, self._last = window
        self._start = _DEPTH * first
        self._switching = [
            node
            for node in tree.nodes
            if isinstance(node, (*COMPARISONS, classes.Abs)) and wanted(node)
        ]
        self._peaking = [node for node in _may_peak(tree) if wanted(node)]
        self._cut_for: dict[Any, None] = {}
        if not self._switching and not self._peaking:
            return
        self._sampled = np.union1d(
            np.linspace(self._start, self._last, _SAMPLES),
            np.geomspace(first / _SAMPLES, self._last, _SAMPLES),
        )
        samples = tree.bounds(Bounds(self._sampled, self._sampled))
        self._so_far = {node: np.maximum.accumulate(_sizes(samples[node])) for node in tree.nodes}
        """For each node, its largest modulus up to each of the sampled times."""
        self._largest = {node: self._so_far[node][-1] for node in self._peaking}

    def features(self, breakpoints: Array | None = None) -> TimeFeatures:
        """The switches and edges of the expression that lie between any known `breakpoints`."""
        known = np.empty(0) if breakpoints is None else breakpoints
        known = known[(known > self._start) & (known < self._last)]
        gaps = np.outer(known, [1 - _SWITCH_WIDTH, 1 + _SWITCH_WIDTH])
        switches = self._switches(self._between(gaps)) if self._switching else np.empty((0, 2))
        if not self._peaking:
            return TimeFeatures(switches, np.empty(0))
        return TimeFeatures(switches, self._edges(self._between(np.vstack([gaps, switches]))))

    def _between(self, gaps: Array) -> Array:
        """The spans of the searched times that lie outside `gaps`, as rows."""
        spans = np.column_stack(
            [
                np.append(self._start, np.sort(gaps[:, 1])),
                np.append(np.sort(gaps[:, 0]), self._last),
            ]
        )
        return spans[spans[:, 0] < spans[:, 1]]

    def _switches(self, spans: Array) -> Array:
        found = [np.empty((0, 2))]
        while len(spans):
            spans = spans[_in_batches(self._may_switch, spans)]
            self._require_few(len(spans) + sum(map(len, found)))
            tiny = spans[:, 1] - spans[:, 0] <= _SWITCH_WIDTH * spans[:, 1]
            found.append(spans[tiny])
            spans = _cut(spans[~tiny], _SWITCH_PARTS)
        starts, ends = np.sort(np.vstack(found), axis=0).T
        # Neighbours hold one switch, on their common end or blurred by rounding.
        return np.column_stack([starts[~np.isin(starts, ends)], ends[~np.isin(ends, starts)]])

    def _may_switch(self, spans: Array) -> Array:
        # The whole span, and then each of its ends.
        bounds = self._tree.bounds(Bounds(spans.T[[0, 0, 1], None], spans.T[[1, 0, 1], None]))
        matters = self._mattering(bounds, spans)
        undecided = np.zeros(len(spans), dtype=bool)
        for node in self._switching:
            operands = [bounds[operand] for operand in node.ufl_operands]
            with np.errstate(invalid="ignore"):
                low, high = difference(*operands) if len(operands) == 2 else operands[0]
            straddles = (low <= 0) & (high >= 0) & (low < high)
            # While a switch moves through a box, the steps see it.
            undecided |= (matters[node] & straddles[0] & ~straddles[1:].all(axis=0)).any(axis=0)
        return undecided

    def _edges(self, spans: Array) -> Array:
        """The points of bisection, but for those that only led up to a feature."""
        cuts = np.empty(0)
        resolved = []
        while len(spans):
            unresolved = _in_batches(self._unresolved, spans)
            resolved.append(spans[~unresolved])
            self._require_few(len(cuts) + unresolved.sum())
            spans = _cut(spans[unresolved], 2)
            cuts = np.append(cuts, spans[1::2, 0])
        if not len(cuts):
            return cuts
        spans = np.vstack(resolved)
        return np.intersect1d(cuts, spans[_in_batches(self._varies, spans)])

    def _varies(self, spans: Array) -> Array:
        """For each span, whether any node that has caused a bisection varies on it."""
        found = self._variations(spans, list(self._cut_for))
        return np.any([variation.counts.any(axis=0) for variation in found], axis=0)

    def _unresolved(self, spans: Array) -> Array:
        narrowest = spans[:, 1] - spans[:, 0] <= _NARROWEST * spans[:, 1]
        unresolved = np.zeros(len(spans), dtype=bool)
        for node, variation in zip(
            self._peaking, self._variations(spans, self._peaking), strict=True
        ):
            at_fault = variation.counts & ~variation.spread_out
            if (hidden := narrowest & (at_fault & variation.is_peak).any(axis=0)).any():
                raise ConvergenceError(
                    f"{self._name} has a peak at t = {spans[hidden][0, 0]:.12g} that is narrower "
                    f"than {_NARROWEST:g} of that time; widen it, keeping its area"
                )
            if at_fault.any():
                self._cut_for[node] = None
            unresolved |= at_fault.any(axis=0)
        return unresolved & ~narrowest

    @np.errstate(all="ignore")
    def _variations(self, spans: Array, nodes: list[Any]) -> list[_Variation]:
        # The whole span, its quarters, and then their five ends.
        points = np.linspace(spans[:, 0], spans[:, 1], 5)
        lows, highs = [0, 0, 1, 2, 3], [4, 1, 2, 3, 4]
        times = Bounds(*(np.vstack([points[ends], points])[:, None] for ends in (lows, highs)))
        bounds = self._tree.bounds(times)
        matters = self._mattering(bounds, spans)
        found = []
        for node in nodes:
            enclosed = Bounds(*(ends[:5] for ends in bounds[node]))
            sampled = Bounds(*(ends[5:] for ends in bounds[node]))
            self._largest[node] = max(self._largest[node], _sizes(sampled).max())
            above = enclosed.high - np.minimum(sampled.high[lows], sampled.high[highs])
            below = np.maximum(sampled.low[lows], sampled.low[highs]) - enclosed.low
            whole, *quarters = np.maximum(above, below)
            share = np.max(quarters, axis=0) / whole
            negligible = (
                ROUNDOFF * self._largest[node]
                + _NOISE * sampled.magnitude.min(axis=0)
                + _BESIDE_SPACE * (sampled.high - sampled.low).min(axis=0)
            )
            at_ends = sampled.magnitude[[0, -1]].max(axis=0)
            found.append(
                _Variation(
                    counts=matters[node] & (whole > negligible),
                    spread_out=(share > _OVERESTIMATED) & (share < _CONCENTRATED),
                    is_peak=(enclosed.magnitude[0] > 2 * at_ends) & np.isfinite(whole),
                )
            )
        return found

    def _mattering(self, bounds: dict[Any, Bounds], spans: Array) -> dict[Any, Any]:
        """For each node, where it can change the expression. The first bounds are on the spans."""
        nodes = self._tree.nodes
        matters = dict.fromkeys(nodes, False) | {nodes[-1]: True}
        earlier = (np.searchsorted(self._sampled, spans[:, 0], side="right") - 1).clip(min=0)
        for node in reversed(nodes):
            low, high = (ends[0] for ends in bounds[node])
            with np.errstate(all="ignore"):
                constant = (low == high) | (high - low <= ROUNDOFF * self._so_far[node][earlier])
            matters[node] = matters[node] & ~constant
            reaches = [True] * len(node.ufl_operands)
            if isinstance(node, classes.Conditional):
                condition = bounds[node.ufl_operands[0]]
                surely, possibly = (
                    np.broadcast_to(c, bounds[node].low.shape)[0] for c in condition
                )
                reaches = [True, possibly > 0, surely < 1]
            for operand, reached in zip(node.ufl_operands, reaches, strict=True):
                if operand in matters:
                    matters[operand] = matters[operand] | (matters[node] & reached)
        return matters

    def _require_few(self, count: int) -> None:
        if count > _MOST_SPANS:
            raise ConvergenceError(
                f"{self._name} cannot be resolved: it switches, peaks or oscillates more than "
                f"{_MOST_SPANS:,} times up to t = {self._last:g}; ask for an earlier time, or use "
                "its mean"
            )


def _may_peak(tree: IntervalTree) -> list[Any]:
    """The nodes that can have a narrow feature where their operands have none."""
    found = []
    nonlinear: set[Any] = set()
    for node in tree.nodes:
        varying = [operand for operand in node.ufl_operands if tree.fixed(operand) is None]
        last_is_fixed = tree.fixed(node.ufl_operands[-1]) is not None
        is_scaling = isinstance(node, classes.Product) and len(varying) == 1
        is_scaling |= isinstance(node, classes.Division) and last_is_fixed
        if nonlinear.intersection(varying) or not (is_scaling or isinstance(node, classes.Sum)):
            nonlinear.add(node)
        if not isinstance(node, _FUNCTIONS) or is_scaling or isinstance(node, classes.Sqrt):
            continue
        if isinstance(node, classes.Power) and (exponent := tree.fixed(node.ufl_operands[1])):
            # An integrable singularity of a straight line shows from afar.
            least = 0 if node.ufl_operands[0] in nonlinear else -1
            if np.all((exponent.low > least) & (exponent.high <= _MILD_POWER)):
                continue
        found.append(node)
    return found


def _sizes(bounds: Bounds) -> Array:
    """The largest finite modulus for each entry of the last axis."""
    sizes = np.nan_to_num(bounds.magnitude, nan=0, posinf=0)
    return sizes.reshape(-1, sizes.shape[-1]).max(axis=0)


def _cut(spans: Array, parts: int) -> Array:
    ends = np.linspace(spans[:, 0], spans[:, 1], parts + 1, axis=1)
    return np.column_stack([ends[:, :-1].ravel(), ends[:, 1:].ravel()])


def _in_batches(test: Callable[[Array], Array], spans: Array) -> Array:
    return np.concatenate([test(spans[i : i + _BATCH]) for i in range(0, len(spans), _BATCH)])

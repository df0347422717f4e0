"""The cells in which a UFL formula may do something that quadrature points would miss.

Samples can miss a peak, and bounds cannot. Each cell is covered by small boxes around the points of
a lattice. A function in a formula is not resolved while one box holds nearly all of its variation
in the cell. Each operation is judged by itself, so a small peak does not hide behind a large trend.

A switch is not resolved while it may close on itself within a cell: its bounds allow both signs,
the vertices show no more than one, and it is far from linear.

A conductivity resists by its reciprocal, whose peak is far narrower than a dip towards zero. That
is not resolved while the bounds reach well below the lower quartile of its samples in a cell.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
from ufl import classes

from dolfrac.checks import Array
from dolfrac.geometry.rebuilding import linear_element
from dolfrac.geometry.subdivision import Subdivision
from dolfrac.model.symbolic.intervals import Bounds
from dolfrac.model.symbolic.separation import space_free
from dolfrac.parallel import reduce
from dolfrac.refinement.features.formulas import Enclosure, Switch, operations_of
from dolfrac.refinement.features.points import ROUNDING, CellPoints, FineCells
from dolfrac.refinement.features.switches import at_vertices

# The lattice has this many intervals along an edge. A peak is then resolved in cells of about ten
# times its width, where several Gauss points of any degree that is solved for lie on it.
_LATTICE = 8
# A function is not resolved if one box holds this fraction of its variation in a cell,
_CONCENTRATED = 0.9
# nor if none holds even this fraction, since its bounds on the cell then tell nothing.
_OVERESTIMATED = 1 / 64
# A wave is resolved once a box holds no more than this, which leaves about one period to a cell.
_CONCENTRATED_WAVE = 0.5
# A switch is far from linear if it leaves its interpolant by this fraction of its range. A parabola
# leaves it by a quarter or more in a cell that holds its crest,
_NONLINEAR = 0.24
# and a sine by a tenth.
_NONLINEAR_WAVE = 0.08
# A dip is resolved once a quarter of the samples lie within this factor of its bottom. One alone
# may do so by chance. That too leaves cells of about ten times its width.
_DEEPER = 2.0

_FUNCTIONS = (
    classes.MathFunction,
    classes.Atan2,
    classes.BesselFunction,
    classes.Power,
    classes.Division,
)
_WAVES = (classes.Sin, classes.Cos, classes.BesselJ, classes.BesselY)
# These are singular where their last operand vanishes, as a power is where its first does.
_WITH_POLES = (classes.Division, classes.Ln, classes.BesselK, classes.BesselY)


def _on_boxes(points: CellPoints) -> Enclosure:
    """Bounds with a column for the whole cell, and then one for the box around each point.

    Each condition has the outcome that it has in the centre, since jumps are not peaks. For the
    same reason an angle is bounded by its samples where it may touch its branch cut.
    """
    fine = points.fine
    dim = fine.mesh.topology.dim
    at_points = points.enclosure()
    at_centre = CellPoints(fine, points.cells, fine.centre).enclosure()
    at_corners = CellPoints(fine, points.cells, fine.vertices).enclosure()
    linear = linear_element(fine.mesh).tabulate(0, points.reference)[0, ..., 0]

    def sampled(node: Any) -> Bounds:
        values = np.broadcast_to(at_points(node).low, points.shape)
        low, high = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
        # No point of a simplex differs by more from the nearest point of the lattice.
        radius = (high - low) * dim / (dim + 1) / _LATTICE
        # What is not linear can exceed its samples, by a part of how far it is from linear.
        corners = np.broadcast_to(at_corners(node).low, (len(values), len(fine.vertices)))
        overshoot = np.abs(values - corners @ linear.T).max(axis=1, keepdims=True) / _LATTICE
        overshoot *= overshoot > ROUNDING * np.abs(values).max(axis=1, keepdims=True)
        low, high, radius = low - overshoot, high + overshoot, radius + 4 * overshoot
        return Bounds(
            np.hstack([low, np.maximum(values - radius, low)]),
            np.hstack([high, np.minimum(values + radius, high)]),
        )

    def given(node: Any) -> Bounds | None:
        if isinstance(node, classes.Condition):
            return at_centre(node)
        is_angle = isinstance(node, classes.Atan2) and not space_free(node.ufl_operands[0])
        return sampled(node) if is_angle else None

    return Enclosure(sampled, given)


def hidden_peaks(fine: FineCells, tree: Any, negligible: float) -> Array:
    """True at the owned cells where a function in a formula is not resolved. Collective.

    A variation is left alone if it is below the fraction `negligible` of that function's size.
    """
    nodes = operations_of(tree)
    functions = [node for node in nodes if isinstance(node, _FUNCTIONS) and not space_free(node)]
    if not functions:
        return np.zeros(fine.count, dtype=bool)
    hidden = np.zeros((len(functions), fine.count))
    sizes = np.zeros(len(functions))
    for points in fine.batches(fine.lattice(_LATTICE)):
        boxes = _on_boxes(points)
        inside = CellPoints(fine, points.cells, fine.inset(fine.vertices, 0.5)).enclosure()
        reached = _reached(nodes, boxes)
        singular = _singular(nodes, CellPoints(fine, points.cells, fine.vertices))
        for number, node in enumerate(functions):
            judged = np.broadcast_to(reached[node] & ~singular[node], (len(points.cells), 1))[:, 0]
            hidden[number, points.cells] = np.where(judged, _hidden_variation(boxes(node), node), 0)
            values = np.broadcast_to(inside(node).magnitude, (len(judged), len(fine.vertices)))
            sizes[number] = max(sizes[number], _finite(values[judged]).max(initial=0))
    sizes = reduce(fine.mesh.comm, sizes, MPI.MAX)
    return (hidden > max(negligible, ROUNDING) * sizes[:, None]).any(axis=0)


def hidden_dips(fine: FineCells, conductivity: Any) -> Array:
    """True at the owned cells where the reciprocal of a formula is not resolved. Collective.

    One that changes its sign is no conductivity. A zero at a vertex shows from afar.
    """
    bottom, inside, at_vertex = np.zeros((3, fine.count))
    lattice = fine.lattice(_LATTICE)
    extremes = np.zeros(2)
    for points in fine.batches(lattice):
        cells = points.cells
        low = np.broadcast_to(_on_boxes(points)(conductivity).low, (len(cells), 1 + len(lattice)))
        samples = CellPoints(fine, cells, fine.inset(lattice, 1 / _LATTICE)).formula(conductivity)
        bottom[cells], inside[cells] = low[:, 1:].min(axis=1), np.quantile(samples, 0.25, axis=1)
        at_vertex[cells] = CellPoints(fine, cells, fine.vertices).formula(conductivity).min(axis=1)
        values = _finite(samples)
        extremes = np.maximum(extremes, [-values.min(initial=0), values.max(initial=0)])
    below_zero, largest = reduce(fine.mesh.comm, extremes, MPI.MAX)
    is_positive = np.minimum(inside, at_vertex) > ROUNDING * largest
    return is_positive & (_DEEPER * bottom < inside) & (below_zero == 0)


def _finite(values: Array) -> Array:
    return values[np.isfinite(values)]


@np.errstate(all="ignore")
def _hidden_variation(bounds: Bounds, node: Any) -> Array:
    """For each cell, the variation of a function unless it is spread over the cell, and else 0."""
    if np.ndim(bounds.low) < 2 or bounds.low.shape[1] == 1:
        return np.zeros(1)
    widths = np.nan_to_num(bounds.high - bounds.low, nan=0, posinf=np.inf)
    of_boxes = bounds.high[:, 1:].max(axis=1) - bounds.low[:, 1:].min(axis=1)
    # A pole just outside a cell may lie in the one box around all of it.
    whole = np.where(np.isinf(widths[:, 0]), of_boxes, widths[:, 0])
    share = widths[:, 1:].max(axis=1) / whole
    most = _CONCENTRATED_WAVE if isinstance(node, _WAVES) else _CONCENTRATED
    return np.where((share > _OVERESTIMATED) & (share < most), 0, np.fmax(of_boxes, 0))


def _reached(nodes: list[Any], boxes: Enclosure) -> dict[Any, Any]:
    """For each node, true at the cells in which it lies on a branch that is taken."""
    reached: dict[Any, Any] = {nodes[-1]: np.True_}
    for node in reversed(nodes):
        taken = [np.True_] * len(node.ufl_operands)
        if isinstance(node, classes.Conditional):
            holds = boxes(node.ufl_operands[0]).low > 0
            taken = [np.True_, holds, ~holds]
        for operand, is_taken in zip(node.ufl_operands, taken, strict=True):
            reached[operand] = reached.get(operand, np.False_) | (reached[node] & is_taken)
    return reached


def _singular(nodes: list[Any], vertices: CellPoints) -> dict[Any, Any]:
    """For each node, true at the cells with a vertex where it has a root or a pole, or holds one.

    Such a singularity looks alike in cells of all sizes, and shows from afar.
    """
    bounds = vertices.enclosure(ROUNDING)
    singular: dict[Any, Any] = {}
    unbounded: dict[Any, Any] = {}
    for node in nodes:
        operands = node.ufl_operands
        unbounded[node] = np.False_
        for operand in operands:
            unbounded[node] = unbounded[node] | unbounded.get(operand, np.False_)
        vanishes: Any = np.False_
        if isinstance(node, (*_WITH_POLES, classes.Power, classes.Sqrt)):
            low, high = bounds(operands[0 if isinstance(node, classes.Power) else -1])
            at_corners = np.broadcast_to((low <= 0) & (high >= 0), vertices.shape)
            vanishes = at_corners.any(axis=1, keepdims=True)
        is_inverse = isinstance(node, classes.Power) and np.any(bounds(operands[1]).low < 0)
        if is_inverse or isinstance(node, _WITH_POLES):
            unbounded[node] = unbounded[node] | vanishes
        singular[node] = unbounded[node] | vanishes
    return singular


def hidden_inclusions(cuts: Subdivision, fine: FineCells, switch: Switch) -> Array:
    """True at the owned cells within which a switch may close on itself. Collective.

    `cuts` has those cells within the background mesh.
    """
    lattice = fine.lattice(_LATTICE)
    linear = linear_element(fine.mesh).tabulate(0, lattice)[0, ..., 0]
    corners = at_vertices(fine, switch)
    # A cut cell can be thin, so its level is judged beside that of the uncut one.
    squares = cuts.totals(np.nan_to_num(np.ptp(corners, axis=1), posinf=0) ** 2)
    ranges = np.sqrt(cuts.inherited(squares))
    has_waves = any(isinstance(node, _WAVES) for node in operations_of(switch.level))
    nonlinear = _NONLINEAR_WAVE if has_waves or fine.mesh.topology.dim == 1 else _NONLINEAR
    is_one_sided = (corners.min(axis=1) >= 0) | (corners.max(axis=1) <= 0)
    hidden = np.zeros(fine.count, dtype=bool)
    for points in fine.batches(lattice, np.flatnonzero(is_one_sided)):
        shape = len(points.cells), 1 + len(lattice)
        low, high = (np.broadcast_to(b, shape)[:, 1:] for b in _on_boxes(points)(switch.level))
        vertices = CellPoints(fine, points.cells, fine.vertices).enclosure(ROUNDING)(switch.level)
        with np.errstate(invalid="ignore"):
            rounding = np.max(vertices.high - vertices.low, axis=-1)
            bend = np.abs(points.formula(switch.level) - corners[points.cells] @ linear.T)
            is_bent = bend.max(axis=1) > nonlinear * ranges[points.cells] + rounding
        is_undecided = (low.min(axis=1) < -rounding) & (high.max(axis=1) > rounding)
        hidden[points.cells] = is_undecided & is_bent
    return hidden

"""The values of x and of the user's Functions at points in the cells of a finer mesh."""

import functools
from collections.abc import Iterator
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from ufl import classes

from dolfrac.checks import Array
from dolfrac.geometry.cells import bounding_box, cell_nodes, coordinate_element, owned_cells
from dolfrac.geometry.subdivision import Subdivision
from dolfrac.model.symbolic.cached import terminals
from dolfrac.model.symbolic.function_bounds import cell_entries
from dolfrac.model.symbolic.intervals import Bounds
from dolfrac.model.transfer.functions import MovedFunction
from dolfrac.parallel import largest
from dolfrac.refinement.features.formulas import Enclosure, Formulas

ROUNDING = 1e-13
"""The fraction of the largest coordinate or value to which all are known. A feature nearer than
that to a vertex lies on it."""
# This many points are evaluated at once, which limits the memory.
_BATCH = 2**17


class FineCells:
    """The owned cells of a subdivision of the user's mesh. Only building it is collective."""

    def __init__(self, subdivision: Subdivision, formulas: Formulas) -> None:
        self.mesh = mesh = subdivision.fine
        self.count = owned_cells(mesh)
        self.vertices = basix.geometry(mesh.basix_cell())
        """The vertices of the reference cell."""
        self.centre = self.vertices.mean(axis=0, keepdims=True)
        lower, upper = bounding_box(mesh)
        self.extent = float((upper - lower).max())
        self.coordinate_size = float(np.abs([lower, upper]).max())
        used = dict.fromkeys(f for tree in formulas.trees for f in terminals(tree, fem.Function))
        self.functions = {f: MovedFunction(subdivision, f).fine for f in used}
        self.function_sizes = {f: largest(mesh.comm, self.functions[f].x.array) for f in used}

    def lattice(self, order: int) -> Array:
        """Reference points, with `order` intervals along each edge."""
        kind = basix.LatticeType.equispaced
        return basix.create_lattice(self.mesh.basix_cell(), order, kind, True)

    def inset(self, reference: Array, fraction: float) -> Array:
        """Reference points, moved by a fraction of the way to the centre."""
        return reference + fraction * (self.centre - reference)

    def batches(self, reference: Array, cells: Array | None = None) -> Iterator["CellPoints"]:
        """The same reference points in all cells, or in some, a few cells at a time."""
        cells = np.arange(self.count) if cells is None else cells
        size = max(_BATCH // len(reference), 1)
        for start in range(0, len(cells), size):
            yield CellPoints(self, cells[start : start + size], reference)


class CellPoints:
    """Reference points in some cells, at which formulas are evaluated. Not collective.

    `reference` has a row for each point, and may have a first axis for the `cells`. All results
    have a row for each cell and a column for each point.
    """

    def __init__(self, fine: FineCells, cells: Array, reference: Array) -> None:
        self.fine = fine
        self.cells = cells
        self.reference = reference
        self.shape = (len(cells), reference.shape[-2])

    def _table(self, element: Any) -> Array:
        flat = np.ascontiguousarray(self.reference.reshape(-1, self.reference.shape[-1]))
        return element.tabulate(0, flat).reshape(*self.reference.shape[:-1], element.dim)

    @functools.cached_property
    def x(self) -> Array:
        """The coordinates, along a last axis."""
        nodes = cell_nodes(self.fine.mesh, self.cells)
        return nodes[:, :1] + self._table(coordinate_element(self.fine.mesh)) @ (
            nodes - nodes[:, :1]
        )

    def values(self, leaf: Any) -> Array:
        """The values of a component of x or of a Function."""
        terminal, place = _parts(leaf)
        if isinstance(terminal, classes.SpatialCoordinate):
            return self.x[..., place[0]]
        field, entries = cell_entries(self.fine.functions[terminal], place, self.cells)
        return (self._table(field.element) @ entries[..., None])[..., 0]

    def enclosure(self, rounding: float = 0.0) -> Enclosure:
        """Bounds on formulas, if each leaf may be off by a fraction of its largest value."""

        def of_leaf(leaf: Any) -> Bounds:
            size = self.fine.function_sizes.get(_parts(leaf)[0], self.fine.coordinate_size)
            values = self.values(leaf)
            return Bounds(values - rounding * size, values + rounding * size)

        return Enclosure(of_leaf)

    def formula(self, tree: Any) -> Array:
        """The values of a formula."""
        return np.broadcast_to(self.enclosure()(tree).low, self.shape)

    def beyond_rounding(self, tree: Any) -> Array:
        """The values of a formula, but zero where rounding leaves the sign open."""
        low, high = self.enclosure(ROUNDING)(tree)
        return np.broadcast_to(np.where(low > 0, low, np.where(high < 0, high, 0.0)), self.shape)


def _parts(leaf: Any) -> tuple[Any, tuple[int, ...]]:
    if isinstance(leaf, classes.Indexed):
        return leaf.ufl_operands[0], tuple(map(int, leaf.ufl_operands[1]))
    return leaf, ()


def along_edges(fine: FineCells, edges: Array, fractions: Array) -> Array:
    """Reference points on one edge of each of some cells, with a row of fractions for each."""
    ends = np.array(basix.topology(fine.mesh.basix_cell())[1])[edges]
    first, second = (fine.vertices[ends[:, end], None] for end in (0, 1))
    return first + fractions[..., None] * (second - first)

"""The times at which a step must end, since something in a problem jumps, kinks or peaks there."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from dolfrac.checks import Array
from dolfrac.geometry.cells import bounding_box
from dolfrac.model.data.time_factors import TimeFactor
from dolfrac.model.data.time_features import FeatureSearch
from dolfrac.model.symbolic.cached import Cached, inputs_of
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.function_bounds import bounds_in_cells
from dolfrac.model.symbolic.intervals import UNBOUNDED, Bounds, IntervalTree
from dolfrac.model.symbolic.numeric import evaluate_tree, scalar_tree
from dolfrac.model.symbolic.separation import space_free
from dolfrac.model.symbolic.traversal import largest_parts
from dolfrac.parallel import reduce, shared_comm

# For a formula in x and t, the box around the mesh is divided into about this many.
_BOXES = 64
# Operations that make no feature of their own.
_ARITHMETIC = (classes.Sum, classes.Product, classes.Division, classes.Conj)


class Breakpoints:
    """The breakpoints of the time `factors`, and of the functions of time in `others`. Collective.

    `others` are UFL forms or expressions, which may hold the unknown `u`.
    """

    def __init__(
        self,
        mesh: Mesh,
        clock: Clock,
        factors: list[TimeFactor],
        others: list[Any],
        u: fem.Function | None,
    ) -> None:
        self._mesh = mesh
        self._comm = shared_comm(mesh.comm)
        self._clock = clock
        self._given = factors
        self._others = others
        self._u = u

    @functools.cached_property
    def _factors(self) -> list[TimeFactor]:
        parts = self._largest_parts(space_free)
        inner = [TimeFactor(self._comm, part, self._clock, name="the problem") for part in parts]
        return [factor for factor in self._given + inner if factor.varies]

    @functools.cached_property
    def _moving(self) -> list[Any]:
        """The parts of `others` that are functions of time and of something else, such as x."""

        def is_function(node: Any) -> bool:
            leaves = traverse_unique_terminals(node)
            has_argument = any(isinstance(leaf, classes.Argument) for leaf in leaves)
            return not has_argument and not _is_arithmetic(node, self._clock)

        return [
            scalar_tree(part) for part in self._largest_parts(is_function) if not space_free(part)
        ]

    def _largest_parts(self, suits: Callable[[Any], bool]) -> list[Any]:
        parts = (_largest_parts(other, self._clock, suits) for other in self._others)
        return list(dict.fromkeys(itertools.chain(*parts)))

    def for_one_run(self) -> Callable[[float, float], Array]:
        """A call for the sorted breakpoints in a window, found again if a Constant changes."""

        @functools.lru_cache(maxsize=1)
        def in_window(first: float, last: float) -> Cached[Array]:
            inputs = [read for factor in self._factors for read in factor.inputs]
            for tree in self._moving:
                inputs += inputs_of(tree, self._clock.time, self._u)
            return Cached(self._comm, inputs, lambda: self._find(first, last))

        return lambda first, last: in_window(first, last)()

    def _find(self, first: float, last: float) -> Array:
        found = [factor.breakpoints(first, last) for factor in self._factors]
        of_time_alone = np.unique(np.concatenate([np.empty(0), *found]))
        for tree in self._moving:
            search = FeatureSearch(
                "a formula in x and t",
                IntervalTree(tree, self._clock.time, leaf_bounds(self._mesh, self._u)),
                (first, last),
                wanted=lambda node: not space_free(node),
            )
            switches, edges = search.features(of_time_alone)
            found += [switches[:, 1], edges]
        times = np.unique(np.concatenate([np.empty(0), *found]))
        return self._comm.bcast(times[times > 0])


def leaf_bounds(mesh: Mesh, u: fem.Function | None = None) -> Callable[[Any], Bounds]:
    """The collective call that bounds a leaf of UFL in boxes around a mesh. `u` is unbounded."""
    lower, upper = _boxes(mesh)

    def bounds(leaf: Any) -> Bounds:
        if space_free(leaf):
            return Bounds(*[evaluate_tree(leaf)] * 2)
        terminal = leaf.ufl_operands[0] if isinstance(leaf, classes.Indexed) else leaf
        if isinstance(terminal, classes.SpatialCoordinate):
            axis = int(leaf.ufl_operands[1][0])
            return Bounds(lower[:, [axis]], upper[:, [axis]])
        if isinstance(terminal, fem.Function) and terminal is not u:
            place = () if leaf is terminal else tuple(map(int, leaf.ufl_operands[1]))
            low, high = bounds_in_cells(terminal, place)
            extremes = [ends.max(initial=-np.inf) for ends in (-low, high)]
            low, high = reduce(shared_comm(mesh.comm), extremes, MPI.MAX)
            return Bounds(-low, high)
        return UNBOUNDED

    return bounds


def _boxes(mesh: Mesh) -> tuple[Array, Array]:
    """The lower and the upper corners, as rows, of a grid of boxes that covers the mesh."""
    dim = mesh.geometry.dim
    lower, upper = (corner[:dim] for corner in bounding_box(mesh))
    parts = round(_BOXES ** (1 / dim))
    size = (upper - lower) / parts
    corners = lower + size * np.array(list(np.ndindex((parts,) * dim)))
    return corners, corners + size


def _is_arithmetic(node: Any, clock: Clock) -> bool:
    if isinstance(node, classes.Division):
        return not clock.appears_in(node.ufl_operands[1])
    return isinstance(node, _ARITHMETIC)


def _largest_parts(expression: Any, clock: Clock, suits: Callable[[Any], bool]) -> Iterator[Any]:
    """The largest scalar parts of an expression that depend on time and pass `suits`."""
    is_form = isinstance(expression, ufl.Form)
    trees = [i.integrand() for i in expression.integrals()] if is_form else [expression]

    def is_part(node: Any) -> bool:
        is_scalar = isinstance(node, classes.Condition) or not (
            node._ufl_is_terminal_ or node.ufl_shape or node.ufl_free_indices
        )
        return is_scalar and clock.appears_in(node) and suits(node)

    for node in dict.fromkeys(part for tree in trees for part in largest_parts(tree, is_part)):
        yield ufl.conditional(node, 1, 0) if isinstance(node, classes.Condition) else node

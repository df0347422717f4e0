"""The formulas in x within a problem and its sensors, and their bounds at points of cells."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from dolfrac.checks import Array
from dolfrac.model.data.loads import Dependency
from dolfrac.model.data.time_features import COMPARISONS
from dolfrac.model.symbolic.cached import terminals
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.forms import is_polynomial
from dolfrac.model.symbolic.intervals import OPERATIONS, Bounds
from dolfrac.model.symbolic.numeric import evaluate_tree, scalar_tree
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.model.symbolic.separation import space_free


class Margin(fem.Function):
    """What is added to one side of a comparison, so that it has one outcome in each cell."""


def without_margins(expression: Any) -> Any:
    """An expression as the user wrote it, if it comes from a problem that was refined before."""
    return substituted(expression, dict.fromkeys(terminals(expression, Margin), 0))


class Switch(NamedTuple):
    """The surface `level` = 0, on which a formula has a jump or else a kink."""

    level: Any
    jumps: bool
    moves: bool
    """Whether it depends on time."""


def is_switching(node: Any) -> bool:
    """Whether a node is a scalar comparison, min, max or abs."""
    if not isinstance(node, (*COMPARISONS, classes.Abs)):
        return False
    return not any(operand.ufl_shape or operand.ufl_free_indices for operand in node.ufl_operands)


def level_of(node: Any) -> Any:
    """The `scalar_tree` that changes its sign where a comparison, min, max or abs switches."""
    first, *second = map(scalar_tree, node.ufl_operands)
    return first - second[0] if second else first


class Formulas:
    """All that varies in space and does not depend on u. Not collective.

    Attributes:
        trees: The largest such scalar expressions that are no polynomials.
        switches: The jumps and kinks within those.
        callables: The Python functions of x.
    """

    def __init__(self, dependencies: list[Dependency], u: Any, clock: Clock) -> None:
        self.clock = clock
        self.callables = list(
            {id(d.value): d.value for d in dependencies if d.variable == "x"}.values()
        )
        expressions = [without_margins(d.value) for d in dependencies if d.variable is None]
        scalars = [
            scalar for e in expressions for scalar in _scalars(e) if not is_polynomial(scalar)
        ]
        parts = [part for scalar in scalars for part in _known_parts(scalar_tree(scalar), u)]
        self.trees = [
            part
            for part in dict.fromkeys(parts)
            if not space_free(part) and not is_polynomial(part)
        ]
        nodes = dict.fromkeys(node for tree in self.trees for node in operations_of(tree))
        jumps: dict[Any, bool] = {}
        for node in nodes:
            if is_switching(node) and not space_free(node):
                level = level_of(node)
                jumps[level] = jumps.get(level, False) or isinstance(node, classes.Condition)
        self.switches = [Switch(level, jumps[level], clock.appears_in(level)) for level in jumps]


def _scalars(expression: Any) -> list[Any]:
    if isinstance(expression, ufl.Form):
        return [integral.integrand() for integral in expression.integrals()]
    return [expression[i] if i else expression for i in np.ndindex(expression.ufl_shape)]


def _known_parts(tree: Any, u: Any) -> Iterator[Any]:
    """The largest parts of a `scalar_tree` that are made of x, Constants and Functions but u."""
    is_known: dict[Any, bool] = {}
    for node in unique_post_traversal(tree):
        operands = node.ufl_operands
        if not operands:
            given = isinstance(node, classes.SpatialCoordinate | fem.Function) and node is not u
            is_known[node] = given or space_free(node)
            continue
        is_bounded = type(node) in OPERATIONS or isinstance(node, classes.Indexed)
        is_known[node] = is_bounded and all(is_known[operand] for operand in operands)
        if not is_known[node]:
            yield from (operand for operand in operands if is_known[operand])
    if is_known[tree]:
        yield tree


def operations_of(tree: Any) -> list[Any]:
    """The nodes of a formula that are not leaves, each after its operands."""
    return [node for node in unique_post_traversal(tree) if type(node) in OPERATIONS]


class Enclosure:
    """Bounds on the nodes of formulas, by interval arithmetic. Not collective.

    `of_leaf` bounds a component of x or of a Function. `given` may return the bounds of any other
    node, in place of those that its operands imply.
    """

    def __init__(
        self,
        of_leaf: Callable[[Any], Bounds],
        given: Callable[[Any], Bounds | None] = lambda node: None,
    ) -> None:
        self._of_leaf = of_leaf
        self._given = given
        self._known: dict[Any, Bounds] = {}

    def __call__(self, node: Any) -> Bounds:
        """The bounds of a node."""
        if node not in self._known:
            self._known[node] = self._given(node) or self._computed(node)
        return self._known[node]

    def _computed(self, node: Any) -> Bounds:
        if type(node) in OPERATIONS:
            operands = [self(operand) for operand in node.ufl_operands]
            with np.errstate(all="ignore"):
                return OPERATIONS[type(node)](*operands)
        if space_free(node):
            value: Array = evaluate_tree(node)
            return Bounds(value, value)
        return self._of_leaf(node)

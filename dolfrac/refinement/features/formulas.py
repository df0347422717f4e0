"""The formulas in x within a problem and its sensors, and their bounds at points of cells."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_type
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
from dolfrac.model.symbolic.traversal import folded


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
    """Whether the surface depends on time."""


def is_switching(node: Any) -> bool:
    """Whether a node is a scalar comparison, min, max or abs, or an angle with its branch cut."""
    if not isinstance(node, (*COMPARISONS, classes.Abs, classes.Atan2)):
        return False
    return not any(operand.ufl_shape or operand.ufl_free_indices for operand in node.ufl_operands)


def level_of(node: Any) -> Any:
    """The `scalar_tree` that changes its sign where a node that `is_switching` switches."""
    first, *second = map(scalar_tree, node.ufl_operands)
    return first - second[0] if second and not isinstance(node, classes.Atan2) else first


class Formulas:
    """The formulas of a problem that vary in space and do not depend on u. Not collective.

    Attributes:
        trees: The largest such scalar expressions that are no polynomials.
        switches: The jumps and kinks within the trees.
        callables: The Python functions of x.
        in_cells: The trees that count within cells, and not on the boundary alone.
    """

    def __init__(
        self, dependencies: list[Dependency], boundary_values: list[Any], u: Any, clock: Clock
    ) -> None:
        self.clock = clock
        self.callables = list(
            {id(d.value): d.value for d in dependencies if d.variable == "x"}.values()
        )
        expressions = [d.value for d in dependencies if d.variable is None]
        for value in boundary_values:
            # It stays if other data are the same object.
            del expressions[[e is value for e in expressions].index(True)]
        scalars = [pair for expression in expressions for pair in _scalars(expression)]
        self.in_cells = _trees([scalar for scalar, on_boundary in scalars if not on_boundary], u)
        on_walls = [scalar for scalar, on_boundary in scalars if on_boundary]
        on_walls += [scalar for value in boundary_values for scalar, _ in _scalars(value)]
        self.trees = list(dict.fromkeys(self.in_cells + _trees(on_walls, u)))
        nodes = dict.fromkeys(node for tree in self.trees for node in operations_of(tree))
        jumps: dict[Any, bool] = {}
        for node in nodes:
            if is_switching(node) and not space_free(level := level_of(node)):
                is_jump = isinstance(node, classes.Condition | classes.Atan2)
                jumps[level] = jumps.get(level, False) or is_jump
        self.switches = [Switch(level, jumps[level], clock.appears_in(level)) for level in jumps]


def _scalars(expression: Any) -> list[tuple[Any, bool]]:
    """An expression's integrands or components, each with whether it is a boundary integrand."""
    expression = without_margins(expression)
    if isinstance(expression, ufl.Form):
        integrals = expression.integrals()
        return [(each.integrand(), each.integral_type() == "exterior_facet") for each in integrals]
    return [(expression[i] if i else expression, False) for i in np.ndindex(expression.ufl_shape)]


def _trees(scalars: list[Any], u: Any) -> list[Any]:
    expanded = [scalar_tree(scalar) for scalar in scalars if not is_polynomial(scalar)]
    parts = dict.fromkeys(part for tree in expanded for part in _known_parts(tree, u))
    return [part for part in parts if not space_free(part) and not is_polynomial(part)]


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


def conductivities(forms: list[ufl.Form], u: Any) -> list[Any]:
    """The formulas in some forms that multiply a gradient of u and one of the test function."""
    found: dict[Any, None] = {}
    for scalar, _ in (pair for form in forms for pair in _scalars(form)):
        if is_polynomial(scalar):
            continue
        tree = scalar_tree(scalar)
        formulas = set(_known_parts(tree, u))
        nodes = list(unique_post_traversal(tree))
        # For each node, whose gradients it holds, and whose stand beside it as factors.
        within: dict[Any, set[str]] = {}
        for node in nodes:
            within[node] = set().union(*(within[operand] for operand in node.ufl_operands))
            if isinstance(node, classes.Grad):
                within[node] = {
                    "u" if field is u or field.number() else "test"
                    for field in extract_type(node, classes.FormArgument)
                    if field is u or isinstance(field, ufl.Argument)
                }
        beside: dict[Any, set[str]] = {node: set() for node in nodes}
        for node in reversed(nodes):
            if node in formulas:
                continue
            operands = node.ufl_operands
            for operand, other in zip(operands, operands[::-1], strict=True):
                is_factor = isinstance(node, classes.Product)
                beside[operand] |= beside[node] | (within[other] if is_factor else set())
        found |= dict.fromkeys(n for n in nodes if n in formulas and len(beside[n]) == 2)
    return [part for part in found if not space_free(part) and not is_polynomial(part)]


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
        with np.errstate(all="ignore"):
            return folded(node, self._computed, self._is_leaf, self._known)

    def _is_leaf(self, node: Any) -> bool:
        return type(node) not in OPERATIONS or self._given(node) is not None

    def _computed(self, node: Any, operands: list[Bounds]) -> Bounds:
        if operands:
            return OPERATIONS[type(node)](*operands)
        if given := self._given(node):
            return given
        if space_free(node):
            value: Array = evaluate_tree(node)
            return Bounds(value, value)
        return self._of_leaf(node)

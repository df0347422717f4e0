"""The one walk over UFL expressions, which visits each distinct node once and does not recurse.

The UFL of DOLFINx 0.9 has no `DAGTraverser`, and its other walks cannot stop at chosen nodes.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from ufl.corealg.traversal import traverse_unique_terminals

T = TypeVar("T")


def folded(
    root: Any,
    combine: Callable[[Any, list[T]], T],
    is_leaf: Callable[[Any], bool] = lambda node: False,
    known: dict[Any, T] | None = None,
) -> T:
    """The value of an expression, where each node has `combine(node, values of its operands)`.

    A terminal, or a node for which `is_leaf` holds, gets an empty list. `known` has values that
    are not to be computed, and gains all others in the order of their computation.
    """
    known = {} if known is None else known
    waiting: list[tuple[Any, Any]] = [(root, None)]
    while waiting:
        node, operands = waiting.pop()
        if node in known:
            continue
        if operands is None:
            operands = () if is_leaf(node) else node.ufl_operands
            waiting += [(node, operands), *((operand, None) for operand in reversed(operands))]
        else:
            known[node] = combine(node, [known[operand] for operand in operands])
    return known[root]


def largest_parts(root: Any, suits: Callable[[Any], bool]) -> list[Any]:
    """The distinct nodes of an expression for which `suits` holds, and that lie in no such node."""
    found = []

    def record(node: Any, _: list[None]) -> None:
        if suits(node):
            found.append(node)

    folded(root, record, suits)
    return found


def holds(node: Any, *terminals: Any) -> bool:
    """Whether an expression holds any of these terminals."""
    return any(leaf is other for leaf in traverse_unique_terminals(node) for other in terminals)

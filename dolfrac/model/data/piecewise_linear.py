"""The broken line g(s) = Σ vᵢ φᵢ(s), whose values vᵢ may change after a problem is built.

The hat φᵢ is 1 at knot i and 0 at all others. Numbers vᵢ enter UFL as one vector Constant, and
Functions as themselves. So whatever follows a Constant or a Function follows g too.
"""

from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

from mpi4py import MPI

import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfrac import checks
from dolfrac.checks import Array, brief
from dolfrac.parallel import collective, require_same

# A fem.Constant wants a domain, although the compiled one that holds its value has none.
_NO_MESH = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))


class PiecewiseLinear:
    """The function that is linear between its knots, and constant beyond the first and the last.

    It serves as a time factor `(g, load)`, and in UFL as a function of any scalar: `g(t)`,
    `g(x[0])` or `g(u)`. A problem follows changes of `values` as it does those of a Constant, and
    `fit` and `Solution.gradient` take it as a control. The knots, and values that are numbers,
    must be the same on every rank. Building it is collective only if the values are Functions.

    Args:
        knots: At least two numbers, in increasing order.
        values: A number for each knot, or for each knot its own Function of one space.
    """

    def __init__(self, knots: npt.ArrayLike, values: Any) -> None:
        self._functions: tuple[fem.Function, ...] = ()
        if isinstance(values, list | tuple) and (found := list(filter(_is_function, values))):
            comm = found[0].function_space.mesh.comm
            with collective(comm):
                self._knots = _checked_knots(knots)
                self._functions = _checked_functions(values, len(self._knots), found[0])
                if len(set(map(id, values))) < len(values):
                    raise ValueError(
                        "values has one Function twice; make one for each knot, as in "
                        "[fem.Function(V) for _ in knots]"
                    )
            require_same(comm, "the knots of a PiecewiseLinear", self._knots)
            return
        self._knots = _checked_knots(knots)
        self._numbers = fem.Constant(_NO_MESH, _checked_numbers(values, len(self._knots)))
        # Held weakly, since each keeps its mesh alive.
        self._twins: WeakValueDictionary[int, KnotValues] = WeakValueDictionary()

    @property
    def knots(self) -> Array:
        """The knots, as a read-only array."""
        return self._knots

    @property
    def values(self) -> Any:
        """The values at the knots: an array, or a tuple of the Functions.

        Change them in place, or assign to this attribute, which copies into the present ones.
        """
        return self._functions or self._numbers.value

    @values.setter
    def values(self, values: Any) -> None:
        if not self._functions:
            self._numbers.value = _checked_numbers(values, len(self._knots))
            return
        given = _checked_functions(values, len(self._knots), self._functions[0])
        # The new values may be the present Functions in another order.
        arrays = [function.x.array.copy() for function in given]
        for function, array in zip(self._functions, arrays, strict=True):
            function.x.array[:] = array

    def __call__(self, s: Any) -> Any:
        """The value at s: numbers for numbers, and UFL for a scalar UFL expression.

        If the values are Functions, one number gives a new Function. At a knot, UFL's derivative
        by s is the slope to the right, and at the last knot the slope to the left.
        """
        if isinstance(s, ufl.core.expr.Expr):
            return self._expression(s)
        if self._functions:
            return self._function_at(checks.real_number("the argument of a PiecewiseLinear", s))
        if np.asarray(s).dtype.kind not in "iuf":
            raise TypeError(f"a PiecewiseLinear takes real numbers or UFL, got {brief(s)}")
        values = np.interp(s, self._knots, self.values)
        return values if np.ndim(values) else float(values)

    def _function_at(self, s: float) -> fem.Function:
        result = fem.Function(self._functions[0].function_space)
        for function, unit in zip(self._functions, np.eye(len(self._knots)), strict=True):
            if weight := np.interp(s, self._knots, unit):
                result.x.array[:] += weight * function.x.array
        return result

    def _expression(self, s: Any) -> Any:
        if isinstance(s, ufl.classes.Condition) or s.ufl_shape or s.ufl_free_indices:
            raise ValueError(f"a PiecewiseLinear takes a scalar, such as x[0], got {brief(s)}")
        values: Any = self._functions
        if not values:
            domains = ufl.domain.extract_domains(s)
            if not domains:
                raise ValueError(
                    f"the argument {s} of a PiecewiseLinear belongs to no mesh; pass a float, or a "
                    "fem.Constant"
                )
            values = self._on(domains[0])
        return _pairwise_sum([hat * values[i] for i, hat in enumerate(_hats(self._knots, s))])

    def _on(self, domain: ufl.Mesh) -> "KnotValues":
        twin = self._twins.get(domain.ufl_id())
        if twin is None:
            twin = self._twins[domain.ufl_id()] = KnotValues(self, domain)
        return twin

    def __repr__(self) -> str:
        kind = "Functions" if self._functions else "numbers"
        first, last = self._knots[[0, -1]]
        return f"<PiecewiseLinear: {len(self._knots)} {kind} at knots from {first:g} to {last:g}>"


class KnotValues(fem.Constant):
    """The numbers of a `PiecewiseLinear` as a Constant of one mesh. All meshes share the value."""

    def __init__(self, line: PiecewiseLinear, domain: ufl.Mesh) -> None:
        # With one count on all meshes, a form that is moved need not be compiled again.
        ufl.Constant.__init__(self, domain, line.knots.shape, line._numbers.count())
        self._cpp_object = line._numbers._cpp_object
        self.line = line


def holders_of(line: PiecewiseLinear, domain: ufl.Mesh = _NO_MESH) -> list[Any]:
    """What holds the values in the UFL of a mesh: one vector Constant, or the Functions."""
    return list(line._functions) or [line._on(domain)]


def on_domain(terminal: Any, domain: ufl.Mesh) -> Any:
    """The twin of a `KnotValues` on another mesh. Any other terminal is returned as it is."""
    return terminal.line._on(domain) if isinstance(terminal, KnotValues) else terminal


def require_valid(comm: MPI.Intracomm, lines: Sequence[PiecewiseLinear]) -> None:
    """Refuse numbers that differ between ranks, or that are no longer finite. Collective."""
    for line in lines:
        require_same(comm, "the knots and values of a PiecewiseLinear", line.knots, line.values)
        checks.real_array("the values of a PiecewiseLinear", line.values)


def _hats(knots: Array, s: Any) -> list[Any]:
    """The hat of each knot, as UFL in s.

    All hats choose their interval by the same comparisons, so at a knot their slopes belong to one
    side. With min and max they would not. A NaN fails every comparison, and so stays a NaN.
    """
    k = knots.tolist()
    before = [*(ufl.lt(s, knot) for knot in k[:-1]), ufl.Not(ufl.gt(s, k[-1]))]
    hats = []
    for i in range(len(k)):
        left: Any = 1.0
        right: Any = 1.0
        if i > 0:
            left = ufl.conditional(before[i - 1], 0.0, (s - k[i - 1]) / (k[i] - k[i - 1]))
        if i < len(k) - 1:
            right = ufl.conditional(before[i + 1], (k[i + 1] - s) / (k[i + 1] - k[i]), 0.0)
        hats.append(ufl.conditional(before[i], left, right))
    return hats


def _pairwise_sum(terms: list[Any]) -> Any:
    """A sum as a balanced tree, since UFL recurses once for each level of an expression."""
    half = len(terms) // 2
    return _pairwise_sum(terms[:half]) + _pairwise_sum(terms[half:]) if half else terms[0]


def _is_function(value: Any) -> bool:
    return isinstance(value, fem.Function)


def _checked_knots(given: npt.ArrayLike) -> Array:
    knots = checks.flat_column(checks.real_array("knots", given))
    if knots.ndim != 1 or len(knots) < 2:
        raise ValueError(f"knots must be a flat array of at least two numbers, got {brief(given)}")
    if len(faults := np.flatnonzero(np.diff(knots) <= 0)):
        i = faults[0]
        raise ValueError(
            f"knots must increase, but knots[{i + 1}] = {knots[i + 1]} follows {knots[i]}; sort "
            "them and drop repeats, or use Measured for a jump in time"
        )
    knots.flags.writeable = False
    return knots


def _checked_numbers(given: Any, count: int) -> Array:
    if isinstance(given, list | tuple) and any(hasattr(value, "ufl_shape") for value in given):
        raise TypeError(f"values must be plain numbers here, and no UFL, got {brief(given)}")
    values = checks.flat_column(checks.real_array("values", given))
    if values.shape != (count,):
        raise ValueError(
            f"values must have one number for each of the {count} knots, got shape {values.shape}"
        )
    return values


def _checked_functions(given: Any, count: int, like: fem.Function) -> tuple[fem.Function, ...]:
    if not isinstance(given, list | tuple) or not all(map(_is_function, given)):
        raise TypeError(f"values must be a list of Functions alone here, got {brief(given)}")
    if len(given) != count:
        raise ValueError(
            f"values must have one Function for each of the {count} knots, got {len(given)}"
        )
    for number, function in enumerate(given):
        if len(function.function_space.component()):
            raise ValueError(f"values[{number}] is a part of a Function; collapse it")
        if function.function_space != like.function_space:
            raise ValueError(
                f"values must be Functions of one space, and values[{number}] has another; "
                "interpolate it"
            )
    return tuple(given)

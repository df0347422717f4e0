"""Dirichlet conditions."""

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from dolfrac.checks import Array, brief
from dolfrac.errors import refusing_deep_expressions
from dolfrac.geometry.cells import (
    sum_over_ranks,
)
from dolfrac.model.data.normals import facet_interpolator
from dolfrac.model.data.time_factors import TimeFactor, require_time_factor
from dolfrac.model.space.entities import Entities, facets_as_entities, marked_dofs
from dolfrac.model.space.fields import fields_of, is_discontinuous, is_nodal
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.cached import Cached, Input, inputs_of, reader
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.expressions import as_expression, interpolator, is_python_callable
from dolfrac.model.symbolic.separation import ONE, separate
from dolfrac.parallel import anywhere, collective, require_finite
from dolfrac.scalar.signals import Signal

_DISCONTINUOUS = (
    "a discontinuous space has no unknowns on facets for a Dirichlet condition to fix; impose the "
    "values weakly in the operator, or locate the unknowns with fem.locate_dofs_geometrical"
)


class GivenValue(NamedTuple):
    """What `dirichlet` was given: the value is g(t) · `value`."""

    value: Any
    g: Any
    """The time factor: None, a Python function of t, or a UFL expression in Constants."""
    fill: Callable[[Any], Callable[[], None]]
    """Gives the call that interpolates a value into the condition's Function."""
    space: fem.FunctionSpace
    cells: Array
    """The cells in which the condition's Function, which lies in `space`, is filled."""


# Kept beside the conditions, since DOLFINx's constructor for them is not a stable interface.
given_values: WeakKeyDictionary[fem.DirichletBC, GivenValue] = WeakKeyDictionary()
held_entities: WeakKeyDictionary[fem.DirichletBC, Entities] = WeakKeyDictionary()


def _facets(V: fem.FunctionSpace, facets: npt.ArrayLike | None) -> Entities:
    if is_discontinuous(V):
        raise ValueError(_DISCONTINUOUS)
    entities = facets_as_entities(V.mesh, facets)
    if not anywhere(V.mesh.comm, entities.chosen.any()):
        raise ValueError(
            "the mesh is closed and has no boundary; pass bcs=[]"
            if facets is None
            else "facets is empty on every rank; check the tag or the marker"
        )
    return entities


def _nodes(V: fem.FunctionSpace, entities: Entities) -> Array:
    """The numbers, as in the dofmap of V, of what lies on some entities."""
    return np.flatnonzero(marked_dofs(V, entities)[:: V.dofmap.bs]).astype(np.int32)


def zero_dirichlet(V: fem.FunctionSpace) -> fem.DirichletBC:
    """The condition u = 0 on the whole boundary, for a space or a `V.sub(i)`. Collective."""
    holds_values = is_nodal(V) and fields_of(V)[0].holds_values
    if not holds_values or V.dofmap.bs != np.prod(V.value_shape):
        return dirichlet(V, 0)
    return constant_condition(V, np.zeros(V.value_shape, V.mesh.geometry.x.dtype), _facets(V, None))


def constant_condition(V: fem.FunctionSpace, value: Any, entities: Entities) -> fem.DirichletBC:
    """A plain DOLFINx condition on `entities`, with an array or a Constant. Collective."""
    bc = fem.dirichletbc(value, _nodes(V, entities), V)
    held_entities[bc] = entities
    return bc


def dirichlet(
    V: fem.FunctionSpace, value: Any, facets: npt.ArrayLike | None = None
) -> fem.DirichletBC:
    """A Dirichlet condition that follows `time` and the other inputs of its value. Collective.

    Args:
        V: The problem's space, or a `V.sub(i)` of it.
        value: A number, UFL expression, `Function` or callable of `x`; or a pair `(g, profile)`
            of a g(t) as in `source` and one of these. An expression may hold `FacetNormal`.
        facets: Local facet numbers, as from `facet_tags.find(tag)`. Default: the whole boundary.
    """
    factor = None
    if isinstance(value, tuple) and len(value) == 2 and callable(value[0]):
        factor, value = value
        require_time_factor(factor, "value")
    if not is_python_callable(value):
        value = as_expression(V.mesh, "value", value, tuple(V.value_shape))
    return interpolated_condition(V, value, factor, _facets(V, facets))


def interpolated_condition(
    V: fem.FunctionSpace, value: Any, factor: Any, entities: Entities
) -> fem.DirichletBC:
    """The condition u = factor(t) · value on `entities`: `dirichlet` without checks. Collective."""
    space = V.collapse()[0] if len(V.component()) else V
    g = fem.Function(space)
    nodes = _nodes(space, entities)
    cells = np.flatnonzero(np.isin(space.dofmap.list, nodes).any(axis=1)).astype(np.int32)
    if space is V:
        bc = fem.dirichletbc(g, nodes)
    else:
        whole, own = (np.hstack([f.dofs(cells) for f in fields_of(W)]) for W in (V, space))
        held = np.isin(own // space.dofmap.bs, nodes)
        dofs, first = np.unique(whole[held], return_index=True)
        bc = fem.dirichletbc(g, [dofs.astype(np.int32), own[held][first].astype(np.int32)], V)

    def fill(e: Any) -> Callable[[], None]:
        if not is_python_callable(e) and extract_type(e, ufl.FacetNormal):
            return facet_interpolator("the boundary value", e, g, entities.chosen)
        return interpolator("the boundary value", e, g, cells)

    given_values[bc] = GivenValue(value, factor, fill, space, cells)
    held_entities[bc] = entities
    with refusing_deep_expressions():
        fill(value)()
    return bc


class _SeparatedValue(NamedTuple):
    """One term factor(t) · profile of a condition."""

    factor: TimeFactor
    profile: Cached[Array]


class DirichletTerm(NamedTuple):
    """A term g(t) · profile, or a whole condition, with what it is made of."""

    number: int
    factor: TimeFactor
    profile: Callable[[], Array]
    value: Any
    """What is interpolated into `space` on `cells`, or else DOLFINx's own Constant or Function."""
    space: Any = None
    cells: Any = None


class DirichletData:
    """A list of conditions: the unknowns that they leave, and their values. Collective."""

    def __init__(self, V: fem.FunctionSpace, bcs: Any, clock: Clock) -> None:
        with collective(V.mesh.comm):
            if not isinstance(bcs, list | tuple):
                raise TypeError(
                    f"bcs must be a list of DirichletBC, or [] for none, got {brief(bcs)}"
                )
            for number, bc in enumerate(bcs):
                if not isinstance(bc, fem.DirichletBC):
                    raise TypeError(
                        f"bcs[{number}] must be a DirichletBC, as from dolfrac.dirichlet or "
                        f"fem.dirichletbc, got {brief(bc)}"
                    )
            if not all(V._cpp_object.contains(bc.function_space) for bc in bcs):
                raise ValueError("bcs has a condition from another space or mesh; build it on V")
        self._bcs = list(bcs)
        self._clock = clock
        index_map = V.dofmap.index_map
        known = np.zeros((index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs)
        for number, bc in enumerate(bcs):
            dofs = bc.dof_indices()[0]
            if not anywhere(V.mesh.comm, len(dofs)):
                advice = _DISCONTINUOUS if is_discontinuous(V) else "check its tag or marker"
                raise ValueError(f"bcs[{number}] marks no unknown; {advice}")
            known[dofs] = 1
        # A rank can know of a condition on an unknown that another rank owns.
        knowing_ranks = sum_over_ranks(index_map, known, V.dofmap.index_map_bs)
        self.unknowns = unknowns = Unknowns(V, knowing_ranks > 0)
        self._length = len(known)
        self._known_here = known[unknowns.fixed]
        self._knowing_ranks = knowing_ranks[unknowns.fixed]

        self.inseparable = False
        """Whether some value depends on time, and not through a factor g(t)."""
        self.expressions: list[Any] = []
        """The UFL values that depend on time, and not through a factor g(t)."""
        self.data: list[Any] = []
        """The value, or the pair (g, value), of each condition that `dirichlet` has made."""
        self.plain_values: dict[int, Any] = {}
        """The compiled Constant or Function of each plain DOLFINx condition, by its position."""
        self.terms: list[DirichletTerm] = []
        self._separated_values: list[_SeparatedValue] = []
        self._whole: dict[int, Callable[[], None]] = {}
        inputs = [read for number in range(len(bcs)) for read in self._take(number)]
        self._rest = Cached(unknowns.comm, inputs, lambda: self._values(self._whole))
        self.depends_on_time = self.inseparable or any(
            separated.factor.varies for separated in self._separated_values
        )
        inputs += [lambda: self.at(0.0)] if self._separated_values else []
        self.at_start = Cached(unknowns.comm, inputs, lambda: self.at(0.0))
        """The Dirichlet values at t = 0, while the clock stands there."""

    def _take(self, number: int) -> list[Input]:
        """Split a condition into terms g(t) · profile, or take it whole and return its inputs."""
        bc = self._bcs[number]
        given = given_values.get(bc)
        if given is None:
            return self._take_plain(number)
        value = given.value
        self.data.append(value if given.g is None else (given.g, value))
        is_callable = is_python_callable(value)
        # As the profile of a pair, a Python callable is declared free of time.
        clock = self._clock if given.g is None else self._clock.for_callables_at_rest()
        parts = None if is_callable else separate(value, clock)
        inseparable = clock.moves_callables if is_callable else parts is None
        self.inseparable |= inseparable
        if inseparable and not is_callable:
            self.expressions.append(value)

        def inputs(profile: Any) -> list[Input]:
            return clock.callable_inputs if is_callable else inputs_of(profile)

        if given.g is None and (is_callable or inseparable or not clock.appears_in(value)):
            self._add_whole(number, given.fill(value), value, given.space, given.cells)
            return inputs(value)
        functions = (given.g,) if is_python_callable(given.g) else ()
        for g, profile in [(ONE, value)] if parts is None else parts:
            if given.g is not None and not functions:
                g = given.g * g
            self._add_separated(number, g, functions, inputs(profile), given.fill(profile))
            factor, values = self._separated_values[-1]
            self.terms.append(
                DirichletTerm(number, factor, values, profile, given.space, given.cells)
            )
        return []

    def _take_plain(self, number: int) -> list[Input]:
        """Take a plain DOLFINx condition whole and return its inputs, unless it holds `time`."""
        holder = self._bcs[number].g
        time = self._clock.time
        if time is not None and holder is time._cpp_object:
            self._add_separated(number, time, (), [], self._at_unit_time)
            return []
        self.plain_values[number] = holder
        self._add_whole(number, lambda: None, holder)
        return [reader(holder)]

    def _add_whole(
        self,
        number: int,
        fill: Callable[[], None],
        value: Any,
        space: Any = None,
        cells: Any = None,
    ) -> None:
        def profile() -> Array:
            return self._values({number: fill})

        self._whole[number] = fill
        constant = TimeFactor(self.unknowns.comm, ONE, self._clock)
        self.terms.append(DirichletTerm(number, constant, profile, value, space, cells))

    def holder(self, number: int) -> Any:
        """The compiled Constant or Function of a condition. Not collective."""
        return self._bcs[number].g

    def placed(self, number: int, entries: Array) -> Array:
        """The Dirichlet part of a state, if condition `number` held `entries`, and others 0."""
        array = reader(self.holder(number))()
        before = array.copy()
        try:
            return self._values({number: lambda: np.copyto(array, entries)})
        finally:
            np.copyto(array, before)

    def _at_unit_time(self) -> None:
        self._clock.set(1.0)

    def _add_separated(
        self, number: int, g: Any, functions: Any, inputs: list[Input], fill: Callable[[], None]
    ) -> None:
        def profile() -> Array:
            with self._clock.restored():
                return self._values({number: fill})

        comm = self.unknowns.comm
        factor = TimeFactor(comm, g, self._clock, functions, "a value in bcs")
        self._separated_values.append(_SeparatedValue(factor, Cached(comm, inputs, profile)))

    def _values(self, fills: dict[int, Callable[[], None]]) -> Array:
        """The Dirichlet part of a state, with conditions not in `fills` zero. Later ones win."""
        unknowns = self.unknowns
        values = np.zeros(self._length)
        for number, bc in enumerate(self._bcs):
            if number in fills:
                fills[number]()
                bc.set(values)
            else:
                values[bc.dof_indices()[0]] = 0
        fixed = unknowns.fixed
        total = sum_over_ranks(unknowns.V.dofmap.index_map, values, unknowns.block)[fixed]
        result = np.where(self._known_here, values[fixed], total / self._knowing_ranks)
        require_finite(unknowns.comm, "a value in bcs", result)
        return result

    @property
    def factors(self) -> list[TimeFactor]:
        """The time factors g(t) of the Dirichlet values."""
        return [separated.factor for separated in self._separated_values]

    def at(self, t: float) -> Array:
        """The Dirichlet part of a state, while the clock stands at `t`."""
        return sum(
            (factor(t) * profile() for factor, profile in self._separated_values), self._rest()
        )

    def separated(self, first: float, last: float, rtol: float) -> list[tuple[Signal, Array]]:
        """The Dirichlet values as terms signal · profile, of which the first is constant."""
        steady = self._rest()
        terms = []
        for factor, profile in self._separated_values:
            if factor.varies:
                terms.append((factor.signal(first, last, rtol), profile()))
            else:
                steady = steady + factor(last) * profile()
        return [(Signal(), steady), *terms]

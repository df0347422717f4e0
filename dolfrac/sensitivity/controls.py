"""The Constants and Functions to differentiate by, as one distributed vector, and their validation.

A Function adds its owned entries. Those of a Constant belong to rank 0. A `PiecewiseLinear` is one
vector Constant or several Functions, which a `ControlGroup` keeps together.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from dolfrac.checks import Array, brief
from dolfrac.model.data.loads import Dependency, dependencies
from dolfrac.model.data.piecewise_linear import PiecewiseLinear, holders_of, on_domain
from dolfrac.model.discretisation import Discretisation
from dolfrac.model.symbolic.cached import reader, terminals
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.finite_slopes import with_finite_slopes
from dolfrac.model.symbolic.numeric import constant_value
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.model.symbolic.separation import space_free
from dolfrac.model.transfer.transfer import Transfer
from dolfrac.parallel import anywhere, collective, reduce, require_same
from dolfrac.readings.sensors import Sensors
from dolfrac.scalar.signal_fitting import survey_times
from dolfrac.sensitivity.maps import Map, chain, select

T = TypeVar("T")


class Control:
    """One control, whose entries start at `offset` in the vector. All calls are collective."""

    def __init__(self, comm: MPI.Intracomm, name: str, given: Any, offset: int) -> None:
        self._comm = comm
        self.name = name
        self.given = given
        self.array = reader(given)()
        self.is_function = isinstance(given, fem.Function)
        if self.is_function:
            self.size: int = given.x.index_map.size_local * given.function_space.dofmap.index_map_bs
        else:
            self.size = self.array.size * (comm.rank == 0)
            self.direction = fem.Constant(given.ufl_domain(), np.zeros(self.array.shape))
            """The change of a Constant in its derivatives."""
        self.place = slice(offset, offset + self.size)
        self.selection = select(self.place, 0)
        """The map from the vector of all controls to the entries of this control."""

    def appears_in(self, expression: Any) -> bool:
        """Whether a UFL form or expression holds this control. Not collective."""
        kind = fem.Function if self.is_function else fem.Constant
        return any(terminal is self.given for terminal in terminals(expression, kind))

    def derivative(self, expression: Any, number: int) -> Any:
        """The derivative of a form or expression by this control.

        It is linear in a new argument `number` for a Function, and in `direction` for a Constant.
        """
        expression = with_finite_slopes(expression, self.given)
        if self.is_function:
            argument = ufl.Argument(self.given.function_space, number)
            return expand_derivatives(ufl.derivative(expression, self.given, argument))
        step = ufl.variable(fem.Constant(self.given.ufl_domain(), 0.0))
        moved = substituted(expression, {self.given: self.given + step * self.direction})
        # Without the step, `direction` stands only where the derivative is linear in it.
        return substituted(expand_derivatives(ufl.diff(moved, step)), {step: ufl.zero()})

    def units(self) -> Iterator[Array]:
        """Set the `direction` of a Constant to each unit vector in turn, and yield it flattened."""
        for unit in np.eye(self.array.size):
            self.direction.value = unit.reshape(self.array.shape)
            yield unit

    def spanning(self, rows: Array) -> Map:
        """The map from the controls to Σ cᵢ rows[i], for this Constant c and distributed rows."""
        combine = Map(
            lambda x: self._comm.bcast(x) @ rows,
            lambda y: reduce(self._comm, rows @ y)[: self.size],
        )
        combined = chain(self.selection, combine)
        assert combined is not None
        return combined

    def along(self, entry: int, row: Array) -> Map:
        """The map from the controls to cᵢ · row, for one entry i of this Constant c."""
        unit = 1.0 * (np.arange(self.size) == entry)
        combine = Map(
            lambda x: self._comm.bcast(unit @ x) * row,
            lambda y: reduce(self._comm, row @ y) * unit,
        )
        combined = chain(self.selection, combine)
        assert combined is not None
        return combined

    def global_columns(self, cells: Array) -> Array:
        """For each cell, the global numbers of a Function's entries."""
        dofmap = self.given.function_space.dofmap
        nodes = dofmap.list[cells]
        numbers = dofmap.index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)
        return (numbers[..., None] * dofmap.bs + np.arange(dofmap.bs)).reshape(-1, self.cell_size)

    @property
    def cell_size(self) -> int:
        """The number of a Function's entries in one cell. Not collective."""
        dofmap = self.given.function_space.dofmap
        return dofmap.list.shape[1] * dofmap.bs

    def shaped(self, vector: Array) -> Any:
        """This control's part of a vector, as a new Function, a float or an array."""
        if not self.is_function:
            values = self._comm.bcast(vector[self.place].copy()).reshape(self.array.shape)
            return values if values.ndim else float(values)
        result = fem.Function(self.given.function_space, name=self.given.name)
        result.x.array[: self.size] = vector[self.place]
        result.x.scatter_forward()
        return result

    def assign(self, vector: Array) -> None:
        """Give this control the values in its part of a vector."""
        if self.is_function:
            self.array[: self.size] = vector[self.place]
            self.given.x.scatter_forward()
        else:
            self.array[...] = self.shaped(vector)


class ControlGroup(NamedTuple):
    """One entry of the user's list of controls, with the `members` that hold its values."""

    name: str
    members: list[Control]
    knots: Array | None
    """The knots, if the control is a `PiecewiseLinear`."""

    @property
    def place(self) -> slice:
        """The entries of all members in the vector of controls."""
        return slice(self.members[0].place.start, self.members[-1].place.stop)

    @property
    def is_regularised(self) -> bool:
        """Whether a fit has a penalty for this control: for all but a Constant."""
        return self.knots is not None or self.members[0].is_function

    def joined(self, parts: list[Any]) -> Any:
        """The members' results as one: a list for Functions at knots, or else the only one."""
        return parts if len(self.members) > 1 else parts[0]

    def shaped(self, vector: Array) -> Any:
        """This control's part of a vector, in the form of its own values. Collective."""
        return self.joined([member.shaped(vector) for member in self.members])


class Controls:
    """The user's controls, or their counterparts after a `transfer`. All calls are collective.

    To differentiate by a `PiecewiseLinear`, pass the `mesh` that the problem is solved on.

    Attributes:
        members: The Constants and Functions, as they stand in the problem's UFL.
        groups: For each of the user's controls, its members.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        given: Any,
        transfer: Transfer | None = None,
        names: list[str] | None = None,
        mesh: Mesh | None = None,
    ) -> None:
        with collective(comm):
            names = _checked_names(given, names)
        holders = list(map(_holders, given))
        self._originals = [value for part in holders for value in part]
        require_same(comm, "controls", [isinstance(one, fem.Function) for one in self._originals])
        self._transfer = transfer
        self.comm = comm
        self.size = 0
        self.members: list[Control] = []
        self._remembered: dict[Hashable, Any] = {}
        self.groups: list[ControlGroup] = []
        for name, control, part in zip(names, given, holders, strict=True):
            for value in part:
                value = value if mesh is None else on_domain(value, mesh.ufl_domain())
                value = transfer.counterpart(value) if transfer else value
                self.members.append(Control(comm, name, value, self.size))
                self.size += self.members[-1].size
            knots = control.knots if isinstance(control, PiecewiseLinear) else None
            self.groups.append(ControlGroup(name, self.members[-len(part) :], knots))
        for member in self.members:
            member.selection = select(member.place, self.size)

    def as_given(self, slopes: list[Any]) -> list[Any]:
        """The derivatives by each of the user's controls, from those by each of the `members`."""
        transfer = self._transfer
        moved = (
            transfer.transposed(original, slope) if transfer and member.is_function else slope
            for original, member, slope in zip(self._originals, self.members, slopes, strict=True)
        )
        return [group.joined([next(moved) for _ in group.members]) for group in self.groups]

    def remembered(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The result of symbolic work that holds for all values of the controls, done once."""
        if key not in self._remembered:
            self._remembered[key] = compute()
        return self._remembered[key]

    def within(self, expression: Any) -> list[Control]:
        """The controls in a UFL form or expression. Anything else holds none. Not collective."""
        if not isinstance(expression, ufl.core.expr.Expr | ufl.Form):
            return []
        return self.remembered(
            ("within", expression),
            lambda: [member for member in self.members if member.appears_in(expression)],
        )

    def derivatives(self, expression: Any, number: int = 0) -> list[tuple[Control, Any]]:
        """Pairs of a control and `Control.derivative` of the expression, where that is not zero."""
        if not self.within(expression):
            return []
        return self.remembered(
            ("derivatives", number, expression), lambda: self._derivatives(expression, number)
        )

    def _derivatives(self, expression: Any, number: int) -> list[tuple[Control, Any]]:
        pairs = [
            (member, member.derivative(expression, number)) for member in self.within(expression)
        ]
        return [
            (member, slope)
            for member, slope in pairs
            if not (
                slope.empty()
                if isinstance(slope, ufl.Form)
                else isinstance(slope, ufl.classes.Zero)
            )
        ]

    def vector(self) -> Array:
        """The present values of all controls, as one distributed vector. Not collective."""
        return np.concatenate([member.array.ravel()[: member.size] for member in self.members])

    def assign(self, vector: Array) -> None:
        """Give all controls the values in a vector."""
        for member in self.members:
            member.assign(vector)

    @contextlib.contextmanager
    def restored_on_error(self) -> Iterator[None]:
        """Put the present values back if the block fails or is interrupted. Not collective."""
        before = [member.array.copy() for member in self.members]
        try:
            yield
        except BaseException:
            for member, values in zip(self.members, before, strict=True):
                np.copyto(member.array, values)
            raise


def _holders(control: Any) -> list[Any]:
    """The Constants or Functions that hold the values of one of the user's controls."""
    return holders_of(control) if isinstance(control, PiecewiseLinear) else [control]


def _checked_names(given: Any, names: list[str] | None) -> list[str]:
    """The name of each control, if they are a list of different Constants and Functions."""
    if not isinstance(given, list | tuple) or not given:
        raise TypeError(
            f"controls must be a list of the problem's Constants and Functions, got {brief(given)}"
        )
    names = names or [f"controls[{number}]" for number in range(len(given))]
    earlier: list[Any] = []
    for name, value in zip(names, given, strict=True):
        if not isinstance(value, fem.Constant | fem.Function | PiecewiseLinear):
            raise TypeError(
                f"{name} must be a fem.Constant or fem.Function of the problem, or a "
                f"PiecewiseLinear, got {brief(value)}"
            )
        if isinstance(value, fem.Function) and len(value.function_space.component()):
            raise ValueError(f"{name} is a part of a Function; pass the whole")
        if any(holder is other for holder in _holders(value) for other in earlier):
            raise ValueError(f"{name} is in the list twice")
        earlier += _holders(value)
    return names


# A control is moved by this fraction, to see what else moves.
_PERTURBATION = 1e-3
# A Python function of x may read the time. It is tried at this many, since each takes all nodes.
_MOMENTS = 17

_THROUGH_PYTHON = (
    "acts through a Python function or through a Function that shares its values, which has no "
    "adjoint yet; write that part in UFL, with ufl.split for the fields of a mixed Function"
)
NOT_IN_THE_PROBLEM = (
    "is not in the problem; pass the very Constant or Function that it was built with"
)


def validate_controls(
    controls: Controls, discretisation: Discretisation, sensors: Sensors, times: Array
) -> None:
    """Refuse a control that does nothing, or that has no adjoint. Collective."""
    for control in controls.members:
        if not acts_in(control, discretisation, sensors.given, times, needs_adjoint=True):
            raise ValueError(f"{control.name} {NOT_IN_THE_PROBLEM}")
        for sensor in sensors.nonlinear.values():
            with _perturbed(control):
                moved = sensor.numbers()
            if anywhere(controls.comm, moved != sensor.numbers()):
                raise ValueError(f"{control.name} {_THROUGH_PYTHON}")
        for part in [*discretisation.dependencies, *dependencies(sensors.given)]:
            if part.variable is None and not control.is_function:
                _require_finite_roots(control, discretisation.clock, part.value)


def _require_finite_roots(control: Control, clock: Clock, expression: Any) -> None:
    """Refuse a Constant that moves the base of a root away from 0, if that base is a number."""
    for root in extract_type(expression, (ufl.classes.Sqrt, ufl.classes.Power)):
        base, exponent = (*root.ufl_operands, ufl.as_ufl(0.5))[:2]
        is_number = space_free(root) and not (clock.appears_in(root) or root.ufl_free_indices)
        if not (is_number and control.appears_in(base)):
            continue
        if constant_value(base)[0] == 0 and 0 < constant_value(exponent)[0] < 1:
            slope = control.derivative(base, 0)
            if any(constant_value(slope)[0] for _ in control.units()):
                raise ValueError(
                    f"{control.name} stands under a root of 0, whose slope is infinite"
                )


def acts_in(
    control: Control,
    discretisation: Discretisation,
    sensors: list[Any],
    times: Array,
    needs_adjoint: bool,
) -> bool:
    """Whether a problem or its sensors hold a control. Collective.

    With `needs_adjoint`, one that acts outside UFL is refused.
    """
    if control.given is discretisation.clock.time:
        raise ValueError(f"{control.name} is the problem's time, which the solver sets")
    parts = [*discretisation.dependencies, *dependencies(sensors)]
    in_ufl = any(part.variable is None and control.appears_in(part.value) for part in parts)
    plain = discretisation.boundary.plain_values.values()
    in_ufl |= any(value is control.given._cpp_object for value in plain)
    outside_ufl = (needs_adjoint or not in_ufl) and _acts_outside_ufl(
        control, discretisation, parts, times
    )
    if outside_ufl and needs_adjoint:
        raise ValueError(f"{control.name} {_THROUGH_PYTHON}")
    return in_ufl or outside_ufl


def _acts_outside_ufl(
    control: Control, discretisation: Discretisation, parts: list[Dependency], times: Array
) -> bool:
    comm = discretisation.unknowns.comm
    others = [owner for owner in discretisation.terminals if not _is_same(owner, control.given)]
    shared = any(np.shares_memory(reader(owner)(), control.array) for owner in others)
    first, second = (_probes(discretisation, parts, times) for _ in range(2))
    with _perturbed(control):
        moved = _probes(discretisation, parts, times)
    # A function that draws random numbers changes by itself.
    changed = any(a == b != c for a, b, c in zip(first, second, moved, strict=True))
    return anywhere(comm, shared or changed)


@contextlib.contextmanager
def _perturbed(control: Control) -> Iterator[None]:
    before = control.array.copy()
    try:
        control.array[...] = np.where(before != 0, before * (1 - _PERTURBATION), _PERTURBATION)
        yield
    finally:
        control.array[...] = before


def _is_same(owner: Any, given: Any) -> bool:
    return owner is given or owner is given._cpp_object


def _probes(discretisation: Discretisation, parts: list[Dependency], times: Array) -> list[bytes]:
    """What the Python functions return at the nodes, over the times, or at their inverses."""
    x, clock = discretisation.definition.V.mesh.geometry.x.T.copy(), discretisation.clock
    later = times[times > 0]
    survey = np.union1d(later, survey_times(later.min(), later.max())) if len(later) else later
    moments = np.linspace(0, times.max(), _MOMENTS if clock.moves_callables else 1)
    results: list[Any] = []
    with np.errstate(all="ignore"), clock.restored():
        for function, variable in parts:
            if variable == "t":
                results.append([function(t) for t in survey.tolist()])
            elif variable is not None:
                argument = x if variable == "x" else (1 + 1j) / later
                with collective(discretisation.unknowns.comm):
                    for t in moments.tolist():
                        clock.set(t)
                        results.append(function(argument) if argument.size else 0)
    return [np.asarray(result).tobytes() for result in results]

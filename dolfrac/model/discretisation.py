"""From a problem as it was stated to the discrete system that the methods solve.

    ProblemDefinition  →  Discretisation  →  System
    the user's UFL        compiled forms     matrices and loads, for today's coefficients

A definition is a plain record, from which `restating` makes the definition of the same problem on
a finer space.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfrac.algebra.gauge import Gauge
from dolfrac.algebra.matrix import SplitMatrix
from dolfrac.algebra.power_matrix import PowerTerm, with_powers
from dolfrac.algebra.system import Forcing, NonlinearTerm, System, TimeLevel
from dolfrac.checks import Array
from dolfrac.model.data.boundary import DirichletData
from dolfrac.model.data.breakpoints import Breakpoints
from dolfrac.model.data.loads import DataTerm, Dependency, LoadBuilder, dependencies
from dolfrac.model.data.piecewise_linear import KnotValues, holders_of, require_valid
from dolfrac.model.data.projection import Projected, Projector, project, velocity_on_boundary
from dolfrac.model.data.time_factors import TimeFactor
from dolfrac.model.equation.capacity import Capacity
from dolfrac.model.equation.derivatives import Derivative, DerivativeTerm
from dolfrac.model.equation.floating import gauge_of
from dolfrac.model.equation.mass import Mass, MassSelector, mass_multiples
from dolfrac.model.equation.operators import FormAction, MatrixAssembler, NonlinearForm
from dolfrac.model.equation.orders import Order
from dolfrac.model.equation.parsing import ParsedEquation, parse_equation
from dolfrac.model.equation.power import CompiledPower, OperatorWithPowers
from dolfrac.model.equation.storage import Storage
from dolfrac.model.equation.structure import is_diagonal, is_pointwise, sum_of_squares_test
from dolfrac.model.equation.wall_jump import warn_of_jump_at_walls
from dolfrac.model.space.unknowns import Unknowns
from dolfrac.model.symbolic.cached import Cached, inputs_of, reader, terminals, watched
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.forms import with_fixed_degrees
from dolfrac.model.transfer.transfer import Transfer
from dolfrac.parallel import anywhere, shared_comm
from dolfrac.scalar.kernels import FrequencyRange, InitialData, Kernel, Symbol
from dolfrac.scalar.signals import Signal
from dolfrac.scalar.variable_order import OrderNode


class ProblemDefinition(NamedTuple):
    """The arguments of `Problem`."""

    V: fem.FunctionSpace
    equation: Callable[[Any, Any], Any] | ParsedEquation
    """The user's function of (u, v), or the UFL forms that it has returned."""
    alpha: Order | None
    """The order, if the equation was given in its short form."""
    bcs: Any
    initial: Any
    velocity: Any
    source: Any
    clock: Clock
    mass: str
    projection: str
    transfer: Transfer | None = None
    """The transfer from the user's own space, if the problem was stated again on another."""

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator that dolfrac uses for this mesh. Collective."""
        return shared_comm(self.V.mesh.comm)


class ParameterSnapshot:
    """The values that some Constants and Functions have now. Not collective."""

    def __init__(self, terminals: list[Any], clock: Clock) -> None:
        self._readers = [reader(terminal) for terminal in terminals]
        self._clock = clock
        self._values = [read().copy() for read in self._readers]

    def changed(self) -> bool:
        """Whether any Constant or Function has changed on this rank since the snapshot."""
        pairs = zip(self._readers, self._values, strict=True)
        return any(read().tobytes() != value.tobytes() for read, value in pairs)

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Give the Constants and Functions the values of the snapshot while the block runs."""
        arrays = [read() for read in self._readers]
        present = [array.copy() for array in arrays]
        with self._clock.restored():
            try:
                for array, value in zip(arrays, self._values, strict=True):
                    np.copyto(array, value)
                yield
            finally:
                for array, value in zip(arrays, present, strict=True):
                    np.copyto(array, value)


@dataclass(frozen=True)
class AssembledSystem(System):
    """A system with what it was assembled from, for outflows and gradients that are read later."""

    discretisation: "Discretisation"
    linear_parts: tuple[tuple[Derivative, OrderNode | None], ...]
    """For each Aⱼ, the derivative that it belongs to, and its fixed order if that varies."""
    requested_frequencies: FrequencyRange | None
    """The frequency range that was passed to `Discretisation.assemble`."""
    parameters: ParameterSnapshot
    other_orders: tuple[Kernel, ...] = ()
    """The kernels for which `with_alpha` has solved the system, in place of its own."""


class _ProjectedStart(NamedTuple):
    """The data at t = 0, for one choice of the mass matrix."""

    initial: Projected
    velocity: Callable[[], Array] | None
    projector: Projector


class Discretisation:
    """The compiled parts of a problem, each assembled again when its inputs change. Collective."""

    def __init__(self, definition: ProblemDefinition) -> None:
        V = definition.V
        self.clock = clock = definition.clock
        self.boundary = DirichletData(V, definition.bcs, clock)
        self.unknowns = unknowns = self.boundary.unknowns
        equation = definition.equation
        if not isinstance(equation, ParsedEquation):
            equation = parse_equation(V, equation, clock)
        self.equation = equation
        self.definition = definition._replace(equation=equation)
        """The problem in UFL alone, without the user's function of (u, v)."""
        operator, u, affine_part = equation.operator
        bilinear_forms = [form for _, form in equation.derivatives]
        structures = [storage.structure for storage in equation.storages]
        derivative_forms = bilinear_forms + structures
        self.u = next((storage.u for storage in equation.storages), u)
        """The Function that stands for u in the nonlinear forms, if there are any."""
        self._storage_parts = [part for s in equation.storages for part in (s.factor, s.form)]
        if definition.projection == "ritz" and (
            u is not None or equation.powers or not unknowns.layout.nodal
        ):
            raise ValueError(
                "projection='ritz' needs a linear operator on one Lagrange field, and no Power; "
                "use projection='l2'"
            )
        can_lump = any(map(is_diagonal, bilinear_forms)) or any(map(is_pointwise, structures))
        if definition.mass == "lumped" and not can_lump:
            raise ValueError("mass='lumped' needs a derivative of the form ρ * Dt(u) * v")

        # The right side.
        terms = LoadBuilder(unknowns, clock, "source").terms([definition.source, affine_part])
        self.sources: list[tuple[TimeFactor, DataTerm]] = [
            (TimeFactor(unknowns.comm, term.g, clock, term.functions), term) for term in terms
        ]

        # The left side. Errors name the argument that the user wrote.
        operator_name = "operator" if definition.alpha else "equation"
        storage_name = "storage" if definition.alpha else "equation"
        # A residual and its Jacobian share their quadrature degrees, which are slow to find.
        fixed = operator if u is None else with_fixed_degrees(operator)
        self._assembler = MatrixAssembler(
            unknowns, operator_name, fixed, u, derivative_forms + equation.power_forms
        )
        self.linear_derivatives = [
            Derivative(placeholder, form, self._assembler, storage_name, definition.mass)
            for placeholder, form in equation.derivatives
        ]
        self._storages = [
            (Storage if len(storage.form.arguments()) == 1 else Capacity)(
                storage, self._assembler, clock, definition.mass
            )
            for storage in equation.storages
        ]
        self.derivatives = [*self.linear_derivatives, *self._storages]
        self._masses = MassSelector(self._assembler, self.derivatives, definition.mass)
        self._stiffness = Cached(unknowns.comm, inputs_of(operator), self._assembler.operator)
        self._nonlinear = None if u is None else NonlinearForm(fixed, u, self._assembler, clock)
        self.powers = [CompiledPower(p, self._assembler, definition.mass) for p in equation.powers]
        of_powers = [read for power in self.powers for read in power.terms.inputs]
        self._linear_operator = self._stiffness
        if self.powers:
            inputs = self._stiffness.inputs + of_powers
            self._linear_operator = Cached(
                unknowns.comm, inputs, lambda: with_powers(self._stiffness(), self._power_terms())
            )
        self._rigid_action = FormAction(unknowns, operator)
        self._starts: dict[Cached[SplitMatrix], _ProjectedStart] = {}
        orders = [e for derivative in self.derivatives for e in derivative.order.expressions]
        frozen = {
            "an order": [found for order in orders for found in watched(order, clock.time)],
            "a coefficient under Dt": equation.under_derivatives,
            "a factor in front of Dt of a storage": [
                found for storage in equation.storages for found in storage.in_front
            ],
        }
        self._frozen = {name: list(map(reader, found)) for name, found in frozen.items() if found}

        # The dependence on time.
        loads = [term.rest for term in terms]
        self._breakpoints = Breakpoints(
            V.mesh,
            clock,
            factors=[factor for factor, _ in self.sources] + self.boundary.factors,
            others=[
                operator,
                *bilinear_forms,
                *equation.power_forms,
                *self._storage_parts,
                *self.boundary.expressions,
                *loads,
                *orders,
            ],
            u=self.u,
        )
        weights = [d.varying.weight for d in self.derivatives if d.varying]
        self._constant_matrices = not any(map(clock.appears_in, derivative_forms + weights))
        self._constant_operator = (
            self._constant_matrices
            and self.u is None
            and not any(map(clock.appears_in, [operator, *equation.power_forms, *orders]))
        )
        self.reason_for_stepping = self._find_reason_for_stepping(operator_name)

    def _find_reason_for_stepping(self, operator_name: str) -> str | None:
        """Why `Krylov` cannot solve the problem, as the end of a message, or None if it can."""
        note = " (a Python callable counts as depending on time, unless it is the second of a pair)"
        if any(isinstance(storage, Capacity) for storage in self._storages):
            return "a factor of Dt depends on u"
        if self._storages:
            return "the expression under Dt is not linear in u, or depends on time"
        if self._nonlinear is not None:
            return f"the {operator_name} is nonlinear"
        if any(
            map(self.clock.appears_in, [self.equation.operator.form, *self.equation.power_forms])
        ):
            return f"the {operator_name} depends on time"
        if any(derivative.order.time is not None for derivative in self.derivatives):
            return "an order changes in time"
        if not self._constant_matrices:
            return f"{'storage' if self.definition.alpha else 'a factor of Dt'} depends on time"
        if self.boundary.inseparable:
            return "the Dirichlet values depend on time, and not as g(t) × profile" + note
        if any(term.moving for _, term in self.sources):
            return "the source is not a sum of terms g(t) × load" + note
        return None

    @property
    def reason_against_frequencies(self) -> str | None:
        """Why the problem has no frequency response, as the end of a message, or else None."""
        if self.reason_for_stepping:
            return self.reason_for_stepping
        if self.boundary.depends_on_time:
            return "the Dirichlet values depend on time"
        return "the source depends on time" if any(g.varies for g, _ in self.sources) else None

    @functools.cached_property
    def all_unknowns(self) -> Unknowns:
        """The numbering without Dirichlet conditions, which is DOLFINx's own."""
        dofmap = self.definition.V.dofmap
        size = (dofmap.index_map.size_local + dofmap.index_map.num_ghosts) * dofmap.index_map_bs
        return Unknowns(self.definition.V, np.zeros(size, dtype=bool))

    @functools.cached_property
    def unconstrained(self) -> "Discretisation":
        """The equation and its source, with the rows of the Dirichlet unknowns too.

        If the problem was stated again, its outflows need the initial data as well.
        """
        definition = self.definition._replace(bcs=[], projection="l2")
        if definition.transfer is None:
            definition = definition._replace(initial=None, velocity=None)
        return Discretisation(definition)

    @functools.cached_property
    def conserving(self) -> "Discretisation":
        """The problem with every term that has a coefficient under `Dt` treated as a storage."""
        assert self.equation.conserving is not None
        return Discretisation(self.definition._replace(equation=self.equation.conserving()))

    @functools.cached_property
    def dependencies(self) -> list[Dependency]:
        """The problem's UFL and Python functions, but for the values of DOLFINx's conditions."""
        definition = self.definition
        operator = self.equation.operator
        orders = [derivative.order for derivative in self.derivatives]
        factors = [factor for factor, _ in self.sources] + self.boundary.factors
        domain = definition.V.mesh.ufl_domain()
        data = [
            operator.form,
            operator.load,
            definition.source,
            definition.initial,
            definition.velocity,
            self.boundary.data,
            [derivative.form for derivative in self.derivatives],
            self._storage_parts,
            [list(power) for power in self.equation.powers],
            [order.expressions for order in orders],
            [holders_of(line, domain) for factor in factors for line in factor.lines],
        ]
        symbols = [
            Dependency(summand.order.P, "z")
            for order in orders
            for summand in order.summands
            if isinstance(summand.order, Symbol)
        ]
        return [*dependencies(data), *symbols]

    @functools.cached_property
    def terminals(self) -> list[Any]:
        """All Constants and Functions in the problem, but for time."""
        found = {
            id(terminal): terminal
            for value, variable in self.dependencies
            if variable is None
            for kind in (fem.Constant, fem.Function)
            for terminal in terminals(value, kind)
        }
        for ignored in self.clock.time, self.u:
            found.pop(id(ignored), None)
        transfer = self.definition.transfer
        originals = transfer.followed if transfer else []
        return [*found.values(), *self.boundary.plain_values.values(), *originals]

    @functools.cached_property
    def _check_lines(self) -> Cached[None]:
        """A call that checks the numbers of each `PiecewiseLinear`, if they have changed."""
        comm = self.unknowns.comm
        holders = [terminal for terminal in self.terminals if isinstance(terminal, KnotValues)]
        lines = [holder.line for holder in holders]
        return Cached(comm, map(reader, holders), lambda: require_valid(comm, lines))

    def assemble(self, frequencies: FrequencyRange | None) -> AssembledSystem:
        """The system for the current values of all Constants and Functions.

        Its kernels hold on the frequency range. Without one it only serves to check the data.
        """
        comm = self.unknowns.comm
        PETSc.garbage_cleanup(comm)
        self._check_lines()
        self.clock.new_solve()
        self.follow_originals()
        with self.clock.restored():
            self.clock.set(0.0)
            # Assembling the loads now reports bad data before any long work.
            for _, source in self.sources:
                if not source.moving:
                    source.load()
            parts = [(d, term) for d in self.linear_derivatives for term in d.terms(frequencies)]
            linear = [term for _, term in parts]
            stored = [(s, term) for s in self._storages for term in s.terms(frequencies)]
            storages = [(storage, term.node) for storage, term in stored]
            terms = linear + [term for _, term in stored]
            matrices = tuple(term.matrix() for term in terms)
            mass = self._mass()
            self._power_terms()
            stiffness = None if self._nonlinear else self._linear_operator()
            start = self._start(mass)
            free_values, initial_load = start.initial.fixed(mass.matrix().free)
            boundary_values = self.boundary.at(0.0)
            velocity = self._used_velocity(terms, start.velocity()) if start.velocity else None
            is_sparse = stiffness is not None and not self.powers
            semidefinite = is_sparse and not anywhere(comm, not self._is_squares())
            multiples = mass_multiples(matrices, mass.matrix())
            has_derivative = (
                np.ones(len(initial_load), dtype=bool) if multiples else self.reached(matrices)
            )
            interpolated = any(derivative.interpolated for derivative in self.derivatives)
            layout = self.unknowns.layout._replace(
                blocks=self.unknowns.blocks, mass=mass.matrix().free
            )
            system = AssembledSystem(
                layout=layout,
                kernels=tuple(term.kernel for term in terms),
                matrices=matrices,
                storages=tuple(storage.at(0.0, node) for storage, node in storages),
                orders=[entry for d in self.derivatives for entry in d.identity],
                frequencies=frequencies if interpolated else None,
                mass=mass.matrix(),
                mass_multiples=multiples,
                algebraic=~has_derivative,
                stiffness=stiffness,
                velocity=velocity,
                start=lambda: np.concatenate([free_values(), boundary_values]),
                initial_load=initial_load,
                semidefinite=semidefinite,
                rigid_action=self._rigid_action,
                at=functools.partial(self._at, linear, storages, self._frozen_values()),
                separated=functools.partial(self._separated, stiffness),
                breakpoints=self._breakpoints.for_one_run(),
                constant_operator=self._constant_operator,
                constant_boundary=not self.boundary.depends_on_time,
                reason_for_stepping=self.reason_for_stepping,
                discretisation=self,
                linear_parts=tuple((derivative, term.node) for derivative, term in parts),
                requested_frequencies=frequencies,
                parameters=ParameterSnapshot(self.terminals, self.clock),
            )
            end = 1 / frequencies.low if frequencies else 0.0
            if end and not multiples and (gauge := gauge_of(system, self.unknowns.constants, end)):
                system = _with_gauge(system, gauge)
        self._assembler.release()
        return system

    @functools.cached_property
    def check_walls(self) -> Callable[[], None]:
        """A call that warns of a jump at the walls at t = 0, once for any Dirichlet values."""
        unknowns, initial = self.unknowns, self.definition.initial
        forms = [
            derivative.form
            for derivative in self.derivatives
            if not all(summand.riemann_liouville for summand in derivative.order.summands)
        ]

        def check() -> None:
            warn_of_jump_at_walls(unknowns, forms, initial, self.boundary.at(0.0))

        cached = Cached(unknowns.comm, self.boundary.at_start.inputs, check)

        def at_start() -> None:
            with self.clock.restored():
                self.clock.set(0.0)
                cached()

        return at_start

    @functools.cached_property
    def _is_squares(self) -> Callable[[], bool]:
        return sum_of_squares_test(self.equation.operator.form)

    def follow_originals(self) -> None:
        """If the problem was stated again, let its Functions take the values of the user's."""
        if self.definition.transfer:
            self.definition.transfer.update()

    def _mass(self) -> Mass:
        if self.definition.alpha and not self._masses.positive:
            raise ValueError("storage must be positive, but it gives a mass ≤ 0")
        return self._masses.current()

    def projector(self) -> Projector:
        """How data at t = 0 are projected, with the present coefficients."""
        return self._start(self._mass()).projector

    def _start(self, mass: Mass) -> _ProjectedStart:
        if mass.matrix not in self._starts:
            definition = self.definition
            unknowns = self.unknowns
            kind = "lumped" if definition.projection == "lumped" else "consistent"
            same_mass = kind == mass.kind or definition.projection == "interpolate"
            projector = Projector(
                unknowns=unknowns,
                clock=definition.clock,
                kind=definition.projection,
                density=mass.density,
                mass=mass.matrix if same_mass else self._masses.matrix(mass.density, kind),
                operator=self.equation.operator.form,
                stiffness=self._stiffness,
            )
            initial = project(projector, "initial", definition.initial, self.boundary.at_start)
            velocity = None if definition.velocity is None else self._velocity(projector)
            self._starts[mass.matrix] = _ProjectedStart(
                initial if same_mass else Projected(initial.values), velocity, projector
            )
        return self._starts[mass.matrix]

    def _velocity(self, projector: Projector) -> Callable[[], Array]:
        data = self.definition.velocity
        boundary = velocity_on_boundary(self.unknowns, data, self.boundary.depends_on_time)
        free = project(projector, "velocity", data, boundary).values
        return lambda: np.concatenate([free(), boundary()])

    def _used_velocity(self, terms: list[DerivativeTerm], velocity: Array) -> Array | None:
        """The velocity, or None if it is zero. Each field that has one must use it."""
        comm = self.unknowns.comm
        fields = self.unknowns.layout.fields
        used = self.reached([t.matrix() for t in terms if t.kernel.start == InitialData.VELOCITY])
        for number, field in enumerate(fields):
            moves = anywhere(comm, velocity[: len(field)][field].any())
            if moves and not anywhere(comm, used[field].any()):
                which = f" of field {number}" if len(fields) > 1 else ""
                raise ValueError(
                    f"no term uses the velocity{which}, since no Caputo order is above 1; leave "
                    "it out, or make it zero"
                )
        return velocity if anywhere(comm, velocity.any()) else None

    def reached(self, matrices: Any) -> Array:
        """True at the free unknowns that some of `matrices` read, or may read later."""
        reached = np.full(len(self.unknowns.free), bool(matrices) and not self._constant_matrices)
        for matrix in matrices:
            reached |= matrix.free.used_columns
        return reached

    def _frozen_values(self) -> dict[str, list[bytes]]:
        """What a history depends on, and so must not change during a run, by its name."""
        return {name: [read().tobytes() for read in reads] for name, reads in self._frozen.items()}

    def _at(
        self,
        terms: list[DerivativeTerm],
        storages: list[tuple[Storage, OrderNode | None]],
        frozen: dict[str, list[bytes]],
        t: float,
    ) -> TimeLevel:
        for name, values in self._frozen_values().items() if frozen else ():
            if anywhere(self.unknowns.comm, values != frozen[name]):
                raise ValueError(
                    f"{name} has changed since the stepper was made, and its history belongs to "
                    "the old one; change it back, or start a new stepper"
                )
        self._check_lines()
        self.clock.set(t)
        self.follow_originals()
        loads = [factor(t) * term.load() for factor, term in self.sources]
        return TimeLevel(
            matrices=tuple([term.matrix() for term in terms]),
            operator=self._operator_at(t),
            load=sum(loads[1:], loads[0]) if loads else None,
            boundary=self.boundary.at(t),
            storages=tuple([storage.at(t, node) for storage, node in storages]),
        )

    def _operator_at(self, t: float) -> SplitMatrix | NonlinearTerm:
        if self._nonlinear is None:
            return self._linear_operator()
        local = self._nonlinear.at(t)
        return OperatorWithPowers(local, self._power_terms()) if self.powers else local

    def _power_terms(self) -> list[tuple[PowerTerm, PowerTerm]]:
        return [power.terms() for power in self.powers]

    def _separated(
        self, stiffness: SplitMatrix | None, first: float, last: float, rtol: float
    ) -> list[Forcing]:
        """The right side as terms g(t) · load, of which the first is the constant one."""
        assert stiffness is not None
        forcings = []
        for signal, values in self.boundary.separated(first, last, rtol):
            lift = -(stiffness.fixed @ values)
            forcings.append(Forcing(signal, load=lift, lift=lift, boundary=values))
        steady_load = forcings[0].load
        for factor, term in self.sources:
            if factor.varies:
                forcings.append(Forcing(factor.signal(first, last, rtol), term.load()))
            else:
                steady_load = steady_load + factor(last) * term.load()
        return [forcings[0]._replace(signal=Signal(), load=steady_load), *forcings[1:]]


def _with_gauge(system: AssembledSystem, gauge: Gauge) -> AssembledSystem:
    """The system in a gauge, with a start whose means are zero."""
    free, fixed = np.split(system.initial, [system.mass.free.rows])
    start = np.concatenate([gauge.centred(free), fixed])
    return replace(system, layout=system.layout._replace(gauge=gauge), start=lambda: start)

"""The adjoint method in the Laplace domain: what sensors read for any source τ(t) × load.

For a sensor l, the adjoint λ(z) solves T(z)ᵀλ = l. The transform of the reading is then
τ̂(z) · λ(z)ᵀ load. With λ in a small basis, the inverse transform is a small table for each
temporal factor τ, and every further load costs only inner products.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfrac.algebra.matrix import SplitMatrix
from dolfrac.algebra.system import Forcing, System
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.stepfree.adjoint.reduction import ModelReducer, Reduction
from dolfrac.methods.stepfree.adjoint.temporal_factors import TemporalFactor
from dolfrac.methods.stepfree.expansion import Expansion, InitialValueProblem
from dolfrac.methods.stepfree.galerkin.inversion import ContourQuadrature
from dolfrac.methods.stepfree.galerkin.poles import ContourShape
from dolfrac.methods.stepfree.galerkin.rational_krylov import GalerkinExpansion, ReducedModel
from dolfrac.methods.stepfree.galerkin.window import windows
from dolfrac.parallel import largest, on_first_rank
from dolfrac.scalar.contour import Panel, error_weights
from dolfrac.scalar.signals import Signal

# A signal is looked at on this many times, to find its size.
_SIZE_SAMPLES = 64


class SensorResponses(NamedTuple):
    """The response of sensors to sources, as a table for each temporal factor c.

    Sensor s reads Σₘ tables[c][t, k, m] · (bases[s] @ load)[m], over its own `columns`.
    """

    tables: list[Array]
    """For each temporal factor, a table by time, column of the factor and adjoint vector.

    They are the same on all ranks.
    """
    bases: list[Array]
    state_basis: Array
    """The vectors to which the columns of a temporal factor without a signal belong."""

    @property
    def columns(self) -> list[slice]:
        """For each sensor, the places of its vectors in the tables."""
        ends = np.cumsum([len(basis) for basis in self.bases]).tolist()
        return [slice(end - len(basis), end) for basis, end in zip(self.bases, ends, strict=True)]


class ReducedWindow(NamedTuple):
    """The reduced models for one window of times. None stands for a solution that is zero."""

    last: float
    rows: Array
    """The positions of the window's times among all times."""
    state: ReducedModel | None
    adjoints: list[ReducedModel | None]
    state_start: int
    adjoint_starts: list[int]
    """Where each adjoint's coordinates begin among all. `state_start` is for the state's basis."""

    @property
    def shape(self) -> ContourShape:
        """A contour around the poles of the state and of all adjoints, on rank 0."""
        return _widest([self.state, *self.adjoints])


class ReducedProblems:
    """A solution, and the transposed problem of each sensor, in bases of their own. Collective.

    Some of the times must be positive.
    """

    def __init__(
        self,
        solved: Expansion,
        sensors: Sequence[Array],
        times: Array,
        temporals: Sequence[TemporalFactor],
    ) -> None:
        ivp = solved.ivp
        later = np.flatnonzero(times > 0)
        partition = [(last, later[rows]) for last, rows in windows(ivp, times[later])]
        reducer = ModelReducer(solved, times[later], partition[0][0])
        needs_state = any(temporal.signal is None for temporal in temporals)
        state = reducer.of_solution() if needs_state else None
        adjoints = _adjoints(reducer, ivp, sensors, times[later], temporals)
        # Window by window, so that all sensors are done with one set of factors before the next.
        models = [
            [each.reduced(last, times[rows]) if each else None for each in (state, *adjoints)]
            for last, rows in partition
        ]
        self.bases = [adjoint.vectors for adjoint in adjoints]
        self.state_basis = state.vectors if state else np.empty((0, ivp.system.mass.free.rows))
        starts = np.cumsum([0, *map(len, self.bases)]).tolist()
        self.windows = [
            ReducedWindow(
                last=last,
                rows=rows,
                state=of_state,
                adjoints=of_sensors,
                state_start=state.first_vector(last) if state else 0,
                adjoint_starts=[
                    start + adjoint.first_vector(last)
                    for start, adjoint in zip(starts, adjoints, strict=False)
                ],
            )
            for (last, rows), (of_state, *of_sensors) in zip(partition, models, strict=True)
        ]


def _widest(models: Sequence[ReducedModel | None]) -> ContourShape:
    shapes = [reduced.shape for reduced in models if reduced is not None]
    return ContourShape(*map(max, zip(ContourShape(), *shapes, strict=True)))


def sensor_responses(
    solved: Expansion, sensors: Sequence[Array], times: Array, temporals: Sequence[TemporalFactor]
) -> SensorResponses:
    """The responses of sensors on the free unknowns. They are zero at t = 0. Collective."""
    if not times.any() or not temporals:
        nothing = np.empty((0, solved.ivp.system.mass.free.rows))
        tables = [
            np.zeros((len(times), int(temporal.signal is not None), 0)) for temporal in temporals
        ]
        return SensorResponses(tables, [nothing] * len(sensors), nothing)
    problems = ReducedProblems(solved, sensors, times, temporals)
    widths = [len(problems.state_basis) if temporal.signal is None else 1 for temporal in temporals]
    wholes = [np.zeros((len(times), width, sum(map(len, problems.bases)))) for width in widths]
    for last, rows, state, adjoints, state_start, starts in problems.windows:
        pairs = [(start, model) for start, model in zip(starts, adjoints, strict=True) if model]
        if not pairs:
            continue
        used = np.concatenate([start + np.arange(model.projected.size) for start, model in pairs])
        models = [model for _, model in pairs]
        tables = _inverted(solved.ivp, temporals, state, models, last, times[rows])
        for whole, table, temporal in zip(wholes, tables, temporals, strict=True):
            first = state_start if temporal.signal is None else 0
            whole[np.ix_(rows, first + np.arange(table.shape[1]), used)] = table
    return SensorResponses(wholes, problems.bases, problems.state_basis)


def temporal_values(
    state: GalerkinExpansion, times: Array, temporals: Sequence[TemporalFactor]
) -> list[Array]:
    """The values of each temporal factor, by positive time and column. Collective."""
    parts = []
    for last, rows in windows(state.ivp, times):
        reduced = state.reduced(last, times[rows])
        parts.append((last, rows, _inverted(state.ivp, temporals, reduced, [], last, times[rows])))
    wholes = [np.zeros((len(times), 1 if c.signal else len(state.vectors))) for c in temporals]
    for last, rows, tables in parts:
        for whole, table, temporal in zip(wholes, tables, temporals, strict=True):
            first = 0 if temporal.signal else state.first_vector(last)
            whole[rows, first : first + table.shape[1]] = table[..., 0]
    return wholes


def _inverted(
    ivp: InitialValueProblem,
    temporals: Sequence[TemporalFactor],
    state: ReducedModel | None,
    adjoints: list[ReducedModel],
    last: float,
    times: Array,
) -> list[Array]:
    def compute() -> list[Array]:
        with np.errstate(all="ignore"):
            return Convolution(temporals, state, adjoints, (times.min(), last), ivp.rtol)(times)

    return on_first_rank(ivp.system.layout.comm, compute)


def _adjoints(
    reducer: ModelReducer,
    ivp: InitialValueProblem,
    sensors: Sequence[Array],
    times: Array,
    temporals: Sequence[TemporalFactor],
) -> list[Reduction]:
    """The reduced transposed problem of each sensor.

    The sensor is the load of every signal that matters, scaled for effects of about one size.
    """
    signals = dict.fromkeys([*(f.signal for f in ivp.forcings), *(c.signal for c in temporals)])
    samples = np.union1d(times, np.linspace(0, times.max(), _SIZE_SAMPLES + 1)[1:])
    symbol_size = abs(complex(ivp.system.kernels[0].symbol(np.array(1 / times.max()))))
    scaled = [
        (signal, symbol_size / (largest(ivp.system.layout.comm, signal.values(samples)) or 1.0))
        for signal in signals
        if signal is not None and type(signal) is not Signal
    ]
    ivp = ivp._replace(system=transposed(ivp.system), repeats=len(sensors))
    return [
        reducer.of_load(ivp._replace(forcings=[Forcing(g, c * sensor) for g, c in scaled]), sensor)
        for sensor in sensors
    ]


def transposed(system: System) -> System:
    """The system with transposed matrices. Its Dirichlet columns mean nothing. Collective."""

    def flipped(blocks: SplitMatrix) -> SplitMatrix:
        return blocks if blocks.free.symmetric else blocks._replace(free=blocks.free.transposed())

    assert system.stiffness is not None
    return dataclasses.replace(
        system,
        stiffness=flipped(system.stiffness),
        matrices=tuple(map(flipped, system.matrices)),
        velocity=None,
    )


# The estimate of a panel is for a rule of half its order. So this fraction of the sum of the moduli
# leaves a true error near rounding, and is well above the noise of the projected systems.
PANEL_FRACTION = 1e-7
# The last panel may add this fraction of rtol.
END_FRACTION = 0.1
# Smooth integrands need far fewer nodes than this.
_MOST_NODES = 60_000
# The tables for this many times are held at once.
_BATCH = 32


class Convolution:
    """The convolutions of temporal factors with adjoints, for the times of a `window`.

    Without `adjoints` it inverts the transforms of the temporal factors themselves.
    """

    def __init__(
        self,
        temporals: Sequence[TemporalFactor],
        state: ReducedModel | None,
        adjoints: Sequence[ReducedModel],
        window: tuple[float, float],
        rtol: float,
    ) -> None:
        self._temporals = temporals
        self._state = state
        self._adjoints = adjoints
        self._rtol = rtol
        given = [temporal.signal for temporal in temporals if temporal.signal is not None]
        self._of_state = [] if state is None else state.projected.transform.signals
        self._signals = list(dict.fromkeys([*self._of_state, *given]))
        widest = _widest([state, *adjoints])
        self._quadrature = ContourQuadrature(widest.contour(window[1]), self._signals, *window)
        self._known: dict[Panel, tuple[Array, Array]] = {}
        sizes = [reduced.projected.size for reduced in adjoints] or [1]
        owners = np.repeat(np.arange(len(sizes)), sizes)
        self._random = np.random.default_rng(0)
        entries = self._random.uniform(0.5, 1.5, len(owners)), (np.arange(len(owners)), owners)
        self._sums = sparse.csr_array(entries, shape=(len(owners), len(sizes)))
        """The matrix of one random sum for each adjoint, which stands for all its coordinates."""

    def __call__(self, times: Array) -> list[Array]:
        """For each temporal factor, the convolution by time, column and adjoint coordinate."""
        batches = [self._at(times[i : i + _BATCH]) for i in range(0, len(times), _BATCH)]
        return [np.concatenate(parts) for parts in zip(*batches, strict=True)]

    def _at(self, times: Array) -> list[Array]:
        while True:
            terms, adjoints = self._terms(times)
            flat = adjoints.reshape(self._quadrature.nodes, -1)
            sketches = (flat @ self._sums).reshape(*adjoints.shape[:2], -1)
            coarse = np.any([self._too_coarse(term, sketches) for term in terms], axis=0)
            if not self._quadrature.refine(coarse):
                break
            if self._quadrature.nodes > _MOST_NODES:
                raise ConvergenceError(
                    f"the response of the sensors cannot be resolved by t = {times.max():g}"
                )
        tables = [term.reshape(len(times), len(flat), -1).transpose(0, 2, 1) for term in terms]
        return [table.real @ flat.real - table.imag @ flat.imag for table in tables]

    def _terms(self, times: Array) -> tuple[list[Array], Array]:
        """The temporal factors by time, panel, node and column, and the adjoints at the nodes."""
        panels = self._quadrature.panels
        weights = self._quadrature.weights(times).values
        z = self._quadrature.contour.rule(panels)[0]
        for panel, nodes in zip(panels, z, strict=True):
            if panel not in self._known:
                self._known[panel] = self._solved(nodes)
        y, adjoints = (np.array(part) for part in zip(*map(self._known.get, panels), strict=True))
        of_state = weights[..., [self._signals.index(signal) for signal in self._of_state]]
        coordinates = np.einsum("tpns,pnsk->tpnk", of_state, y)
        terms = [
            temporal.factor(z)[..., None]
            * (
                coordinates
                if temporal.signal is None
                else weights[..., [self._signals.index(temporal.signal)]]
            )
            for temporal in self._temporals
        ]
        return terms, adjoints

    def _solved(self, z: Array) -> tuple[Array, Array]:
        y = (
            np.zeros((len(z), 0, 0))
            if self._state is None
            else self._state.projected.solve(z, False).y
        )
        adjoints = [reduced.projected.solve(z, False).y[:, 0] for reduced in self._adjoints]
        return y, np.hstack(adjoints or [np.ones((len(z), 1))])

    def _too_coarse(self, term: Array, sketches: Array) -> Array:
        """True for the panels that need a cut, and last of all for the end of the contour."""
        sketch = term @ self._random.uniform(0.5, 1.5, term.shape[-1])
        if not (np.isfinite(sketch).all() and np.isfinite(sketches).all()):
            raise ConvergenceError("the response of the sensors is not finite")
        by_panel = sketch.swapaxes(0, 1)
        moduli = np.abs(by_panel) @ np.abs(sketches)
        errors = np.abs(error_weights(by_panel, axis=2) @ sketches).max(axis=0)
        whole = moduli.sum(axis=0)
        coarse = (errors > PANEL_FRACTION * whole).any(axis=(1, 2))
        return np.append(coarse, (moduli[-1] > END_FRACTION * self._rtol * whole).any())

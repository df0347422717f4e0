"""The exact derivatives of readings by a few Constants, for curves, spectra and outflows.

In the Laplace domain a reading is Σ Pⱼ(z) lⱼᵀû, with one term for a point or a form and several for
an outflow. A change of the Constants acts as a source r(z), so it changes the reading by
Σ Pⱼ(z) λⱼ(z)ᵀ r(z), where T(z)ᵀλⱼ = lⱼ. Beside that stands what it does to the reading directly.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfrac.checks import Array
from dolfrac.methods.stepfree.adjoint.temporal_factors import TemporalFactor
from dolfrac.methods.stepfree.adjoint.transforms import (
    Coordinates,
    PeriodicTransforms,
    Transforms,
    TransientTransforms,
)
from dolfrac.methods.stepfree.expansion import Expansion
from dolfrac.methods.stepfree.galerkin.projected_system import times_real
from dolfrac.methods.stepfree.galerkin.spectrum import Spectrum
from dolfrac.model.discretisation import AssembledSystem, Discretisation
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.parallel import anywhere, reduce, require_finite
from dolfrac.readings.outflow import OutflowMeter
from dolfrac.readings.sensors import Sensors
from dolfrac.scalar.kernels import Kernel
from dolfrac.sensitivity.controls import Controls
from dolfrac.sensitivity.data import product_changes
from dolfrac.sensitivity.forms import load_change
from dolfrac.sensitivity.maps import Map, total
from dolfrac.sensitivity.readings import sensor_changes
from dolfrac.sensitivity.tangent import TangentProblem, TangentSource


class _Term(NamedTuple):
    """The term P(∂ₜ) loadᵀu of one reading, on the free unknowns."""

    reading: int
    kernel: Kernel | None
    load: Array


class _Coupling(NamedTuple):
    """The loads of one tangent source for one entry of the Constants, paired with some vectors."""

    temporal: TemporalFactor
    entry: int
    products: Array
    """For each column of the temporal factor, its load times each of some vectors."""


def has_derivatives(discretisation: Discretisation, sensors: Sensors, abscissae: Array) -> bool:
    """Whether `ConstantJacobian` covers these sensors of a problem that takes no steps."""
    definition = discretisation.definition
    has_start = definition.initial is not None or definition.velocity is not None
    # After `Refine`, an outflow has a term for what the projection of the start has lost.
    has_lost = has_start and definition.transfer is not None
    if sensors.nonlinear:
        return False
    return not sensors.outflows or (not has_lost and bool(abscissae.min() > 0))


class ConstantJacobian:
    """The derivatives of readings by Constants alone, at sorted times or frequencies. Collective.

    Attributes:
        array: The derivatives, indexed by time or frequency, by flat reading of all the sensors,
            and by entry of a Constant.
    """

    def __init__(
        self,
        system: AssembledSystem,
        trajectory: Expansion | Spectrum,
        controls: Controls,
        sensors: Sequence[Sensors],
        abscissae: Array,
    ) -> None:
        self._system = system
        self._trajectory = trajectory
        self._controls = controls
        self._abscissae = abscissae
        self._unknowns = system.discretisation.unknowns
        self._comm = comm = controls.comm
        self._times = None if isinstance(trajectory, Spectrum) else abscissae
        self._units = np.eye(comm.bcast(controls.size))[:, : controls.size]
        starts = np.cumsum([0] + [len(each.names) for each in sensors]).tolist()
        self._numbered = list(zip(starts, sensors, strict=False))
        self._meters = {
            start + row: meter
            for start, each in self._numbered
            for row, meter in each.outflows.items()
        }
        self._shape = starts[-1], len(self._units)
        with system.parameters.applied():
            system.discretisation.clock.set(0.0)
            self._tangent = TangentProblem(system, trajectory.ivp, controls, self._times)
            self._probe = self._probe_matrix()
            self.array = self._through_transforms() + self._direct()
        require_finite(comm, "a derivative of the readings", self.array)

    def _probe_matrix(self) -> Any:
        """The matrix from states to readings. An outflow's row has its boundary integrals."""
        probe = sparse.vstack([each.matrix() for _, each in self._numbered], format="lil")
        for reading, meter in self._meters.items():
            probe[[reading]] = meter.flux_load()[self._unknowns.order]
        return sparse.csr_array(probe)

    def _terms(self, whole: AssembledSystem | None) -> Iterator[_Term]:
        free = self._unknowns.free
        for reading, unit in enumerate(np.eye(self._shape[0])):
            load = (self._probe.T @ unit)[: len(free)]
            if reading not in self._meters:
                yield _Term(reading, None, load)
                continue
            assert whole is not None and whole.stiffness is not None
            test = self._meters[reading].dirichlet_fractions
            yield _Term(reading, None, load - whole.stiffness.free.transposed_product(test)[free])
            for kernel, A in zip(whole.kernels, whole.matrices, strict=True):
                stored = A.free.transposed_product(test)[free]
                if anywhere(self._comm, stored.any()):
                    yield _Term(reading, kernel, -stored)

    def _through_transforms(self) -> Array:
        """The response to the sources, and their share in the balance of each outflow."""
        system, trajectory = self._system, self._trajectory
        whole, on_all_rows = None, []
        if self._meters:
            whole = system.discretisation.unconstrained.assemble(system.requested_frequencies)
            on_all_rows = TangentProblem(
                system, trajectory.ivp, self._controls, self._times, whole
            ).all
        temporals = [source.temporal for source in [*self._tangent.all, *on_all_rows]]
        if not temporals or not (self._times is None or self._times.any()):
            return np.zeros((len(self._abscissae), *self._shape))
        terms = list(self._terms(whole))
        loads = [term.load for term in terms]
        transforms: Transforms = (
            PeriodicTransforms(trajectory, loads, self._abscissae)
            if isinstance(trajectory, Spectrum)
            else TransientTransforms(trajectory, loads, self._abscissae, temporals)
        )
        tests = np.zeros((self._shape[0], len(self._unknowns.order)))
        for reading, meter in self._meters.items():
            tests[reading] = meter.dirichlet_fractions
        to_adjoints = self._couplings(self._tangent.all, transforms, transforms.adjoint_basis)
        to_tests = self._couplings(on_all_rows, transforms, tests)

        def integrand(at: Coordinates) -> Array:
            adjoints = np.zeros((len(at.z), self._shape[0], at.adjoints.shape[-1]), dtype=complex)
            for term, adjoint in zip(terms, at.adjoints.swapaxes(0, 1), strict=True):
                symbol = TemporalFactor(None, term.kernel).factor(at.z)
                adjoints[:, term.reading] += symbol[:, None] * adjoint
            values = np.zeros((len(at.z), len(transforms.signals), *self._shape), dtype=complex)
            for couplings, paired in (to_adjoints, adjoints.swapaxes(1, 2)), (to_tests, None):
                for temporal, entry, products in couplings:
                    own, loads = _by_signal(temporal, products, at, transforms)
                    values[:, own, :, entry] += loads if paired is None else loads @ paired
            return values.reshape(*values.shape[:2], -1)

        outputs = self._shape[0] * self._shape[1]
        return transforms.evaluate(integrand, outputs).reshape(-1, *self._shape)

    def _couplings(
        self, sources: list[TangentSource], transforms: Transforms, vectors: Array
    ) -> list[_Coupling]:
        found = []
        for source in sources:
            change = source.loads(transforms.solution_basis)
            columns = 1 if source.temporal.signal else len(transforms.solution_basis)
            for entry, unit in enumerate(self._units if change else []):
                assert change is not None
                loads = change.forward(unit).reshape(columns, vectors.shape[1])
                if anywhere(self._comm, loads.any()):
                    products = reduce(self._comm, loads @ vectors.T)
                    found.append(_Coupling(source.temporal, entry, products))
        return found

    def _direct(self) -> Array:
        """The derivatives that take no solve: of Dirichlet values, the start, and the sensors."""
        result = np.zeros(
            (len(self._abscissae), *self._shape), float if self._times is not None else complex
        )
        for factors, state in self._tangent.direct:
            if state is not None:
                result += factors[:, None, None] * (self._probe @ self._columns(state))
        of_sensors = [
            (start + row, change)
            for start, each in self._numbered
            for row, change in sensor_changes(self._system, self._controls, each)
        ]
        all_unknowns = self._system.discretisation.all_unknowns
        for reading, meter in self._meters.items():
            changes = (load_change(all_unknowns, self._controls, form) for form in meter.flux_forms)
            of_sensors += [(reading, change) for change in [total(changes)] if change]
        for reading, change in of_sensors:
            probe = sparse.csr_array(self._columns(change)[self._unknowns.order].T)
            result[:, reading] += self._trajectory.observe(self._abscissae, probe)
        result = reduce(self._comm, result)
        for reading, meter in self._meters.items():
            result[:, reading] -= self._of_inflow(meter)
        return result

    def _columns(self, change: Map) -> Array:
        return np.column_stack([change.forward(unit) for unit in self._units])

    def _of_inflow(self, meter: OutflowMeter) -> Array:
        """The derivatives of the source's integrals over the boundary, by time and entry."""
        controls, comm = self._controls, self._comm
        times = np.zeros(1) if self._times is None else self._times
        result = np.zeros((len(times), len(self._units)))
        for factor, flux in meter.of_sources:
            parts = []
            for control, slope in (
                pair for form in flux.forms for pair in controls.derivatives(form)
            ):
                compiled = controls.remembered(slope, functools.partial(compile_form, slope))
                rows = [[comm.allreduce(fem.assemble_scalar(compiled))] for _ in control.units()]
                parts.append(control.spanning(np.array(rows)))
            amount = np.array([flux()])
            for g, change in product_changes(controls, factor, amount.copy, total(parts)):
                result += np.outer([g(t) for t in times.tolist()], self._columns(change))
        return result


def _by_signal(
    temporal: TemporalFactor, products: Array, at: Coordinates, transforms: Transforms
) -> tuple[slice, Array]:
    """The signals of a source as a slice, and its products by point z, signal and vector."""
    factor = temporal.factor(at.z)[:, None, None]
    if temporal.signal is None:
        return slice(at.solution.shape[1]), factor * times_real(at.solution, products)
    is_periodic = isinstance(transforms, PeriodicTransforms)
    place = 0 if is_periodic else transforms.signals.index(temporal.signal)
    return slice(place, place + 1), factor * products

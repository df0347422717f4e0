"""The shift-and-invert Lanczos (or Arnoldi) method for P(∂ₜ) M u + K u = Σ gᵢ(t) bᵢ.

Let y(t; λ) solve the scalar equation P(∂ₜ) y + λ y = g. The response to one load term is then the
matrix function y(t; M⁻¹K) M⁻¹b, which is approximated in the Krylov space of (K + σM)⁻¹M. The
initial value is one more load term. This is the rational Krylov method with one repeated pole; see
Massei and Robol, "Rational Krylov for Stieltjes matrix functions: convergence and pole selection",
BIT Numerical Mathematics 61 (2021).

A load term has one basis for every two decades or so of P(1/t), and each time uses the basis with
the least error. This module decides which basis grows next, until all times meet rtol.
"""

import copy
import math
from typing import NamedTuple, Self

import numpy as np

from dolfrac.algebra.rigid import rigid_motions
from dolfrac.algebra.shifted import ShiftedSolver
from dolfrac.algebra.system import Forcing, Pencil, System
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.stepfree.expansion import UNDERFLOW, Evaluation, Expansion, InitialValueProblem
from dolfrac.methods.stepfree.lanczos.arnoldi import Modes
from dolfrac.methods.stepfree.lanczos.estimator import ErrorEstimator, TermApproximation
from dolfrac.methods.stepfree.lanczos.gram import FEW_TERMS, BasisCoefficients, GramMatrices, Offset
from dolfrac.methods.stepfree.lanczos.growth import UnstableSpectrum
from dolfrac.methods.stepfree.lanczos.load_term import LoadTerm
from dolfrac.parallel import anywhere, largest
from dolfrac.scalar.kernels import PowerSum
from dolfrac.scalar.laplace import InitialValue, Response
from dolfrac.scalar.quotient import Quotient

# An error below this fraction of the allowed one, or of what must stay, is not worth removing.
_NEGLIGIBLE = 0.05
# Factors are chosen for at least this many solves, since later readings may need more.
_FEWEST_SOLVES = 12

# A basis that has not converged with this many vectors is better replaced by time steps.
_MOST_VECTORS = 500


def lanczos_applies(system: System) -> bool:
    """Whether a linear system is subdiffusion, which `LanczosExpansion` always takes."""
    return system.subdiffusion is not None and system.constant_boundary and not system.has_powers


class ScalarForm(NamedTuple):
    """A problem as P(∂ₜ) M v + K v = Σ `loads`, where v = u - `offset` starts at rest."""

    derivative: PowerSum | Quotient
    loads: list[Forcing]
    offset: Array | None
    semidefinite: bool


def subdiffusion_form(ivp: InitialValueProblem) -> ScalarForm:
    """The `ScalarForm` of a problem to whose system `lanczos_applies`."""
    system = ivp.system
    derivative = system.subdiffusion
    assert derivative is not None
    loads = [Forcing(InitialValue(derivative), system.initial_load), *ivp.forcings]
    return ScalarForm(derivative, loads, None, system.semidefinite)


class LanczosExpansion(Expansion):
    """The `Trajectory` of a `ScalarForm`, by default that of subdiffusion."""

    def __init__(self, ivp: InitialValueProblem, form: ScalarForm | None = None) -> None:
        super().__init__(ivp)
        system = ivp.system
        comm = system.layout.comm
        derivative, loads, offset, semidefinite = form or subdiffusion_form(ivp)
        assert system.stiffness is not None
        self._pencil = pencil = Pencil(system.layout, system.stiffness.free, system.mass.free)
        self._derivative = derivative
        self._loads = [term for term in loads if anywhere(comm, term.load.any())]
        self._offsets: list[tuple[Offset, float]] = []
        """The offset and its norm, unless that is zero."""
        if offset is not None and (size := largest(comm, offset)):
            norm = size * float(system.layout.field_norms(pencil.mass, offset / size)[0])
            self._offsets.append((Offset(offset[None] / norm), norm))
        slowest = float(derivative.symbol(1 / self._times.max())) if len(self._times) else 0.0
        self._rigid = rigid_motions(pencil, system.rigid_action, slowest)
        self._solver = self._new_solver()
        self._grams = GramMatrices(pencil)
        self._growth = UnstableSpectrum(pencil, semidefinite)
        null = self._rigid.null
        self._null_modes = Modes(np.zeros(len(null)), null, np.zeros(len(null)))
        self._deflated = self._null_modes
        """The eigenpairs that are solved exactly, and kept out of the bases."""
        self._terms: list[LoadTerm] = []
        self._deflate(self._first_modes())
        self._cover_window()

    @property
    def has_derivatives(self) -> bool:
        """False for subdiffusion, whose one derivative a mass solve cancels at far less cost."""
        return not lanczos_applies(self._system)

    @property
    def solves(self) -> int:
        """Linear solves so far."""
        return self._solver.linear.solves

    @property
    def factorisations(self) -> int:
        """Factorisations or multigrid set-ups so far."""
        return self._solver.linear.factorisations

    def for_problem(self, ivp: InitialValueProblem) -> Self:
        """The solution for other orders. It shares the bases, and leaves this one as it is."""
        other = copy.copy(self)
        derivative = ivp.system.subdiffusion
        assert derivative is not None
        other.ivp = ivp
        other._derivative = derivative
        other._solver = self._new_solver()
        other._terms = [term.fork() for term in self._terms]
        other._growth = copy.copy(self._growth)
        other._cover_window()
        return other

    def _expected_solves(self) -> float:
        digits = -math.log10(self._rtol)
        order = self._derivative.highest
        # Measured over two decades of time, each digit takes one solve at order 0.5 and six at 1.
        for_each_load = max(digits * (0.6 + 5.5 * order**4), _FEWEST_SOLVES)
        return for_each_load * max(len(self._loads), 1)

    def _new_solver(self) -> ShiftedSolver:
        expected = self._expected_solves() * self.ivp.repeats
        return ShiftedSolver(self._pencil, self._rigid, self.ivp.options, self._rtol, expected)

    def _first_modes(self) -> Modes:
        return self._null_modes

    def _deflate(self, modes: Modes) -> None:
        """Start afresh, with these modes split off."""
        self._deflated = modes
        self._terms = [LoadTerm(self._pencil, modes, forcing) for forcing in self._loads]

    @property
    def _longest(self) -> int:
        """The most vectors that one basis may have."""
        return _MOST_VECTORS

    def _recover(self, failure: str) -> None:
        """React to a basis that cannot grow any further."""
        raise ConvergenceError(f"Krylov {failure}; raise rtol, or take steps with Adaptive or BDF")

    def _converge(self, times: Array, margin: float) -> Evaluation:
        """Improve the bases until all `times` meet rtol, or rounding stands in the way."""
        if not self._terms:
            return Evaluation(self._offset_at(times), np.zeros(len(times)), np.zeros(len(times)))
        if isinstance(self._derivative, Quotient):
            self._derivative = self._derivative.covering(times)
        try:
            self._growth.search(self._derivative, float(times.max()), self._solver)
            # A basis that is still too small can have errors beyond the floats.
            with np.errstate(over="ignore"):
                while (result := self._attempt(times, margin)) is None:
                    pass
            return result
        except OverflowError as error:
            raise ConvergenceError(f"{error}; check the sign of the operator") from error
        finally:
            self._solver.release()

    def _offset_at(self, times: Array) -> BasisCoefficients:
        return [(offset, np.full((len(times), 1), norm)) for offset, norm in self._offsets]

    def _attempt(self, times: Array, margin: float) -> Evaluation | None:
        """The solution, or None if the deflated modes have changed and it must start again."""
        estimators = [
            ErrorEstimator(
                term, Response(term.signal, self._derivative, times), self._growth, self._rtol
            )
            for term in self._terms
        ]
        terms = [estimator.approximation() for estimator in estimators]
        errors = _TermErrors.of(terms)
        # The norm of many terms costs as much as a vector for each, so it is renewed as rarely.
        norm_lifetime = 1 if len(terms) <= FEW_TERMS else len(terms)
        norm_age = norm_lifetime
        while True:
            if norm_age == norm_lifetime:
                parts = [self._offset_at(times), *(term.blocks for term in terms)]
                norms = self._grams.norms(parts) + UNDERFLOW / self._rtol
                norm_age = 0
            priority = _refinement_priority(errors, self._rtol * norms, margin)
            total_error = errors.total()
            relative_error = np.minimum(total_error, norms) / norms
            if not priority.any():
                if norm_age == 0:
                    break
                norm_age = norm_lifetime
                continue

            # Stay with the earliest time, and with one term, so that one shift's factors are used
            # up before the next ones are made.
            unmet = priority.any(axis=0)
            at = np.flatnonzero(unmet)[times[unmet].argmin()]
            index = int(priority[:, at].argmax())
            allowed = self._rtol * norms / len(terms)
            if not estimators[index].improve(at, unmet, allowed, self._solver, self._longest):
                estimate = "above 1" if relative_error[at] == 1 else f"{relative_error[at]:.1e}"
                self._recover(
                    f"did not reach rtol={self._rtol:g} at t = {times[at]:g}: the error estimate "
                    f"is {estimate}"
                )
                return None
            terms[index] = estimators[index].approximation()
            errors.update(index, terms[index])
            norm_age += 1

        modes_matter = errors.modal.sum(axis=0) > _NEGLIGIBLE * total_error
        if (modes_matter & (relative_error > self._rtol)).any():
            self._deflate(self._null_modes)
            return None
        return Evaluation(
            blocks=[block for part in parts for block in part],
            errors=relative_error,
            assembly=np.minimum(sum(term.assembly for term in terms), norms) / norms,
        )


class _TermErrors(NamedTuple):
    """The fields of `TermApproximation` for all load terms, with shape (terms, times)."""

    truncation: Array
    rounding: Array
    modal: Array
    reducible: Array

    @classmethod
    def of(cls, terms: list[TermApproximation]) -> "_TermErrors":
        return cls(
            truncation=np.array([term.truncation for term in terms]),
            rounding=np.array([term.rounding for term in terms]),
            modal=np.array([term.modal for term in terms]),
            reducible=np.array([term.reducible for term in terms]),
        )

    def update(self, index: int, term: TermApproximation) -> None:
        self.truncation[index] = term.truncation
        self.rounding[index] = term.rounding
        self.modal[index] = term.modal
        self.reducible[index] = term.reducible

    def total(self) -> Array:
        return (self.truncation + self.rounding + self.modal).sum(axis=0)


def _refinement_priority(errors: _TermErrors, tolerance: Array, margin: float) -> Array:
    """For each load term and time, how urgently its basis needs work.

    `tolerance` is absolute, with one for each time. The result is 0 where a basis can be left
    alone, and up to 3 where it is missing.
    """
    error = errors.truncation / margin + errors.rounding
    irreducible = np.where(errors.reducible, 0.0, error).sum(axis=0) + errors.modal.sum(axis=0)
    total = np.where(errors.reducible, error, 0.0).sum(axis=0) + irreducible

    # Every load term gets an equal part of the tolerance.
    scaled_error = len(error) * error
    significant = scaled_error > _NEGLIGIBLE * np.maximum(tolerance, irreducible)
    needs_work = errors.reducible & significant & (total > tolerance)

    # Missing bases go first, since the norm of the solution is not known without them.
    priority = np.where(np.isinf(error), 3, np.where(scaled_error > tolerance, 2, 1))
    return np.where(needs_work, priority, 0)

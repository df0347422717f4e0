"""The eigenfunction expansion u(t) = Σ E_α(-λⱼtᵅ) (u_h(0), φⱼ) φⱼ, with a Krylov tail.

This is the representation of the solution in Jin, Lazarov, Pasciak and Zhou, "Galerkin FEM for
fractional order parabolic equations with initial data in H^-s, 0 < s ≤ 1". The lowest eigenpairs of
K φ = λ M φ come from SLEPc's shift-and-invert iteration. They are deflated, and what they leave of
the data goes to the Lanczos method.
"""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from dolfrac import checks
from dolfrac.algebra.callbacks import errors_of_callbacks, petsc_callback
from dolfrac.algebra.linear import ShellSolver
from dolfrac.algebra.options import Options
from dolfrac.algebra.orthogonal import orthogonalise
from dolfrac.algebra.rigid import rigid_motions
from dolfrac.algebra.shifted import ShiftedSolver
from dolfrac.algebra.system import Pencil, System
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.base import SpectralMethod
from dolfrac.methods.stepfree.expansion import Expansion, InitialValueProblem
from dolfrac.methods.stepfree.galerkin.rational_krylov import GalerkinExpansion
from dolfrac.methods.stepfree.lanczos.arnoldi import Modes
from dolfrac.methods.stepfree.lanczos.shift_invert import LanczosExpansion, lanczos_applies
from dolfrac.parallel import reduce, require_memory

# The number of modes starts here, and doubles while the tail is longer than it.
_FIRST_MODES = 16
# Beyond this many, `Krylov` is far cheaper.
_MOST_MODES = 512
# About how many linear solves SLEPc takes for one mode.
_SOLVES_PER_MODE = 6


@dataclass(frozen=True)
class Eigen(SpectralMethod):
    """The expansion Σ E_α(-λⱼtᵅ) (u_h(0), φⱼ) φⱼ in SLEPc's eigenpairs, with a tail correction.

    E_α(-x) decays only like 1/x, so the truncated sum alone is poor. The tail is taken from
    inverse powers of the operator, applied to what the modes leave of the data. It never has more
    terms than there are modes.

    The method takes one Lagrange field, a symmetric operator, and derivatives that all act on one
    mass matrix. With other than Caputo orders up to 1, or with Dirichlet values that move, the
    tail is as long as `rtol` needs.

    Args:
        modes: The number of eigenpairs. `None` takes as many as `rtol` needs. If a given number is
            too small for `rtol`, that is an error.
        rtol: The relative L2 error at each time, as for `Krylov`.
    """

    modes: int | None = None
    rtol: float = 1e-10

    def __post_init__(self) -> None:
        checks.tolerance("rtol", self.rtol)
        if self.modes is not None:
            checks.count("modes", self.modes)

    def expand(self, system: System, times: Array, options: Options) -> Expansion:
        """The solution to `rtol` over the window of `times`."""
        if system.has_powers:
            raise ValueError("Eigen takes no Power; use Krylov")
        if system.stiffness is not None and not system.stiffness.free.symmetric:
            raise ValueError("Eigen needs a symmetric operator, and this one is not; use Krylov")
        if system.mass_multiples is None or not system.layout.nodal:
            raise ValueError(
                "Eigen needs one Lagrange field, and one mass matrix under every Dt; use Krylov"
            )
        if not system.layout.size:
            raise ValueError("bcs fix every unknown, so Eigen has no modes; use Krylov")
        if self.modes is not None and self.modes > system.layout.size:
            raise ValueError(f"modes={self.modes} exceeds the {system.layout.size} free unknowns")
        ivp = InitialValueProblem.read(system, times, float(self.rtol), options)
        if lanczos_applies(system):
            return EigenExpansion(ivp, self.modes)
        return _from_modes(ivp, self.modes or min(_FIRST_MODES, system.layout.size))


def _from_modes(ivp: InitialValueProblem, count: int) -> Expansion:
    """The general expansion, in a basis that begins with the lowest modes."""
    system = ivp.system
    assert system.stiffness is not None
    pencil = Pencil(system.layout, system.stiffness.free, system.mass.free)
    rigid = rigid_motions(pencil, system.rigid_action, np.inf)
    solver = ShiftedSolver(pencil, rigid, ivp.options, ivp.rtol, _SOLVES_PER_MODE * count)
    null = Modes(np.zeros(len(rigid.null)), rigid.null, np.zeros(len(rigid.null)))
    try:
        modes = lowest_modes(pencil, null, count, solver, ivp.rtol)
    finally:
        solver.release()
    return GalerkinExpansion(ivp, modes, (solver.linear.solves, solver.linear.factorisations))


class EigenExpansion(LanczosExpansion):
    """The `Trajectory` of `Eigen`: when a tail is too long, it doubles the modes."""

    def __init__(self, ivp: InitialValueProblem, count: int | None) -> None:
        self._count = count
        super().__init__(ivp)

    def _expected_solves(self) -> float:
        return _SOLVES_PER_MODE * (self._count or _FIRST_MODES)

    def _first_modes(self) -> Modes:
        self.modes = super()._first_modes()
        return self._more_modes(self._count or min(_FIRST_MODES, self._pencil.layout.size))

    def _more_modes(self, count: int) -> Modes:
        self.modes = lowest_modes(self._pencil, self.modes, count, self._solver, self._rtol)
        return self.modes

    @property
    def _longest(self) -> int:
        return len(self.modes.values) if self._deflated is self.modes else super()._longest

    def _recover(self, failure: str) -> None:
        count = min(2 * self._longest, self._pencil.layout.size, _MOST_MODES)
        if self._count is not None or count <= self._longest or self._deflated is not self.modes:
            advice = "use Krylov" if self._count is None else "raise modes, or pass modes=None"
            raise ConvergenceError(f"Eigen with {len(self.modes.values)} modes {failure}; {advice}")
        self._deflate(self._more_modes(count))


# Half of the digits. An eigenvalue of the inverse below this fraction of the largest has lost them.
_RESOLVED = 1e-8


def lowest_modes(
    pencil: Pencil, known: Modes, count: int, solver: ShiftedSolver, rtol: float
) -> Modes:
    """Extend `known` to the `count` eigenpairs nearest to zero, with multiplicity. Collective."""
    shift = max(0.1 * pencil.bottom, pencil.least_shift)
    require_memory(
        pencil.layout.comm,
        8.0 * 5 * count * pencil.mass.rows,
        f"finding {count} modes",
        "use Krylov",
    )
    modes = _search(pencil, known, count, shift, solver, rtol)
    # A shift far above the lowest eigenvalues, as in a long thin domain, blurs them together.
    second = np.sort(np.abs(modes.values))[:2].max()
    if pencil.least_shift < second < shift / 10:
        modes = _search(pencil, known, count, second, solver, rtol)
    return modes


def _search(
    pencil: Pencil, known: Modes, count: int, shift: float, solver: ShiftedSolver, rtol: float
) -> Modes:
    # One Krylov space holds one vector of each eigenspace. So search again beside what is known,
    # until nothing lower turns up.
    complete = False
    while len(known.values) < pencil.layout.size and not complete:
        wanted = max(count - len(known.values), 1)
        new = _next_modes(pencil, known, wanted, shift, solver, min(rtol / 100, 1e-12))
        if len(known.values) >= count:
            last = np.sort(np.abs(known.values + shift))[count - 1]
            complete = np.abs(new.values + shift).min() > last * (1 - 1e-9)
        known = Modes(
            np.append(known.values, new.values),
            np.vstack([known.vectors, new.vectors]),
            np.append(known.errors, new.errors),
            shift,
        )
    keep = np.argsort(np.abs(known.values + shift), kind="stable")[:count]
    return known[keep[np.argsort(known.values[keep], kind="stable")]]


def _next_modes(
    pencil: Pencil, known: Modes, wanted: int, shift: float, solver: ShiftedSolver, tolerance: float
) -> Modes:
    layout = pencil.layout
    stiffness = pencil.stiffness.mat
    room = layout.size - len(known.values)
    columns = min(room, max(2 * wanted, wanted + 20))
    if columns == room:
        return _last_modes(pencil, known, shift, solver)
    deflated = [stiffness.createVecRight() for _ in known.values]
    for vector, row in zip(deflated, known.vectors, strict=True):
        vector.array_w[:] = row
    work = stiffness.createVecRight()
    eps = SLEPc.EPS().create(layout.comm)
    try:
        eps.setOperators(stiffness, pencil.mass.mat)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setDimensions(wanted, columns, columns)
        eps.setTolerances(tolerance, 300)
        eps.setTarget(-shift)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        # A start vector that repeated would have nothing left in a partly known eigenspace.
        rng = np.random.default_rng([layout.comm.rank, len(known.values)])
        work.array_w[:] = rng.standard_normal(pencil.mass.rows)
        eps.setInitialSpace(work)
        if deflated:
            eps.setDeflationSpace(deflated)
        transform = eps.getST()
        transform.setType(SLEPc.ST.Type.SINVERT)
        transform.setMatMode(SLEPc.ST.MatMode.SHELL)
        delegate = ShellSolver(
            transform.getKSP(), lambda b: solver.solve(shift, b).x, stops_on_nan=False
        )

        @petsc_callback
        def stop(eps: Any, restarts: int, most: int, converged: int, wanted: int) -> int:
            reasons = SLEPc.EPS.ConvergedReason
            if delegate.error or converged >= wanted:
                return reasons.CONVERGED_USER
            return reasons.DIVERGED_ITS if restarts >= most else reasons.CONVERGED_ITERATING

        eps.setStoppingTest(stop)
        try:
            with errors_of_callbacks():
                eps.solve()
        except PETSc.Error as error:
            raise ConvergenceError("SLEPc failed to find the modes; use Krylov") from error
        finally:
            if delegate.error:
                raise delegate.error
        if eps.getConverged() < wanted:
            raise ConvergenceError(
                f"SLEPc found {eps.getConverged()} of {wanted} modes; use Krylov"
            )
        values = np.empty(wanted)
        vectors = np.empty((wanted, pencil.mass.rows))
        for i in range(wanted):
            values[i] = eps.getEigenpair(i, work).real
            vectors[i] = work.array_r
            vectors[i] /= orthogonalise(pencil.mass, vectors[i], [known.vectors, vectors[:i]])[1]
        return _polished(pencil, known, values, vectors, shift, solver)
    finally:
        # After a signal in a callback, a failure here must not take the place of that error.
        with contextlib.suppress(PETSc.Error, SystemError):
            for owned in (work, *deflated, eps):
                owned.destroy()


def _last_modes(pencil: Pencil, known: Modes, shift: float, solver: ShiftedSolver) -> Modes:
    """All modes that are left, which SLEPc cannot find: it needs more vectors than modes."""
    comm, rows = pencil.layout.comm, pencil.mass.rows
    rng = np.random.default_rng([comm.rank, len(known.values)])
    basis = rng.standard_normal((pencil.layout.size - len(known.values), rows))
    basis /= np.sqrt(pencil.mass.diagonal)
    for i, vector in enumerate(basis):
        vector /= orthogonalise(pencil.mass, vector, [known.vectors, basis[:i]])[1]
    images = [pencil.mass @ solver.solve(shift, pencil.mass @ vector).x for vector in basis]
    inverted, direct = reduce(
        comm,
        [basis @ np.transpose(images), [basis @ (pencil.stiffness @ vector) for vector in basis]],
    )
    theta, combinations = comm.bcast(np.linalg.eigh((inverted + inverted.T) / 2))
    # The inverse has the digits of the slow modes, and K itself those of the stiff ones.
    stiff = np.abs(theta) < _RESOLVED * np.abs(theta).max()
    values = 1 / np.where(stiff, 1.0, theta) - shift
    energies = combinations[:, stiff].T @ direct @ combinations[:, stiff]
    values[stiff], rotation = comm.bcast(np.linalg.eigh((energies + energies.T) / 2))
    combinations[:, stiff] = combinations[:, stiff] @ rotation
    return _polished(pencil, known, values, combinations.T @ basis, shift, solver)


def _polished(
    pencil: Pencil, known: Modes, values: Array, vectors: Array, shift: float, solver: ShiftedSolver
) -> Modes:
    """The eigenpairs with their errors, after one more solve for each.

    That solve damps the stiff part of an error, which a load as stiff as a delta would pick up.
    """
    order = np.argsort(np.abs(values + shift))
    errors = np.empty(len(values))
    vectors = vectors[order]
    values = values[order]
    for i, (value, vector) in enumerate(zip(values, vectors, strict=True)):
        solved = solver.solve(shift, pencil.mass @ vector)
        image = (value + shift) * solved.x
        square = reduce(pencil.layout.comm, (image - vector) @ (pencil.mass @ (image - vector)))
        errors[i] = np.sqrt(square) + solved.error
        if errors[i] < _RESOLVED:
            vector[:] = image
        vector /= orthogonalise(pencil.mass, vector, [known.vectors, vectors[:i]])[1]
    return Modes(values, vectors, errors, shift)

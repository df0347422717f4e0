"""Subdiffusion whose operator is a function of one L, as a + bL + cLˢ is.

Each mode of L then has the scalar response of the eigenvalue a + bλ + cλˢ. The Lanczos method with
(K + σM)⁻¹M gives Ritz pairs in place of the modes, from one factorisation. The error is measured as
the distance from the result of a smaller basis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dolfrac.algebra.linear import LinearSolver
from dolfrac.algebra.options import MASS_OPTIONS
from dolfrac.algebra.orthogonal import orthogonalise, with_more_room
from dolfrac.algebra.power_matrix import PowerMatrix
from dolfrac.algebra.spectral_power import ZERO_ENERGY, SpectralPower
from dolfrac.algebra.system import Forcing, combination_of
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.stepfree.expansion import UNDERFLOW, Evaluation, Expansion, InitialValueProblem
from dolfrac.methods.stepfree.lanczos.approximation import ROUNDING
from dolfrac.methods.stepfree.lanczos.shift_invert import subdiffusion_form
from dolfrac.parallel import anywhere, largest, reduce
from dolfrac.scalar.floats import ROUNDOFF, row_norms
from dolfrac.scalar.laplace import Response

# The vectors grow like the fourth root of the ratio of the highest to the lowest eigenvalue. Beyond
# this ratio, one factorisation for each pole costs less.
_WIDEST_SPECTRUM = 1e8
_MOST_VECTORS = 600
# The best shift is the geometric mean of the extreme eigenvalues, which is measured to be this many
# times that of the pencil's rough guesses.
_SHIFT_FACTOR = 4.0
# A basis is compared with one that has this fraction of its vectors, and at least so many fewer.
_SMALLER, _FEWER = 0.85, 4
# The factors are chosen for this many solves for each load.
_EXPECTED_SOLVES = 60
# The solves must be exact to rounding, since the Ritz values come from them.
_SOLVE_RTOL = 1e-14


class OperatorSymbol(NamedTuple):
    """The eigenvalues of a system's operator, as a function of those of the L of a `power`."""

    power: SpectralPower
    density: float
    """The ratio of the system's mass matrix to that of L."""
    eigenvalues: Callable[[Array], Array]


def symbol_of_powers(ivp: InitialValueProblem) -> OperatorSymbol | None:
    """The symbol of a system that `PowerExpansion` takes, or else None. Collective."""
    system = ivp.system
    if not system.has_powers or system.subdiffusion is None or not system.constant_boundary:
        return None
    assert system.stiffness is not None and isinstance(system.stiffness.free, PowerMatrix)
    matrix = system.stiffness.free
    power = matrix.terms[0].power
    pencil = power.pencil
    if not system.layout.size or pencil.highest > _WIDEST_SPECTRUM * pencil.bottom:
        return None
    multiples = [combination_of(t.power.pencil.stiffness, [pencil.stiffness]) for t in matrix.terms]
    density = combination_of(system.mass.free, [pencil.mass])
    local = combination_of(matrix.sparse, [pencil.mass, pencil.stiffness])
    if density is None or local is None or any(multiple is None for multiple in multiples):
        return None
    if not matrix.has_nonnegative_terms or (local < 0).any():
        return None
    powers = [
        (term.factor * (term.multiple or 0), np.asarray(multiple)[0], term.power.exponent)
        for term, multiple in zip(matrix.terms, multiples, strict=True)
    ]

    def eigenvalues(x: Array) -> Array:
        return sum((c * (k * x) ** s for c, k, s in powers), local[0] + local[1] * x) / density[0]

    return OperatorSymbol(power, float(density[0]), eigenvalues)


class _Basis:
    """The null modes of L and then the Lanczos vectors, for a `forcing` whose load is M x."""

    def __init__(self, power: SpectralPower, forcing: Forcing, x: Array) -> None:
        self.forcing = forcing
        self._mass = mass = power.pencil.mass
        self._scale = largest(mass.comm, x) or 1.0
        self._rows = power.null
        self._nulls = len(power.null)
        self._next = x / self._scale
        self._on_null, norm, _ = orthogonalise(mass, self._next, [power.null])
        self._diagonal: list[float] = []
        self._norms = [norm]
        """The norm of the start, and then the off-diagonal of the Lanczos matrix."""

    @property
    def size(self) -> int:
        """The number of Lanczos vectors."""
        return len(self._diagonal)

    @property
    def is_complete(self) -> bool:
        """Whether the vectors span an invariant subspace."""
        return not self._norms[-1]

    @property
    def vectors(self) -> Array:
        """All M-orthonormal rows."""
        return self._rows[: self._nulls + self.size]

    def grow(self, solve: Callable[[Array], Array]) -> None:
        """Add a vector, by one `solve` with K + σM."""
        count = self._nulls + self.size
        if count == len(self._rows):
            self._rows = with_more_room(self._mass.comm, self._rows)
        self._rows[count] = self._next / self._norms[-1]
        self._next = solve(self._mass @ self._rows[count])
        along, norm, _ = orthogonalise(self._mass, self._next, [self._rows[: count + 1]])
        self._diagonal.append(along[-1])
        self._norms.append(norm)

    def ritz_pairs(self, size: int, shift: float) -> tuple[Array, Array]:
        """The Ritz values of the first vectors, and as rows the part of x along each pair."""
        values = np.zeros(self._nulls + size)
        parts = np.zeros((len(values), len(self.vectors)))
        parts[: self._nulls, : self._nulls] = np.diag(self._on_null)
        if size:
            theta, columns = eigh_tridiagonal(self._diagonal[:size], self._norms[1:size])
            values[self._nulls :] = 1 / np.maximum(theta, ROUNDOFF * theta[-1]) - shift
            parts[self._nulls :, self._nulls : len(values)] = (
                self._norms[0] * (columns[0] * columns).T
            )
        return values, self._scale * parts


class PowerExpansion(Expansion):
    """The `Trajectory` of a system with this `symbol`. Each load has a basis of its own."""

    def __init__(self, ivp: InitialValueProblem, symbol: OperatorSymbol) -> None:
        super().__init__(ivp)
        self._symbol = symbol
        pencil = symbol.power.pencil
        layout = pencil.layout
        self._derivative, loads, *_ = subdiffusion_form(ivp)
        loads = [forcing for forcing in loads if anywhere(layout.comm, forcing.load.any())]
        masses = LinearSolver(layout, MASS_OPTIONS, _SOLVE_RTOL, len(loads), own=True)
        self._bases = [
            _Basis(symbol.power, forcing, masses.solve(pencil.mass, forcing.load) / symbol.density)
            for forcing in loads
        ]
        masses.release()
        self._shift = _SHIFT_FACTOR * float(np.sqrt(pencil.bottom) * np.sqrt(pencil.highest))
        self._matrix = pencil.stiffness.shifted(self._shift, pencil.mass)
        expected = _EXPECTED_SOLVES * len(loads)
        self._solver = LinearSolver(layout, ivp.options, _SOLVE_RTOL, expected, lasting=True)
        self._cover_window()

    @property
    def solves(self) -> int:
        """Linear solves so far."""
        return self._solver.solves

    @property
    def factorisations(self) -> int:
        """Factorisations or multigrid set-ups so far."""
        return self._solver.factorisations

    def _converge(self, times: Array, margin: float) -> Evaluation:
        responses = [Response(b.forcing.signal, self._derivative, times) for b in self._bases]
        comm = self._system.layout.comm
        try:
            while True:
                results = comm.bcast([*map(self._approximation, self._bases, responses)])
                blocks = [(basis, c) for basis, (c, _, _) in zip(self._bases, results, strict=True)]
                norms = self._norms(blocks, len(times))
                truncations = [truncation / norms for _, truncation, _ in results]
                rounding = sum((rounding / norms for _, _, rounding in results), 0 * times)
                allowed = np.maximum(margin * self._rtol - rounding, rounding) / (len(blocks) or 1)
                unfinished = [
                    basis
                    for basis, truncation in zip(self._bases, truncations, strict=True)
                    if not (truncation <= allowed).all()
                ]
                if not unfinished:
                    return Evaluation(blocks, sum(truncations, rounding), np.zeros(len(times)))
                for basis in unfinished:
                    self._grow(basis)
        finally:
            self._solver.release()

    def _grow(self, basis: _Basis) -> None:
        if basis.size >= _MOST_VECTORS:
            raise ConvergenceError(
                f"Krylov does not reach rtol={self._rtol:g} for the Power; raise rtol, or solve "
                "again with all the times that you read"
            )
        for _ in range(max(_FEWER // 2, basis.size // 20)):
            if not basis.is_complete:
                basis.grow(lambda load: self._solver.solve(self._matrix, load))

    def _approximation(self, basis: _Basis, response: Response) -> tuple[Array, Array, Array]:
        """By time: the coefficients in a basis, and the norms of their truncation and rounding."""
        coefficients, rounding = self._with_size(basis, response, basis.size)
        smaller = min(int(_SMALLER * basis.size), basis.size - _FEWER)
        truncation = np.full(len(coefficients), 0.0 if basis.is_complete else np.inf)
        if smaller > 0 and not basis.is_complete:
            truncation = row_norms(coefficients - self._with_size(basis, response, smaller)[0])
            # A response that has underflowed has not yet met the slow modes, or is truly gone.
            is_unseen = (row_norms(coefficients) < UNDERFLOW) & (basis.size < _EXPECTED_SOLVES)
            truncation[is_unseen] = np.inf
        return coefficients, truncation, rounding

    def _with_size(self, basis: _Basis, response: Response, size: int) -> tuple[Array, Array]:
        """By time: the coefficients from the first vectors, and the norm of their rounding."""
        values, parts = basis.ritz_pairs(size, self._shift)
        top = self._symbol.power.pencil.top
        values = np.where(values > ZERO_ENERGY * top, values, 0.0)
        eigenvalues, sizes = self._symbol.eigenvalues(values), row_norms(parts)
        y, terms = response.evaluate(eigenvalues)
        # The factors hold each eigenvalue to the rounding of a high one, and the load its own.
        moved = self._symbol.eigenvalues(values + ROUNDOFF * top * (values > 0))
        errors = ROUNDING * terms + np.abs(response(moved) - y)
        if response.misfit is not None:
            errors += np.abs(response.misfit(eigenvalues))
        of_load = ROUNDOFF * np.abs(y).max(axis=1, initial=0.0) * np.linalg.norm(sizes)
        return y @ parts, row_norms(errors * sizes) + of_load

    def _norms(self, blocks: list[tuple[_Basis, Array]], count: int) -> Array:
        """The norm of the solution at each of `count` times. The loads' responses may cancel."""
        mass = self._symbol.power.pencil.mass
        if len(blocks) == 1:
            return row_norms(blocks[0][1]) + UNDERFLOW
        norms = np.zeros(count)
        for number in range(count if blocks else 0):
            u = np.sum([c[number] @ basis.vectors for basis, c in blocks], axis=0)
            scale = largest(mass.comm, u) or 1.0
            norms[number] = scale * np.sqrt(reduce(mass.comm, u / scale @ (mass @ (u / scale))))
        return norms + UNDERFLOW

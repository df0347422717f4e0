"""The power Lˢ of L = M⁻¹K, from solves with K + pM at the poles of a rational approximation.

It acts as Lˢu = G K u, where G = Σ cⱼ (K + pⱼM)⁻¹ ≈ Lˢ⁻¹M⁻¹ takes a load to free values. With the
Dirichlet columns of K, that is the power of u less the L-harmonic extension of its boundary values.
Nothing is factorised before it is needed, and the latest powers keep their factors. All calls are
collective.
"""

import weakref
from collections import defaultdict, deque
from collections.abc import Callable
from functools import cached_property

import numpy as np

from dolfrac.algebra.linear import LinearSolver
from dolfrac.algebra.options import MASS_OPTIONS
from dolfrac.algebra.orthogonal import orthogonalise
from dolfrac.algebra.system import Pencil
from dolfrac.checks import Array
from dolfrac.parallel import anywhere, reduce
from dolfrac.scalar.floats import ROUNDOFF
from dolfrac.scalar.rational_power import ACCURACY, RationalPower

# The Lanczos method finds an end of the spectrum in this many steps,
_STEPS = 12
# to well within this factor.
_MARGIN = 2.0
# Fits on the poles need a dozen of them, which an interval with this ratio has.
_LEAST_RATIO = 1e3
ZERO_ENERGY = 100 * ROUNDOFF
"""An eigenvalue is zero if it is below this fraction of the terms that cancel in it."""
# The solves that find the spectrum need few digits.
_ROUGH_RTOL = 1e-8
# Each set of factors serves about this many solves.
_EXPECTED_SOLVES = 500
# By dimension, the most unknowns on a rank for which some twenty sets of factors fit.
_MOST_FACTORISED = {1: float("inf"), 2: 5e5, 3: 4e4}
# Only so many powers keep their factors. Each holds about 100 communicators, and MPICH has 2,048.
_MOST_WITH_FACTORS = 10

_with_factors: dict[int, deque[weakref.ref["SpectralPower"]]] = defaultdict(deque)
"""By communicator, the latest powers that have factorised, in one order on all its ranks."""


class SpectralPower:
    """The `exponent` s of a symmetric, non-negative pencil.

    `null` has M-orthonormal rows that K annihilates. They are kept exactly.
    """

    def __init__(self, pencil: Pencil, null: Array, exponent: float) -> None:
        self.pencil = pencil
        self.null = null
        self.exponent = exponent
        self._weighted_null = np.reshape([pencil.mass @ z for z in null], null.shape)
        self._solvers: list[LinearSolver] = []
        self._reported = np.zeros(2, dtype=int)

    def __call__(self, load: Array) -> Array:
        """G times a load."""
        if not anywhere(self.pencil.layout.comm, load.any()):
            return np.zeros_like(load)
        return self.combined(self.rule.weights, load)

    def combined(self, weights: Array, load: Array) -> Array:
        """Σⱼ weightsⱼ (K + pⱼM)⁻¹ load, without its part in the null space."""
        load = self._in_range(load)
        total = np.zeros_like(load)
        for weight, resolvent in zip(weights, self._resolvents, strict=True):
            total += weight * resolvent(load)
        return self._without_null(total)

    def resolved(self, loads: Array) -> Array:
        """(K + pⱼM)⁻¹ times the row j of `loads`, without its part in the null space."""
        pairs = zip(self._resolvents, loads, strict=True)
        return np.array([self._without_null(solve(self._in_range(load))) for solve, load in pairs])

    def slope(self, load: Array) -> Array:
        """∂G/∂s times a load."""
        simple, double = self._weights_of_slope
        once = self.resolved(np.broadcast_to(load, (len(simple), len(load))))
        return simple @ once + double @ self.resolved(
            np.array([self.pencil.mass @ x for x in once])
        )

    @cached_property
    def _weights_of_slope(self) -> Array:
        s = self.exponent
        return self.rule.fitted(lambda x: x ** (s - 1) * np.log(x), lambda x: x ** (s - 1), 2)

    def _in_range(self, load: Array) -> Array:
        if not len(self.null):
            return load
        return load - reduce(self.pencil.layout.comm, self.null @ load) @ self._weighted_null

    def _without_null(self, x: Array) -> Array:
        if not len(self.null):
            return x
        return x - reduce(self.pencil.layout.comm, self._weighted_null @ x) @ self.null

    def take_counts(self) -> tuple[int, int]:
        """The solves and the factorisations since the last call. Not collective."""
        counts = sum(
            (np.array([s.solves, s.factorisations]) for s in self._solvers), 0 * self._reported
        )
        (solves, factorisations), self._reported = (counts - self._reported).tolist(), counts
        return solves, factorisations

    @cached_property
    def rule(self) -> RationalPower:
        """The rational approximation on the positive part of the spectrum."""
        lowest = self.slowest[0] / _MARGIN
        highest = max(_MARGIN * self._highest(), _LEAST_RATIO * lowest)
        comm = self.pencil.layout.comm
        return comm.bcast(RationalPower.of(self.exponent, lowest, highest))

    @cached_property
    def _resolvents(self) -> list[Callable[[Array], Array]]:
        layout = self.pencil.layout
        latest = _with_factors[self.pencil.mass.comm.py2f()]
        latest.append(weakref.ref(self))
        if len(latest) > _MOST_WITH_FACTORS and (oldest := latest.popleft()()):
            oldest._drop_factors()
        fit = layout.size <= _MOST_FACTORISED[layout.dim] * layout.comm.size**0.5
        expected = _EXPECTED_SOLVES if fit else 1
        return [self._resolvent(pole, ACCURACY, expected) for pole in self.rule.poles.tolist()]

    def _drop_factors(self) -> None:
        """Leave the factors to PETSc's garbage. Not collective: other ranks may have lost it."""
        vars(self).pop("_resolvents", None)
        for solver in self._solvers:
            solver.ksp = None

    def _resolvent(self, shift: float, rtol: float, expected: float) -> Callable[[Array], Array]:
        solver = LinearSolver(self.pencil.layout, {}, rtol, expected, own=True)
        self._solvers.append(solver)
        matrix = self.pencil.stiffness.shifted(shift, self.pencil.mass)
        return lambda load: solver.solve(matrix, load)

    @cached_property
    def slowest(self) -> tuple[float, Array]:
        """About the lowest positive eigenvalue, and its eigenvector."""
        pencil = self.pencil
        solve = self._resolvent(pencil.least_shift, _ROUGH_RTOL, _STEPS)
        try:
            start = solve(pencil.mass @ self._without_null(self._noise()))
            values, vectors = self._ritz_pairs(start, lambda x: solve(pencil.mass @ x))
        finally:
            self._solvers[-1].release()
        terms = reduce(pencil.layout.comm, vectors**2 @ np.abs(pencil.stiffness.diagonal))
        for number in np.flatnonzero(values > ZERO_ENERGY * terms):
            return float(values[number]), vectors[number]
        return pencil.top, self._noise()

    def _highest(self) -> float:
        """About the highest eigenvalue."""
        pencil = self.pencil
        solver = LinearSolver(pencil.layout, MASS_OPTIONS, _ROUGH_RTOL, _STEPS, own=True)
        try:
            values, _ = self._ritz_pairs(
                self._noise(), lambda x: solver.solve(pencil.mass, pencil.stiffness @ x)
            )
        finally:
            solver.release()
        return float(values.max(initial=pencil.highest))

    def _noise(self) -> Array:
        """A random vector that has about as much of every eigenvector."""
        mass = self.pencil.mass
        return np.random.default_rng(mass.comm.rank).standard_normal(mass.rows) / mass.diagonal**0.5

    def _ritz_pairs(self, start: Array, step: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The rising Ritz values of the pencil in a Krylov space, and a row for each vector."""
        pencil = self.pencil
        basis, w = np.empty((0, pencil.mass.rows)), start
        while len(basis) < _STEPS and (
            norm := orthogonalise(pencil.mass, w, [self.null, basis])[1]
        ):
            basis = np.vstack([basis, w / norm])
            w = step(basis[-1])
        energies = reduce(pencil.layout.comm, basis @ pencil.stiffness.products(basis).T)
        values, mixtures = pencil.layout.comm.bcast(np.linalg.eigh(energies))
        return values, mixtures.T @ basis

"""Solving with the Jacobian of a step or with its transpose, for tangents and adjoints."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfrac.algebra.chord import ChordIteration
from dolfrac.algebra.matrix import random_rows
from dolfrac.algebra.options import Options
from dolfrac.algebra.reuse import ReusingSolver
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.stepping.convergence import ROUNDING_SAFETY
from dolfrac.methods.stepping.norms import FieldNorms, root_mean_square
from dolfrac.methods.stepping.preconditioners import SharedFactors, StageFactors
from dolfrac.methods.stepping.step import StepJacobian
from dolfrac.parallel import anywhere
from dolfrac.scalar.floats import ROUNDOFF

# A linear step cannot be shortened, so its iteration gets this many sweeps, and mixes this many.
_MOST_SWEEPS, _DEPTH = 120, 20
# One set of factors serves about this many solves.
_EXPECTED_SOLVES = 300


class LinearisedSolver:
    """Solves the linearised steps of one pass to the relative error `rtol`. Collective."""

    def __init__(self, system: System, options: Options, rtol: float) -> None:
        self._system = system
        self._options = options
        self._rtol = rtol
        self._norms = FieldNorms(system)
        self._linear = self._new_solver(_EXPECTED_SOLVES)
        self._factors: SharedFactors | None = None
        self._terms: Any = None
        """What made the matrix of `_factors`."""
        self._diagonal = np.empty(0)

    def _new_solver(self, expected: int) -> ReusingSolver:
        solver = ReusingSolver(self._system.layout, self._options, self._rtol, expected)
        solver.refuses_singular = bool(self._system.storages)
        return solver

    def release(self) -> None:
        """Free the factors."""
        self._linear.release()

    def solve(self, jacobian: StepJacobian, loads: Array, guess: Array | None = None) -> Array:
        """The free values by stage that the Jacobian takes to these loads.

        A `guess` serves where there is one stage.
        """
        if not anywhere(self._system.layout.comm, loads.any()):
            return np.zeros_like(loads)
        with np.errstate(all="ignore"):
            if jacobian.stages == 1:
                return self._linear.solve(self._at_middle(jacobian).matrix, loads[0], guess)[None]
            x = self._with_shared_factors(jacobian, loads)
            return self._with_stage_factors(jacobian, loads) if x is None else x

    def _at_middle(self, jacobian: StepJacobian) -> SharedFactors:
        slopes = jacobian.slopes[jacobian.stages // 2]
        terms = slopes.operator, slopes.terms, (slopes.factors * jacobian.shifts).tolist()
        if self._factors is None or terms != self._terms:
            self._factors = SharedFactors(self._system, self._linear, slopes, jacobian.shifts)
            self._terms = terms
        return self._factors

    def _serve(self, factors: SharedFactors, jacobian: StepJacobian) -> bool:
        """Whether factors suit the shifts of a step, and the slopes at each of its stages."""
        old = factors.matrix.diagonal
        new = np.array([slopes.diagonal(factors.shifts) for slopes in jacobian.slopes])
        ratios = np.append(np.where(new == old, 1.0, new / old), 1.0)
        return self._linear.serves_ratios(ratios) and factors.serve(jacobian)

    def _with_shared_factors(self, jacobian: StepJacobian, loads: Array) -> Array | None:
        factors = self._factors
        if factors is None or not self._serve(factors, jacobian):
            self._linear.renew()
            factors = self._at_middle(jacobian)
            if not self._serve(factors, jacobian):
                return None
        first = factors.solve(loads)
        for balanced in False, True:
            coupling = factors.coupling(jacobian.weights, first[-1], loads[-1], balanced)
            inverse = functools.partial(_coupled, coupling, factors)
            x = self._iterated(jacobian, loads, coupling(first), inverse, factors)
            if x is not None:
                return x
        return None

    def _with_stage_factors(self, jacobian: StepJacobian, loads: Array) -> Array:
        solvers = [self._new_solver(jacobian.stages) for _ in loads]
        factors = StageFactors(jacobian, solvers)
        try:
            factors.follow(jacobian, None)
            x = self._iterated(
                jacobian, loads, factors.solve(loads), factors.solve, factors.blocks[-1]
            )
        finally:
            for solver in solvers:
                solver.release()
        if x is None:
            raise ConvergenceError("the linearised equations of a step could not be solved")
        return x

    def _iterated(
        self,
        jacobian: StepJacobian,
        loads: Array,
        first: Array,
        inverse: Callable[[Array], Array],
        factors: SharedFactors,
    ) -> Array | None:
        """The chord method from its `first` iterate, until each field is within its tolerance."""
        norms, free = self._norms, jacobian.free
        anderson = ChordIteration(norms.comm, _DEPTH)
        x = anderson.correct(0 * first, first)
        noise: Array | float = norms.floor
        for sweep in range(_MOST_SWEEPS):
            correction = inverse(loads - jacobian @ x[:, :free])
            x = anderson.correct(x, correction)
            if sweep == 2 * jacobian.stages:
                inner, outer = np.sign(random_rows(norms.comm.rank, free))
                terms = np.abs(factors.matrix @ (inner * np.abs(x[:, :free]).max(axis=0)))
                [sample] = norms(factors.solve(ROUNDOFF * outer * terms[None]))
                noise += ROUNDING_SAFETY * sample
            allowed = self._rtol * root_mean_square(norms(x)) + noise
            if (norms(correction) <= allowed).all():
                return np.array(x[:, :free])
            x = x + anderson.acceleration(norms.weights(allowed))
        return None


def _coupled(coupling: Callable[[Array], Array], factors: SharedFactors, loads: Array) -> Array:
    return coupling(factors.solve(loads))

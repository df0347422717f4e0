"""Reduced models of a linear system, valid at every z, from whichever Krylov method is faster."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import numpy as np

from dolfrac.algebra.matrix import Matrix
from dolfrac.algebra.orthogonal import orthogonalise
from dolfrac.algebra.system import Forcing, System
from dolfrac.checks import Array
from dolfrac.methods.stepfree.expansion import Expansion, InitialValueProblem
from dolfrac.methods.stepfree.galerkin.direct import DirectExpansion
from dolfrac.methods.stepfree.galerkin.poles import ContourShape
from dolfrac.methods.stepfree.galerkin.projected_system import ProjectedSystem
from dolfrac.methods.stepfree.galerkin.rational_krylov import (
    GalerkinExpansion,
    ReducedModel,
    SharedChecks,
    is_stable,
)
from dolfrac.methods.stepfree.galerkin.transform import LaplaceSystem
from dolfrac.methods.stepfree.lanczos.all_modes import AllModesExpansion
from dolfrac.methods.stepfree.lanczos.shift_invert import LanczosExpansion, lanczos_applies
from dolfrac.parallel import reduce
from dolfrac.scalar.kernels import Kernel
from dolfrac.scalar.signals import Signal


class Reduction(Protocol):
    """A basis, and the projections on it. All calls are collective."""

    @property
    def vectors(self) -> Array:
        """The basis so far."""

    def first_vector(self, last: float) -> int:
        """Where among `vectors` the coordinates of a window begin."""

    def reduced(self, last: float, times: Array) -> ReducedModel | None:
        """The projected system for times of one window, or None if the solution is zero."""


def is_stable_subdiffusion(system: System, last: float) -> bool:
    """Whether a system is symmetric subdiffusion without growth up to a time. Collective.

    No pole then stands in a contour's way.
    """
    return (
        lanczos_applies(system)
        and system.symmetric
        and is_stable(system, LaplaceSystem(system, []), 1 / last)
    )


class ModelReducer:
    """Reduces a solution, and problems of the same system, for some positive times. Collective."""

    def __init__(self, solved: Expansion, times: Array, last: float) -> None:
        self._solved = solved
        self._times = times
        self._checks = SharedChecks(regular=True)
        self._by_lanczos = is_stable_subdiffusion(solved.ivp.system, last)
        has_modes = isinstance(solved, AllModesExpansion) and solved.has_accurate_modes(times)
        self._by_modes = self._by_lanczos and has_modes

    def of_solution(self) -> Reduction:
        """The reduction of the solution itself."""
        solved = self._solved
        if isinstance(solved, GalerkinExpansion) and not isinstance(solved, DirectExpansion):
            return solved
        if self._by_lanczos:
            return self._projected(
                LaplaceSystem(solved.ivp.system, solved.ivp.forcings), lambda: solved
            )
        return GalerkinExpansion(solved.ivp, checks=self._checks)

    def of_load(self, ivp: InitialValueProblem, load: Array) -> Reduction:
        """A reduction whose first signal has the solution T(z)⁻¹ load, for the system of `ivp`.

        Its basis resolves the response to `load` as an initial value, which cancels more than any
        other, together with the responses to the forcings of `ivp`.
        """
        relaxation = Forcing(_Relaxation(ivp.system.kernels[0]), load)
        if not self._by_lanczos:
            forcings = [relaxation, *ivp.forcings]
            return GalerkinExpansion(ivp._replace(forcings=forcings), checks=self._checks)
        system = dataclasses.replace(ivp.system, initial_load=load)
        relaxing = ivp._replace(system=system, times=self._times)
        return self._projected(
            LaplaceSystem(system, [relaxation]), lambda: LanczosExpansion(relaxing)
        )

    def _projected(self, transform: LaplaceSystem, expand: Callable[[], Expansion]) -> Reduction:
        """Project `transform` on a basis from the modes, or else on the basis of `expand()`."""
        solved = self._solved
        if self._by_modes:
            assert isinstance(solved, AllModesExpansion)
            blocks = [solved.resolvent_basis(transform.loads, self._times.max())]
        else:
            blocks = expand().spanning(self._times)
        return _Projection(transform, solved.ivp.system.mass.free, blocks)


class _Relaxation(Signal):
    """The signal P(z)/z."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel

    def transform(self, z: Array, times: Array) -> Array:
        return super().transform(z, times) * self._kernel.symbol(z)


class _Projection:
    """The projection of a stable symmetric system on some `blocks` of M-orthonormal rows.

    No pole stands in a contour's way.
    """

    def __init__(self, transform: LaplaceSystem, mass: Matrix, blocks: list[Array]) -> None:
        first, *others = blocks or [np.empty((0, mass.rows))]
        self.vectors: Array = first
        for w in (vector.copy() for block in others for vector in block):
            if norm := orthogonalise(mass, w, [self.vectors])[1]:
                self.vectors = np.vstack([self.vectors, w / norm])
        self._reduced = None
        if len(self.vectors) and len(transform.loads):
            vectors = self.vectors
            none = np.empty(0)
            images = (A.products(vectors) for A in transform.matrices)
            projected = ProjectedSystem(
                transform=transform,
                fields=np.ones((1, len(vectors)), dtype=bool),
                matrices=reduce(mass.comm, [vectors @ image.T for image in images]),
                loads=reduce(mass.comm, transform.loads @ vectors.T),
                matrix_errors=none,
                load_errors=none,
                sketches=none,
                load_sketches=none,
                block_sketches=none,
            )
            self._reduced = ReducedModel(projected, ContourShape())

    def first_vector(self, last: float) -> int:
        return 0

    def reduced(self, last: float, times: Array) -> ReducedModel | None:
        return self._reduced

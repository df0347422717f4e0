"""The Laplace transform of a linear system: Σ cⱼ(z) Aⱼ û = Σ ĝ(z) e(z) b.

A₀ is K, with c₀ = 1, and the other cⱼ are the symbols Pⱼ. Each load b has one of a few signals g,
and a factor e that is 1, Pⱼ or Pⱼ/z.
"""

from typing import NamedTuple

import numpy as np

from dolfrac.algebra.complex_shift import real_equivalent
from dolfrac.algebra.matrix import Matrix
from dolfrac.algebra.system import Forcing, System
from dolfrac.checks import Array
from dolfrac.parallel import anywhere
from dolfrac.scalar.kernels import InitialData


class _Load(NamedTuple):
    vector: Array
    signal: int
    coefficient: int = 0
    """The index j of the load's factor cⱼ."""
    over_z: bool = False


class LaplaceSystem:
    """The Laplace transform Σ cⱼ(z) Aⱼ û = Σ ĝ(z) e(z) b of a linear system.

    Building it and `matrix` are collective. The first forcing must have the constant signal.
    """

    def __init__(self, system: System, forcings: list[Forcing]) -> None:
        assert system.stiffness is not None
        self.kernels = system.kernels
        self.frequencies = system.frequencies
        self.highest = system.highest
        self.matrices = [blocks.free for blocks in (system.stiffness, *system.matrices)]
        self.symmetric = system.symmetric
        others = system.proportions
        self.proportions = None if others is None else np.vstack([(0.0, 1.0), others])
        """For each Aⱼ the (a, b) with Aⱼ = aM + bK, if there are such and K is symmetric."""
        loads = [_Load(forcing.load, i) for i, forcing in enumerate(forcings)]
        for j, (kernel, A) in enumerate(zip(system.kernels, system.matrices, strict=True), 1):
            for i, forcing in enumerate(forcings):
                if forcing.boundary is not None:
                    start = system.initial * (i == 0 and kernel.start != InitialData.NOTHING)
                    start[A.free.rows :] -= forcing.boundary
                    loads.append(_Load(A @ start, i, j))
            if kernel.start == InitialData.VELOCITY and system.velocity is not None:
                loads.append(_Load(A @ system.velocity, 0, j, over_z=True))
        if gauge := system.layout.gauge:
            loads = [load._replace(vector=gauge.balanced(load.vector)) for load in loads]
        self._loads = [load for load in loads if anywhere(system.layout.comm, load.vector.any())]
        self.loads = np.array([load.vector for load in self._loads])
        used = sorted({load.signal for load in self._loads})
        self.signals = [forcings[i].signal for i in used]
        self._incidence = np.equal.outer(used, [load.signal for load in self._loads])

    def coefficients(self, z: Array) -> Array:
        """The coefficients cⱼ(z) of the matrices Aⱼ, along a new last axis."""
        with np.errstate(all="ignore"):
            return np.stack([np.ones_like(z), *(P.symbol(z) for P in self.kernels)], axis=-1)

    def coefficient_errors(self, z: Array) -> Array:
        """A sample of the rounding errors of the coefficients cⱼ(z)."""
        return np.stack([np.zeros_like(z), *(P.rounding(z) for P in self.kernels)], axis=-1)

    def factors(self, z: Array, coefficients: Array) -> Array:
        """The factors e(z) of the loads, with two new last axes for the signals and the loads."""
        columns = [coefficients[..., b.coefficient] / (z if b.over_z else 1) for b in self._loads]
        return np.stack(columns, axis=-1)[..., None, :] * self._incidence

    def matrix(self, z: float) -> Matrix:
        """T(z) = Σ cⱼ(z) Aⱼ for a real z."""
        return self.matrices[0].plus(self._terms(z))

    def complex_matrix(self, z: complex) -> Matrix:
        """The real equivalent of T(z)."""
        return real_equivalent(*self.combination(self.coefficients(np.array(z))))

    def combination(self, coefficients: Array) -> tuple[Matrix, Matrix]:
        """The real and the imaginary part of Σ cⱼ Aⱼ."""
        zero = self.matrices[0].scaled(0.0)
        real, imaginary = (
            zero.plus(list(zip(part.tolist(), self.matrices, strict=True)))
            for part in (coefficients.real, coefficients.imag)
        )
        return real, imaginary

    def derivatives(self, z: float) -> Matrix:
        """T(z) - K."""
        return self.matrices[0].scaled(0.0).plus(self._terms(z))

    def _terms(self, z: float) -> list[tuple[float, Matrix]]:
        factors = self.coefficients(np.array(z)).real.tolist()
        if not np.isfinite(factors).all():
            raise ValueError(f"the symbol of a derivative is not finite at z = {z:.3g}")
        return list(zip(factors[1:], self.matrices[1:], strict=True))

"""Temporal factors by their transforms, and the solution as a sum of factors times states."""

from typing import NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.stepfree.expansion import InitialValueProblem
from dolfrac.parallel import anywhere
from dolfrac.scalar.kernels import InitialData, Kernel
from dolfrac.scalar.signals import Signal

STEADY = Signal()


class TemporalFactor(NamedTuple):
    """A function of time by its transform ĝ(z) · P(z) · log z / z. Each factor is optional."""

    signal: Signal | None
    """The signal g. None stands for the solution's coordinates in its basis, a column each."""
    kernel: Kernel | None = None
    logarithmic: bool = False
    over_z: bool = False

    def factor(self, z: Array) -> Array:
        """The transform without ĝ: P(z) · log z / z, as far as these factors are present."""
        symbol = np.ones_like(z) if self.kernel is None else self.kernel.symbol(z)
        # zᵅ log z vanishes at the frequency 0.
        logarithm = np.log(np.where(z == 0, 1, z)) if self.logarithmic else 1
        return symbol * logarithm / (z if self.over_z else 1)


class SeparatedTerm(NamedTuple):
    """A temporal factor times a state, or the coordinates times the basis if there is no state."""

    temporal: TemporalFactor
    state: Array | None

    def states(self, basis: Array, length: int) -> Array:
        """A state of this length for each column of the temporal factor, as rows."""
        if self.state is not None:
            return self.state[None]
        return np.pad(basis, [(0, 0), (0, length - basis.shape[1])])


def separated_terms(
    ivp: InitialValueProblem, kernel: Kernel | None, logarithmic: bool = False
) -> list[SeparatedTerm]:
    """The separated terms of P(∂ₜ)u with its initial data, or of u if no kernel. Collective."""
    system = ivp.system
    of_solution = TemporalFactor(None, kernel, logarithmic)
    terms = [
        SeparatedTerm(
            of_solution._replace(signal=forcing.signal),
            np.pad(forcing.boundary, (system.mass.free.rows, 0)),
        )
        for forcing in ivp.forcings
        if forcing.boundary is not None
    ]
    start = InitialData.NOTHING if kernel is None else kernel.start
    if start >= InitialData.VALUE:
        terms.append(SeparatedTerm(of_solution._replace(signal=STEADY), -system.initial))
    if start == InitialData.VELOCITY and system.velocity is not None:
        ramp = of_solution._replace(signal=STEADY, over_z=True)
        terms.append(SeparatedTerm(ramp, -system.velocity))
    nonzero = [term for term in terms if anywhere(system.layout.comm, np.any(term.state))]
    return [SeparatedTerm(of_solution, None), *nonzero]

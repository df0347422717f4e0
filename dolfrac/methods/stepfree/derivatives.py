"""The time derivatives of a solution without steps, by inverting their transforms in its basis."""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.stepfree.adjoint.responses import temporal_values
from dolfrac.methods.stepfree.adjoint.temporal_factors import separated_terms
from dolfrac.methods.stepfree.expansion import Expansion
from dolfrac.methods.stepfree.galerkin.direct import general_expansion
from dolfrac.methods.stepfree.galerkin.rational_krylov import GalerkinExpansion
from dolfrac.parallel import reduce

_galerkin_twins: WeakKeyDictionary[Expansion, GalerkinExpansion] = WeakKeyDictionary()


def derivatives_of(expansion: Expansion, times: Array, rows: list[Array]) -> Array:
    """Σⱼ rowⱼ · Pⱼ(∂ₜ)u at some times. One row serves all kernels on one matrix. Collective."""
    if times.min() == 0:
        raise ValueError("an Outflow of this equation needs times after 0")
    system = expansion.ivp.system
    total = 0 * times
    for number, temporal, states in _separated(expansion, times):
        row = rows[number if len(rows) == len(system.kernels) else 0]
        total = total + temporal @ reduce(system.layout.comm, states @ row[: states.shape[1]])
    return total


def rates_of(expansion: Expansion, times: Array) -> Iterator[Array]:
    """For each of some positive times, Pⱼ(∂ₜ)u with a row for each kernel. Collective."""
    system = expansion.ivp.system
    terms = _separated(expansion, times)
    for index in range(len(times)):
        rates = np.zeros((len(system.kernels), system.mass.size))
        for number, temporal, states in terms:
            rates[number, : states.shape[1]] += temporal[index] @ states
        yield rates


def _separated(expansion: Expansion, times: Array) -> list[tuple[int, Array, Array]]:
    """The terms of all Pⱼ(∂ₜ)u: j, a row of factors for each time, and the states that they weigh.

    A state without Dirichlet entries has zeros there.
    """
    ivp = expansion.ivp
    if not isinstance(expansion, GalerkinExpansion):
        # The Lanczos method has no transforms to invert.
        if expansion not in _galerkin_twins:
            _galerkin_twins[expansion] = general_expansion(ivp)
        expansion = _galerkin_twins[expansion]
    kernels = enumerate(ivp.system.kernels)
    terms = [(j, piece) for j, kernel in kernels for piece in separated_terms(ivp, kernel)]
    temporals = temporal_values(expansion, times, [piece.temporal for _, piece in terms])
    basis = expansion.vectors
    return [
        (j, temporal, basis if piece.state is None else piece.state[None])
        for (j, piece), temporal in zip(terms, temporals, strict=True)
    ]

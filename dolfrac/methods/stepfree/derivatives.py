"""The time derivatives of a solution without steps, by inverting their transforms in its basis."""

from weakref import WeakKeyDictionary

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
    ivp = expansion.ivp
    if not isinstance(expansion, GalerkinExpansion):
        # The Lanczos method has no transforms to invert.
        if expansion not in _galerkin_twins:
            _galerkin_twins[expansion] = general_expansion(ivp)
        expansion = _galerkin_twins[expansion]
    kernels = ivp.system.kernels
    pairs = zip(
        kernels, rows if len(rows) == len(kernels) else rows[:1] * len(kernels), strict=True
    )
    terms = [(piece, row) for kernel, row in pairs for piece in separated_terms(ivp, kernel)]
    temporals = temporal_values(expansion, times, [piece.temporal for piece, _ in terms])
    total = 0 * times
    for temporal, (piece, row) in zip(temporals, terms, strict=True):
        products = [row @ x for x in piece.states(expansion.vectors, len(row))]
        total = total + temporal @ reduce(ivp.system.layout.comm, products)
    return total

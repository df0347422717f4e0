"""The mass matrix, which defines norms and projections, and how the derivatives relate to it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfrac.algebra.matrix import SplitMatrix
from dolfrac.model.equation.derivatives import Derivative
from dolfrac.model.equation.operators import MatrixAssembler
from dolfrac.model.symbolic.cached import Cached, inputs_of
from dolfrac.model.symbolic.forms import default_degree, mass_degree
from dolfrac.model.symbolic.separation import ONE
from dolfrac.parallel import anywhere, largest, reduce

# Two assemblies of one form, up to a factor, differ by no more than this fraction of a row.
_SAME_MATRIX = 1e-14


class Mass(NamedTuple):
    """A mass matrix, consistent or lumped."""

    density: Any
    kind: str
    matrix: Cached[SplitMatrix]


class MassSelector:
    """Chooses the density of the mass matrix. All calls are collective.

    If every derivative acts on a multiple of ρ · inner(u, v) with one ρ > 0, and no order varies
    in space, that is the density. Otherwise it is 1.
    """

    def __init__(self, matrices: MatrixAssembler, derivatives: list[Derivative], kind: str) -> None:
        self._matrices = matrices
        self._derivatives = derivatives
        self._kind = kind
        self._weighted: Mass | None = None
        self._plain: Mass | None = None
        if all(derivative.density is not None for derivative in derivatives):
            first = derivatives[0]
            density = ONE if first.density == ONE else first.density
            own = not first.order.varies and self._has_usual_rule(first.form, density)
            self._weighted = Mass(
                density, kind, first.matrix if own else self.matrix(density, kind)
            )

    def _has_usual_rule(self, form: ufl.Form, density: Any) -> bool:
        """Whether a projection would integrate its data as the form does."""
        if len(form.integrals()) > 1:
            return False
        metadata = form.integrals()[0].metadata()
        if density is ONE and not metadata:
            return True
        rule = {"quadrature_degree": mass_degree(self._matrices.unknowns.V, density)}
        return (metadata or {"quadrature_degree": default_degree(form)}) == rule

    def matrix(self, density: Any, kind: str) -> Cached[SplitMatrix]:
        """The consistent or the lumped mass matrix with a density."""
        unknowns = self._matrices.unknowns
        form = mass_form(unknowns.V, density)
        assemble = self._matrices.assembler("storage", form, kind)
        return Cached(unknowns.comm, inputs_of(form), assemble)

    @property
    def positive(self) -> bool:
        """Whether all derivatives act on mass matrices, of which the first is positive now."""
        return self._weighted is not None and is_positive(self._weighted.matrix())

    def current(self) -> Mass:
        """The mass matrix for the present coefficients."""
        # Where the order varies, ρ has no one unit, and is no fit weight.
        if not self.positive or not all(derivative.uniform for derivative in self._derivatives):
            return self._unweighted()
        if len(self._derivatives) > 1:
            matrices = [derivative.matrix() for derivative in self._derivatives]
            if mass_multiples(matrices, matrices[0]) is None:
                return self._unweighted()
        assert self._weighted is not None
        return self._weighted

    def _unweighted(self) -> Mass:
        """The mass matrix with density 1. It is lumped only where that is possible."""
        if self._plain is None:
            kind = self._kind if self._matrices.can_lump_all else "consistent"
            self._plain = Mass(ONE, kind, self.matrix(ONE, kind))
        return self._plain


def mass_form(V: fem.FunctionSpace, density: Any) -> ufl.Form:
    """The form of a mass matrix."""
    dx = ufl.dx if density is ONE else ufl.dx(degree=mass_degree(V, density))
    return density * ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx


def is_positive(matrix: SplitMatrix) -> bool:
    """Whether every diagonal entry of a matrix is positive, on the free unknowns. Collective."""
    return not anywhere(matrix.free.comm, (matrix.free.diagonal <= 0).any())


def mass_multiples(matrices: Sequence[SplitMatrix], mass: SplitMatrix) -> tuple[float, ...] | None:
    """The factor c > 0 with A = c M for each matrix A, or None if one has none. Collective."""
    if all(matrix is mass for matrix in matrices):
        return (1.0,) * len(matrices)
    comm, diagonal = mass.free.comm, mass.free.diagonal
    x = np.random.default_rng(comm.rank).uniform(-1, 1, mass.size)
    product = mass @ x
    factors = []
    for matrix in matrices:
        ratios = matrix.free.diagonal / diagonal
        total, count = reduce(comm, [ratios.sum(), len(ratios)])
        factor = float(total / count)
        misfit = largest(comm, (matrix @ x - factor * product) / diagonal)
        if not misfit < _SAME_MATRIX * factor:
            return None
        factors.append(factor)
    return tuple(factors)

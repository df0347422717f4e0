"""Choosing the next basis vector, greedily, from the residuals along the contour.

At each node z the projected solution leaves the residual r(z) = b(z) - T(z) Vᵀy(z). Each is
weighted by what its node adds to the solution in time. The next vector is T(σ)⁻¹ applied to their
leading singular combination, which is found from random sketches of the residuals. Nothing here is
collective.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.methods.stepfree.expansion import UNDERFLOW
from dolfrac.methods.stepfree.galerkin.inversion import ContourQuadrature
from dolfrac.methods.stepfree.galerkin.projected_system import ProjectedSystem
from dolfrac.scalar.contour import NODES

# A field below this fraction of its largest size counts as absent at that time.
_FAINTEST = 1e-100
# After the first direction, only this many panels with the largest residuals are looked at again.
_FOLLOWED_PANELS = 12
# Residuals vary slowly along a panel, so these of its nodes stand for equal parts of it.
_SAMPLED_NODES = [NODES // 4, 3 * NODES // 4]


class SearchDirection(NamedTuple):
    """A real combination of residuals, as the arguments of `Subspace.residual`."""

    of_loads: Array
    of_matrices: Array
    rate: float
    """The |z| around which the combined residuals lie."""
    residual: float
    """The weighted norm of the residuals, which falls about as the error does."""


class ResidualSearch:
    """The directions in which a basis grows between two estimates of its error.

    `norms` has, by time and field, the sizes against which errors count.
    """

    def __init__(
        self, quadrature: ContourQuadrature, times: Array, norms: Array, rtol: float
    ) -> None:
        self._quadrature = quadrature
        self._times = times
        self._norms = norms
        largest = norms.max(axis=0)
        self._field_sizes = largest * (largest > 2 * UNDERFLOW / rtol)
        self._panels = np.arange(len(quadrature.panels))

    def relative(self, field_norms: Array) -> Array:
        """Norms of fields over the sizes of those fields. An absent field gives 0."""
        return field_norms / np.where(self._field_sizes > 0, self._field_sizes, np.inf)

    @cached_property
    def _importance(self) -> Array:
        """By panel, node and signal, the largest weight relative to the solution at its time."""
        relative = self.relative(self._norms)
        smallest_field = np.where(relative > _FAINTEST, relative, 1.0).min(axis=1)
        weights = np.abs(self._quadrature.weights(self._times).values)
        by_node = (weights / smallest_field[:, None, None, None]).max(axis=0)
        return by_node.reshape(len(by_node), len(_SAMPLED_NODES), -1, by_node.shape[2]).sum(axis=2)

    def next_direction(self, projected: ProjectedSystem, shift: float) -> SearchDirection:
        """The leading combination of the residuals. The search then narrows to their panels."""
        quadrature = self._quadrature
        panels = [quadrature.panels[i] for i in self._panels]
        z = quadrature.contour.rule(panels)[0][:, _SAMPLED_NODES].ravel()
        y = finite_solutions(projected, z)
        importance = self._importance[self._panels].reshape(y.shape[:2])
        direction, squares = leading_residual(projected, z, y, importance, self._field_sizes, shift)
        by_panel = squares.reshape(len(panels), -1).sum(axis=1)
        self._panels = self._panels[np.argsort(-by_panel)[:_FOLLOWED_PANELS]]
        return direction


def finite_solutions(projected: ProjectedSystem, z: Array) -> Array:
    """y(z) by node and signal, with zeros where the projected system is singular."""
    return np.nan_to_num(projected.solve(z, with_errors=False).y, posinf=0.0, neginf=0.0)


def leading_residual(
    projected: ProjectedSystem,
    z: Array,
    y: Array,
    importance: Array,
    field_sizes: Array,
    shift: complex,
) -> tuple[SearchDirection, Array]:
    """The leading combination of the residuals at some nodes, and their weighted squares.

    `y` has the solutions there, and `importance` their weights, by node and signal.
    """
    loads, residuals = projected.residuals(z, y)

    # The residual of each field counts beside the terms of its own equation.
    term_sizes = projected.block_sizes(np.append(z, shift)) @ field_sizes
    term_sizes += (importance[..., None] * np.abs(loads).max(axis=-1)).max(axis=(0, 1))
    term_sizes = np.where(term_sizes > 0, term_sizes, np.inf)
    at_nodes, at_shift = term_sizes[:-1], term_sizes[-1]
    # Where T(z) is larger than T(shift), a residual stands for a smaller error.
    importance = importance / np.nanmax(at_nodes / at_shift, axis=1, initial=1.0)[:, None]
    rows = importance[..., None, None] * residuals / at_shift[:, None]
    rows = rows.reshape(importance.size, -1)
    mixture = _leading_combination(rows).reshape(importance.shape)
    squares = (np.abs(rows) ** 2).reshape(len(z), -1).sum(axis=1)

    by_node = (np.abs(mixture) ** 2).sum(axis=1)
    mixture = mixture * importance
    coefficients = projected.transform.coefficients(z)
    factors = projected.transform.factors(z, coefficients)
    with np.errstate(divide="ignore"):
        rate = np.exp(by_node @ np.log(np.abs(z))) if by_node.any() else abs(shift)
    direction = SearchDirection(
        of_loads=np.einsum("ks,ksl->l", mixture, factors).real,
        of_matrices=np.einsum("ks,kj,ksm->jm", mixture, coefficients, y, optimize=True).real,
        rate=float(rate),
        residual=float(np.sqrt(squares.sum())),
    )
    return direction, squares


def _leading_combination(rows: Array) -> Array:
    """The complex unit vector c for which Re(c @ rows) is longest."""
    real_rows = np.vstack([rows.real, rows.imag])
    left = real_rows @ np.linalg.eigh(real_rows.T @ real_rows)[1][:, -1]
    real, imaginary = np.split(left / (np.linalg.norm(left) or 1.0), 2)
    return real - 1j * imaginary

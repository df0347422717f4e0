"""The rigid motions, on which an assembled K can be nothing but rounding.

On a fine mesh, the entries that a weak reaction adds to K are lost in the rounding of the diffusion
terms. Late times depend on just those. The form applied to a constant has no such loss, because
UFL takes its gradient for zero before anything is rounded.
"""

from typing import NamedTuple

import numpy as np

from dolfrac.algebra.matrix import AccurateProduct
from dolfrac.algebra.orthogonal import orthonormal
from dolfrac.algebra.system import Pencil, RigidAction
from dolfrac.checks import Array
from dolfrac.parallel import anywhere, largest, reduce

# A product below this fraction of the diagonal may be rounding alone.
_ROUNDING = 3e-14
# K is corrected where it has kept fewer than about six digits of what moves a constant.
_LOST = 1e-10


class RigidMotions(NamedTuple):
    """What the form knows better than K. The vectors are M-orthonormal rows."""

    null: Array
    """The motions that the operator and its adjoint annihilate."""
    exact: Array
    """`null`, and the constants on which K + diag(`diagonal_correction`) is free of rounding."""
    diagonal_correction: Array | None
    """What the form gives for the `exact` constants, less what K gives."""

    def without(self, pencil: Pencil, x: Array) -> Array:
        """The part of x on which rounding in K still acts. Collective."""
        if not len(self.exact):
            return x
        return x - reduce(pencil.layout.comm, self.exact @ (pencil.mass @ x)) @ self.exact


def rigid_motions(pencil: Pencil, action: RigidAction, slowest: float) -> RigidMotions:
    """The motions that matter for rates of decay down to `slowest`. Collective."""
    comm = pencil.layout.comm
    stiffness = pencil.stiffness
    motions = action.motions()
    if not len(motions):
        return RigidMotions(null=motions, exact=motions, diagonal_correction=None)

    # What the matrix says of each motion.
    diagonal = np.abs(stiffness.diagonal) + np.finfo(float).tiny
    null = np.zeros(len(motions), dtype=bool)
    constant = np.zeros(len(motions), dtype=bool)
    lost_in_rounding = np.zeros(len(motions), dtype=bool)
    for i, z in enumerate(motions):
        right = stiffness @ z
        left = stiffness.transposed_product(z)
        sizes = [largest(comm, product / diagonal) for product in (right, left)]
        null[i] = max(sizes) <= _ROUNDING * largest(comm, z)
        energy, mass, term_sizes = reduce(comm, [z @ right, z @ (pencil.mass @ z), z**2 @ diagonal])
        constant[i] = not anywhere(comm, ((z != 0) & (z != 1)).any())
        lost_in_rounding[i] = constant[i] and abs(energy) + slowest * mass < _LOST * term_sizes

    # What the form says of them.
    correction = None
    if null.any() or lost_in_rounding.any():
        rights = action.products(transposed=False)
        lefts = rights if stiffness.symmetric else action.products(transposed=True)
        for i, (z, right, left) in enumerate(zip(motions, rights, lefts, strict=True)):
            has_row_sums = anywhere(comm, right.any())
            has_column_sums = anywhere(comm, left.any())
            if constant[i]:
                # The form tells a weak reaction from none.
                null[i] &= not (has_row_sums or has_column_sums)
            else:
                # For a rotation it leaves rounding too, but a reaction moves the constants as well.
                null[i] &= null[constant].all()
            if lost_in_rounding[i] and not null[i]:
                # In a conservation law the column sums are the ones that vanish.
                by_columns = has_row_sums and not has_column_sums
                matrix = stiffness.transposed() if by_columns else stiffness
                change = z * ((left if by_columns else right) - AccurateProduct(matrix)(z))
                correction = change if correction is None else correction + change
    exact = orthonormal(pencil.mass, [*motions[null], *motions[lost_in_rounding & ~null]])
    return RigidMotions(orthonormal(pencil.mass, motions[null]), exact, correction)

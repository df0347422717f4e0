"""Growth that the data barely excite, and that their own basis would not show in time."""

from collections.abc import Iterator

import numpy as np

from dolfrac.algebra.definite import is_positive_definite
from dolfrac.algebra.linear import LinearSolver
from dolfrac.algebra.matrix import Matrix
from dolfrac.algebra.orthogonal import orthogonalise
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.methods.stepfree.galerkin.transform import Transform
from dolfrac.parallel import anywhere, largest
from dolfrac.scalar.floats import power_of_two

# The derivatives are inspected at the slowest rate, and at this many times that.
_FASTER = 100.0
# A Krylov space from a random start shows the growing modes in this many steps.
_STEPS = 24


def is_stable(system: System, transform: Transform, rate: float) -> bool:
    """Whether it is plain that nothing grows faster than e^{rate · t}. Collective.

    That holds if the derivatives act on symmetric matrices with no negative diagonal, and the
    symmetric part of T(rate) is definite. Above order 1, K must be symmetric too.
    """
    stiffness, comm = transform.matrices[0], system.layout.comm
    if transform.highest > 2 or (transform.highest > 1 and not stiffness.symmetric):
        return False
    if system.multiples is None:
        for z in (rate, _FASTER * rate):
            derivatives = transform.derivatives(z)
            if not derivatives.symmetric or anywhere(comm, (derivatives.diagonal < 0).any()):
                return False
    if system.semidefinite:
        return True
    lift = np.zeros(stiffness.rows)
    return is_positive_definite(system.layout, transform.matrix(rate).symmetric_part(lift))


def random_vectors(
    system: System, matrix: Matrix, derivatives: Matrix, solver: LinearSolver
) -> Iterator[Array]:
    """A basis of a Krylov space of `matrix`⁻¹ `derivatives` with a random start. Collective."""
    comm, mass = system.layout.comm, system.mass.free
    noise = np.random.default_rng(comm.rank).standard_normal(mass.rows)
    load, rows = np.sqrt(derivatives.row_sizes) * noise, np.empty((0, mass.rows))
    for _ in range(_STEPS):
        w = solver.solve(matrix, load)
        w /= power_of_two(largest(comm, w))
        norm = orthogonalise(mass, w, [rows])[1]
        if not norm:
            return
        rows = np.vstack([rows, w / norm])
        yield rows[-1]
        load = derivatives @ rows[-1]

"""Finding the fields of a mixed space that an equation determines only up to a constant."""

from collections.abc import Callable, Iterator

import numpy as np

from dolfrac.algebra.gauge import Gauge, annihilates
from dolfrac.algebra.matrix import Matrix, SplitMatrix, random_rows
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.parallel import largest

# A term can vanish at the start alone. So these fractions of a run are tried too,
_LATER = (1e-6, 0.37, 1.0)
# and a state that differs from the initial one by this fraction of its size, or of 1.
_PERTURBATION = 1e-2


def gauge_of(system: System, constants: dict[int, Array], end: float) -> Gauge | None:
    """The gauge of a system up to a time, if it needs one. Collective.

    `constants` has the free values of 1 for each field that may have no level, by its number.
    """
    layout = system.layout
    matrices = _matrices(system, end)
    while constants and (matrix := next(matrices, None)):
        constants = {n: z for n, z in constants.items() if annihilates(matrix, layout.fields, z)}
    if not constants:
        return None
    rows = np.array(list(constants.values()))
    return Gauge.of(system.mass.free, list(constants), rows, layout.dim)


def _matrices(system: System, end: float) -> Iterator[Matrix]:
    """The matrices that a solve may meet, those that cost nothing first."""
    yield from (A.free for A in system.matrices)
    if system.constant_operator:
        assert system.stiffness is not None
        yield system.stiffness.free
        return
    for fraction in _LATER:
        now = system.at(fraction * end)
        yield from (A.free for A in now.matrices)
        if isinstance(now.operator, SplitMatrix):
            yield now.operator.free
        else:
            yield from _jacobians(system, now.operator.jacobian)


def _jacobians(system: System, jacobian: Callable[[Array], Matrix]) -> Iterator[Matrix]:
    """The Jacobians at the initial state and near it, as far as they are finite."""
    comm, start = system.layout.comm, system.initial
    noise = _PERTURBATION * (largest(comm, start) or 1.0) * random_rows(comm.rank, len(start))[0]
    for state in start, start + noise:
        try:
            yield jacobian(state)
        except ValueError:
            continue

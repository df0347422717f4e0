"""A few lines of SciPy for a linear problem: a fixed contour, and no control of the error."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.linalg import solve_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee

# A hyperbola with this many nodes gives about six digits over this ratio of times.
NODES, RATIO = 32, 100.0
ANGLE, STRIP, SHARE = 0.8, 0.7, 0.75


def matrix(form: ufl.Form) -> sparse.csr_array:
    return sparse.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy())


def vector(form: ufl.Form) -> np.ndarray:
    return fem.assemble_vector(fem.form(form)).array


def hyperbola(last: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights with f(t) = Re Σ w e^{zt} f̂(z), for t from last / RATIO to last."""
    reach = np.arccosh(RATIO / ((1 - SHARE) * np.sin(ANGLE)))
    scale = 2 * np.pi * STRIP * NODES * (1 - SHARE) / (last * reach)
    angles = 1j * (np.arange(NODES) + 0.5) * reach / NODES - ANGLE
    return scale * (1 + np.sin(angles)), scale * np.cos(angles) * reach / NODES / np.pi


def inverted(transform: Callable[[complex], Any], times: np.ndarray) -> np.ndarray:
    """A row for each time, which is zero unless the time is positive."""
    result: Any = 0
    left = times > 1e-12 * times.max()
    while left.any():
        last = times[left].max()
        own = left & (times >= last / RATIO)
        z, weights = hyperbola(last)
        table = own[:, None] * weights * np.exp(np.outer(times * own, z))
        result += (table @ np.array([transform(node) for node in z])).real
        left &= ~own
    return result


def banded_solver(matrices: Sequence[Any]) -> Callable[[Sequence[complex], np.ndarray], np.ndarray]:
    """From coefficients c and a load b to (Σ cⱼAⱼ)⁻¹b."""
    order = reverse_cuthill_mckee(sparse.csr_array(sum(abs(A) for A in matrices)))
    dense = np.array([A.toarray()[np.ix_(order, order)] for A in matrices])
    rows, columns = dense.any(axis=0).nonzero()
    width = np.abs(rows - columns).max()
    bands = np.zeros((2 * width + 1, len(order), len(matrices)))
    bands[width + rows - columns, columns] = dense[:, rows, columns].T
    back = np.argsort(order)
    return lambda c, b: solve_banded((width, width), bands @ np.array(c), b[order] + 0j)[back]

"""Convergence studies: L2 and H1 errors against a known solution, and their observed rates."""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfrac import checks
from dolfrac.checks import Array
from dolfrac.geometry.cells import owned_cells
from dolfrac.geometry.points import padded
from dolfrac.model.symbolic.compiling import compile_expression
from dolfrac.model.symbolic.expressions import as_expression, call, is_python_callable
from dolfrac.model.symbolic.forms import refresh_ghosts
from dolfrac.parallel import collective


def l2_error(u: fem.Function, exact: Any = 0, *, degree: int | None = None) -> float:
    """‖u - exact‖ in L2, on every rank. Collective.

    Args:
        u: A finite element function.
        exact: A number, UFL expression, `Function` on the same mesh, callable of `x`, or
            `BoxSolution`. The default gives the norm of `u`.
        degree: The quadrature degree. The default is 2p + 4, on 64 parts of each cell in 1D. Raise
            it if `exact` has kinks inside cells.
    """
    return _error(u, exact, exact, lambda w: w, degree)


def h1_error(u: fem.Function, exact: Any = 0, *, degree: int | None = None) -> float:
    """The seminorm ‖∇(u - exact)‖ in L2, on every rank. Collective.

    The arguments are those of `l2_error`. A callable needs a method `gradient(x)`, as
    `BoxSolution` has.
    """
    if is_python_callable(exact) and not hasattr(exact, "gradient"):
        raise TypeError("exact has no gradient; pass a UFL expression, or give it a gradient(x)")
    return _error(u, exact, getattr(exact, "gradient", None), ufl.grad, degree)


def _error(
    u: fem.Function, exact: Any, function: Any, operation: Callable[[Any], Any], degree: int | None
) -> float:
    mesh = u.function_space.mesh
    is_callable = is_python_callable(exact)
    part = operation(u if is_callable else u - as_expression(mesh, "exact", exact, u.ufl_shape))
    points, weights = _rule(u, degree)
    # One row for each point: the measure of the cell, the position, and the components.
    columns = [abs(ufl.JacobianDeterminant(mesh)), *ufl.SpatialCoordinate(mesh)]
    columns += [part[index] if index else part for index in np.ndindex(part.ufl_shape)]
    compiled = compile_expression(ufl.as_vector(columns), points, mesh)
    refresh_ghosts(part)
    total = 0.0
    split = 1 + mesh.geometry.dim
    batch = 2**20 // len(weights) + 1
    with collective(mesh.comm):
        for start in range(0, owned_cells(mesh), batch):
            cells = np.arange(start, min(start + batch, owned_cells(mesh)), dtype=np.int32)
            table = compiled.eval(mesh, cells).reshape(-1, len(columns))
            error = table[:, split:]
            if is_callable:
                error = (
                    error - call("exact", function, padded(table[:, 1:split]).T, part.ufl_shape).T
                )
            total += (table[:, 0] * np.tile(weights, len(cells))) @ (error**2).sum(axis=1)
    return float(np.sqrt(mesh.comm.allreduce(total)))


def _rule(u: fem.Function, degree: int | None) -> tuple[Array, Array]:
    mesh = u.function_space.mesh
    degree = 2 * u.ufl_element().embedded_superdegree + 4 if degree is None else degree
    points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    if mesh.topology.dim > 1:
        return points, weights
    # Points are cheap in 1D, and a point source puts a kink inside a cell.
    return ((np.arange(64)[:, None] + points.T) / 64).reshape(-1, 1), np.tile(weights / 64, 64)


class ConvergenceTable:
    """Columns of errors against a mesh size or a step size. Print it to see the rates.

    Args:
        sizes: The size of each run, such as h or 1/steps.
        **errors: A column of positive errors under each name, such as `L2=[...]`.
    """

    def __init__(self, sizes: npt.ArrayLike, **errors: npt.ArrayLike) -> None:
        self.sizes = checks.real_array("sizes", sizes)
        self.errors = {name: checks.real_array(name, column) for name, column in errors.items()}
        for name, column in {"sizes": self.sizes, **self.errors}.items():
            if column.shape != (self.sizes.size,) or (column <= 0).any():
                raise ValueError(f"{name} must be {self.sizes.size} positive numbers, got {column}")
        if not np.diff(self.sizes).all():
            raise ValueError(f"sizes must change from run to run, got {self.sizes}")

    def rates(self, name: str) -> Array:
        """The observed rates log(eᵢ₊₁/eᵢ) / log(hᵢ₊₁/hᵢ) of the column `name`."""
        return np.diff(np.log(self.errors[name])) / np.diff(np.log(self.sizes))

    def __str__(self) -> str:
        columns = [["size", *(f"{size:.3e}" for size in self.sizes)]]
        for name, errors in self.errors.items():
            columns.append([name, *(f"{error:.3e}" for error in errors)])
            columns.append(["rate", "", *(f"{rate:.2f}" for rate in self.rates(name))])
        aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        return "\n".join("  ".join(row).rstrip() for row in zip(*aligned, strict=False))

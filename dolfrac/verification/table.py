"""Errors under refinement, with their observed rates."""

import numpy as np
import numpy.typing as npt

from dolfrac import checks
from dolfrac.checks import Array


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
        """log(eᵢ₊₁/eᵢ) / log(hᵢ₊₁/hᵢ) for the column `name`."""
        return np.diff(np.log(self.errors[name])) / np.diff(np.log(self.sizes))

    def __str__(self) -> str:
        columns = [["size", *(f"{size:.3e}" for size in self.sizes)]]
        for name, errors in self.errors.items():
            columns.append([name, *(f"{error:.3e}" for error in errors)])
            columns.append(["rate", "", *(f"{rate:.2f}" for rate in self.rates(name))])
        aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        return "\n".join("  ".join(row).rstrip() for row in zip(*aligned, strict=False))

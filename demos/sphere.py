"""A Dirac delta on a sphere that cuts the cells of an unfitted mesh, against its exact solution."""

from mpi4py import MPI

import numpy as np
import ring
from scipy.spatial import ConvexHull

import dolfrac
from dolfrac.verification import ConvergenceTable


def sphere(count: int = 8000) -> dolfrac.SurfaceDelta:
    """The convex hull of points on a golden-angle spiral."""
    z, angles = np.linspace(-1, 1, 2 * count + 1)[1::2], np.pi * (3 - 5**0.5) * np.arange(count)
    points = np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z]
    )
    return dolfrac.SurfaceDelta(ring.CENTRE + ring.RADIUS * points, ConvexHull(points).simplices)


def main(folder: str = "results", cells: tuple[int, ...] = (8, 16, 32)) -> ConvergenceTable:
    table, solution = ring.study(3, list(cells), initial=sphere())
    dolfrac.write(solution, f"{folder}/sphere.bp")
    if MPI.COMM_WORLD.rank == 0:
        print(table)
    return table


if __name__ == "__main__":
    main()

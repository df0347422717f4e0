"""The block preconditioner on Taylor-Hood elements in a cube: iterations, time and memory.

The runs on 32³ cells take some minutes each, and 8 GiB.
"""

import sys
from pathlib import Path

import numpy as np
from common import COMM, child, peak_megabytes, serve_child, timed, verdict
from dolfinx import mesh

import dolfrac
from dolfrac.algebra.linear import LinearSolver
from dolfrac.methods.stepfree.galerkin.transform import LaplaceSystem
from dolfrac.model.problem import discretisation_of

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import mixed_3d

SPLIT, FACTORS = {"pc_type": "fieldsplit"}, {"pc_type": "lu"}


def cube(cells: int) -> mesh.Mesh:
    return mesh.create_unit_cube(COMM, cells, cells, cells)


def iterations(problem: dolfrac.Problem, steps: list[float]) -> list[int]:
    """For each length of step, the iterations that ten digits take."""
    system, counts = discretisation_of(problem).assemble(None), []
    for step in steps:
        matrix = LaplaceSystem(system, []).matrix(1 / step)
        solver = LinearSolver(system.layout, SPLIT, 1e-10, 1)
        solver.solve(matrix, matrix @ np.random.default_rng(0).normal(size=matrix.rows))
        counts.append(solver.ksp.iterations)
        solver.release()
    return counts


def measure(task: str, kind: str, cells: int, options: dict[str, str] | None = None) -> list[float]:
    problem = getattr(mixed_3d, kind)(cube(cells), 1e-2 if kind == "biot" else 1)
    if task == "iterations":
        return iterations(problem, [1])
    seconds, _ = timed(lambda: dolfrac.solve(problem, 1, dolfrac.L1(2, 1), petsc_options=options))
    return [seconds, peak_megabytes() / 1024]


def spread(name: str, counts: list[int]) -> None:
    verdict(f"{name}, {counts}: most over fewest", max(counts) / min(counts), at_most=2)


def main() -> None:
    domain, steps = cube(16), [10.0**k for k in range(-8, 5, 4)]
    porous = [iterations(mixed_3d.biot(domain, k), [1])[0] for k in steps]
    spread("Biot, permeability from 1e-8 to 1e4", porous)
    spread("Biot, steps from 1e-8 to 1e4", iterations(mixed_3d.biot(domain, 1), steps))
    spread("Stokes, steps from 1e-8 to 1e4", iterations(mixed_3d.stokes(domain, 1), steps))
    for kind in "stokes", "biot", "solid":
        [coarse], [fine] = (child(__file__, 1, "iterations", kind, n) for n in (16, 32))
        verdict(
            f"{kind}: {fine} iterations on 32³ over {coarse} on 16³", fine / coarse, at_most=1.3
        )
    for name, options in ("blocks", None), ("MUMPS", FACTORS):
        seconds, gigabytes = child(__file__, 1, "steps", "biot", 16, options)
        print(
            f"Two steps of Biot on 16³ by {name}: {seconds:.1f} s, {gigabytes:.2f} GiB", flush=True
        )
    for ranks in 1, 2:
        seconds, gigabytes = child(__file__, ranks, "steps", "biot", 32)
        verdict(
            f"GiB for two steps on 32³, on {ranks} ranks in {seconds:.0f} s", gigabytes, at_most=8
        )


if __name__ == "__main__":
    serve_child(measure)
    main()

"""Running a stepping method, and keeping the states at the requested times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from dolfrac.algebra.options import Options
from dolfrac.algebra.system import System
from dolfrac.checks import Array
from dolfrac.errors import warn
from dolfrac.methods.stepping.marching import Marching
from dolfrac.methods.stepping.method import SteppingMethod
from dolfrac.parallel import require_memory

# Seconds before the progress bar appears.
_PATIENCE = 2.0


@dataclass
class Snapshots:
    """The `Trajectory` of a stepping method: `states[i]` belongs to `times[i]`."""

    times: Array
    states: list[Array]
    solves: int = 0
    factorisations: int = 0

    def observe(self, times: Array, probe: Any = None) -> Array:
        """A row for each time: the state, or `probe @ state`."""
        rows = []
        for t in times:
            nearest = int(np.abs(self.times - t).argmin())
            if abs(self.times[nearest] - t) > 1e-12 * t:
                raise ValueError(
                    f"t = {t:.15g} was not stored, and the nearest time that was is "
                    f"{self.times[nearest]:.15g}: a stepping method keeps only t = 0 and the times "
                    "given to solve; add it to times"
                )
            rows.append(self.states[nearest] if probe is None else probe @ self.states[nearest])
        return np.array(rows)


def march(
    system: System, method: SteppingMethod, times: Array, options: Options, progress: bool
) -> Snapshots:
    """Step up to the last of the sorted `times`. Collective."""
    result = Snapshots(np.union1d(0.0, times), [system.initial])
    if times[-1] == 0:
        return result
    comm = system.layout.comm
    size = 8.0 * len(times) * len(system.initial)
    require_memory(comm, size, f"storing {len(times)} times", "ask for fewer, or use a Stepper")
    marching = Marching(system, method, float(times[-1]), options)
    grid = marching.scheme.grid
    if result.times[1] < grid.time(1) * (1 - 1e-12):
        warn(
            f"t = {result.times[1]:g} lies inside the first step, which ends at {grid.time(1):g}, "
            "and is not resolved; take more steps, or grade the grid"
        )
    # `disable=None` leaves it to tqdm to see whether there is a terminal.
    hidden = None if progress and comm.rank == 0 else True
    bar = tqdm(
        total=grid.steps,
        desc=type(method).__name__,
        unit="step",
        delay=_PATIENCE,
        leave=False,
        disable=hidden,
    )
    try:
        for t in result.times[1:]:
            while marching.step < grid.steps and grid.time(marching.step) < t * (1 - 1e-13):
                marching.advance()
                bar.update()
            result.states.append(marching.state_at(t))
    finally:
        bar.close()
        marching.solver.release()
    result.solves, result.factorisations = marching.solver.solves, marching.solver.factorisations
    return result


def step_error(system: System, fine: Snapshots, coarse: Snapshots) -> float:
    """The largest relative L2 difference between two runs, in any field. Collective.

    If one has half the steps of the other and the order is 1, this is the error of the finer. At
    a higher order it exceeds the error, whatever order the problem really allows.
    """
    mass, worst = system.mass.free, 0.0
    for u, other in zip(fine.states, coarse.states, strict=True):
        vectors = (u[: mass.rows] - other[: mass.rows], u[: mass.rows])
        difference, whole = (system.layout.field_norms(mass, v) for v in vectors)
        worst = max(worst, float(np.max(difference / np.where(whole > 0, whole, np.inf))))
    return worst

"""The picture that the phase field demos share."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from matplotlib.figure import Figure


def plot_steps(times: npt.ArrayLike, energies: npt.ArrayLike, path: str) -> None:
    """Draw the free energy and the step beside each other, over the last four decades of time."""
    if MPI.COMM_WORLD.rank:
        return
    ends, steps = np.asarray(times)[1:], np.diff(times)
    shown = ends > 1e-4 * ends[-1]
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    left.semilogx(ends[shown], np.asarray(energies)[1:][shown], ".-")
    left.set(xlabel="t", ylabel="free energy")
    right.loglog(ends[shown], steps[shown], ".-")
    right.set(xlabel="t", ylabel="step")
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)

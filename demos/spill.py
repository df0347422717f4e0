"""Find a hidden spill in the layered ground of the tracer demo, from readings in nine wells."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import tracer

import dolfrac

SPILL = dolfrac.PointDelta([[23.4, 16.3]], 2 / tracer.SAND_POROSITY)
WELLS = np.array([[x, y] for x in (35.0, 50.0, 65.0) for y in (12.0, 15.0, 18.0)])
DAYS, NOISE = np.linspace(20, 300, 15), 0.02


def main(folder: str = "results") -> dolfrac.PointDelta:
    # The data come from a finer mesh than the model, so the two share no errors.
    truth = dolfrac.solve(tracer.transport(0.5, SPILL)[0], DAYS, dolfrac.Krylov(1e-6))
    clean = truth.sample(WELLS)
    sigma = NOISE * clean.max()
    data = clean + sigma * np.random.default_rng(0).standard_normal(clean.shape)

    found = dolfrac.locate(tracer.transport(0.8)[0], WELLS, DAYS, data, sigma=sigma)

    figure = dolfrac.plot(truth, times=DAYS[3])
    if MPI.COMM_WORLD.rank == 0:
        for point, weight in zip(found.points, found.weights, strict=True):
            print(f"A mass of {weight * tracer.SAND_POROSITY:.3f} at {point.round(2)}")
        panel = figure.axes[0]
        panel.plot(*WELLS.T, "wv", label="wells")
        panel.plot(*SPILL.points.T, "o", color="w", fillstyle="none", markersize=11, label="spill")
        panel.plot(*found.points.T, "r+", markersize=9, label="found")
        panel.legend(loc="lower center", ncols=3, facecolor="0.7", fontsize="small", borderpad=0.2)
        Path(folder).mkdir(parents=True, exist_ok=True)
        figure.savefig(Path(folder, "spill.png"), dpi=100)
    return found


if __name__ == "__main__":
    main()

"""Fit the order α and the diffusivity κ to noisy synthetic sensor curves.

∂ₜᵅu = κΔu is the same as (1/κ) ∂ₜᵅu = Δu, so κ can be the weight of the derivative. Then one
solution and its basis serve every evaluation of the misfit.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import dolfrac

ALPHA, DIFFUSIVITY, NOISE = 0.65, 0.4, 0.02
SENSORS, TIMES = [[0.45, 0.5], [0.6, 0.3], [0.75, 0.75]], np.geomspace(0.003, 1, 40)


def release(cells: int, alpha: float, diffusivity: float) -> dolfrac.Solution:
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V, kappa = fem.functionspace(domain, ("Lagrange", 2)), fem.Constant(domain, diffusivity)
    problem = dolfrac.Problem(
        V,
        alpha,
        bcs=[dolfrac.zero_dirichlet(V)],
        operator=lambda u, v: kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        initial=dolfrac.PointDelta([[0.3, 0.4]]),
    )
    return dolfrac.solve(problem, TIMES)


def main(folder: str = "results") -> np.ndarray:
    # The data come from a finer mesh than the model, so the fit cannot profit from shared errors.
    clean = release(48, ALPHA, DIFFUSIVITY).sample(SENSORS)
    data = clean * (1 + NOISE * np.random.default_rng(0).standard_normal(clean.shape))
    base = release(24, 0.5, 1.0)

    def model(parameters: np.ndarray) -> np.ndarray:
        alpha, kappa = parameters
        return base.with_alpha({alpha: 1 / kappa}).sample(SENSORS)

    fit = least_squares(
        lambda p: np.log(model(p) / data).ravel(),
        [0.5, 1.0],
        bounds=([0.05, 0.01], [1, 10]),
        diff_step=1e-5,
    )
    curves = model(fit.x)
    if MPI.COMM_WORLD.rank == 0:
        found = f"α = {fit.x[0]:.4f} (true {ALPHA}), κ = {fit.x[1]:.4f} (true {DIFFUSIVITY})"
        print(found)
        figure = Figure(layout="constrained")
        panel = figure.subplots()
        for sensor, measured, curve in zip(SENSORS, data.T, curves.T, strict=True):
            [line] = panel.loglog(TIMES, curve, label=f"sensor at {sensor}")
            panel.loglog(TIMES, measured, ".", color=line.get_color())
        panel.set(xlabel="t", ylabel="u", title=found)
        panel.legend()
        Path(folder).mkdir(parents=True, exist_ok=True)
        figure.savefig(Path(folder, "fit.png"), dpi=110)
    return fit.x


if __name__ == "__main__":
    main()

"""Water enters a dry soil: Richards' equation ∂ₜᵅθ(h) = ∂(K(h) (∂h/∂z - 1))/∂z, in cm and hours.

The soil and the heads are those of Celia, Bouloutas and Zarba, Water Resources Research 26 (1990),
with the laws of van Genuchten and Mualem. K varies by five decades across the front. The depth z
points down. For α < 1 the front slows down with time.

The values agree with those that the tests of the code TCAT2Phase quote from equation (13) of that
paper, where the conductivity is given as 7.97 m/day.
"""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfrac

DRY, SATURATED, INVERSE_ENTRY_HEAD, CONDUCTIVITY = 0.102, 0.368, 0.0335, 33.2
DEPTH, INITIAL_HEAD, SURFACE_HEAD = 100.0, -1000.0, -75.0
HOURS = np.array([3.0, 12.0, 24.0])


def saturation(h: Any) -> Any:
    """The effective saturation, for heads below zero."""
    return (1 + (INVERSE_ENTRY_HEAD * h) ** 2) ** -0.5


def water_content(h: Any) -> Any:
    return DRY + (SATURATED - DRY) * saturation(h)


def conductivity(h: Any) -> Any:
    return CONDUCTIVITY * saturation(h) ** 0.5 * (1 - (1 - saturation(h) ** 2) ** 0.5) ** 2


def main(folder: str = "results", cells: int = 100, steps: int = 240) -> tuple[float, float]:
    """Return the water that has entered at α = 1, and that which the soil has gained."""
    domain = mesh.create_interval(MPI.COMM_WORLD, cells, [0, DEPTH])
    V, alpha = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 1.0)

    def richards(h: fem.Function, v: ufl.Argument) -> ufl.Form:
        flux = conductivity(h) * (1 - h.dx(0))
        return (dolfrac.Dt(water_content(h), alpha) * v - flux * v.dx(0)) * ufl.dx(degree=4)

    surface = mesh.locate_entities_boundary(domain, 0, lambda z: np.isclose(z[0], 0))
    problem = dolfrac.Problem(
        V,
        equation=richards,
        bcs=[dolfrac.dirichlet(V, SURFACE_HEAD, surface)],
        initial=INITIAL_HEAD,
        # A consistent mass would dry the soil out ahead of the front.
        mass="lumped",
        projection="interpolate",
    )
    depths = np.linspace(0, DEPTH, cells + 1)
    times = np.linspace(0, HOURS[-1], steps + 1)
    figure = Figure(figsize=(7, 4), layout="constrained")
    for panel, order in zip(figure.subplots(1, 2, sharey=True), (0.8, 1.0), strict=True):
        alpha.value = order
        solution = dolfrac.solve(problem, times, dolfrac.L1(steps))
        profiles = water_content(solution.sample(depths[:, None], HOURS))
        panel.plot(profiles.T, depths, label=[f"{t:g} h" for t in HOURS])
        panel.set(xlabel="water content", title=f"α = {order:g}", ylim=(DEPTH, 0))
    figure.axes[0].set_ylabel("depth in cm")
    figure.axes[0].legend()

    inlet = dolfrac.Outflow(mesh.meshtags(domain, 0, surface, 1), 1)
    entered = -solution.sample([inlet], times[1:]).sum() * times[1]
    before, after = water_content(solution.sample(depths[:, None], [0, HOURS[-1]]))
    gained = np.sum((after - before)[1:] + (after - before)[:-1]) * depths[1] / 2
    if MPI.COMM_WORLD.rank == 0:
        Path(folder).mkdir(exist_ok=True)
        figure.savefig(f"{folder}/infiltration.png", dpi=110)
        print(f"In a day {entered:.10f} cm have entered, and the soil has gained {gained:.10f} cm.")
    return entered, gained


if __name__ == "__main__":
    main()

"""The impedance of a diffusion layer, in Bode and Nyquist plots.

A periodic current enters on the left, and the far side absorbs all that arrives. For α = 1 this is
the finite Warburg element, and in general Z = tanh(k)/k with k = (iω)^(α/2).
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfrac

ORDERS, FREQUENCIES = (1.0, 0.8, 0.6), np.geomspace(1e-2, 1e4, 121)


def main(folder: str = "results", rtol: float = 1e-6) -> float:
    """Return the largest relative error."""
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    V, alpha = fem.functionspace(domain, ("Lagrange", 2)), fem.Constant(domain, 1.0)
    far_side = mesh.locate_entities_boundary(domain, 0, lambda x: np.isclose(x[0], 1))
    current = dolfrac.PointDelta([[0.0]])
    problem = dolfrac.Problem(V, alpha, bcs=[dolfrac.dirichlet(V, 0, far_side)], source=current)

    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = figure.subplot_mosaic([["size", "nyquist"], ["phase", "nyquist"]])
    worst = 0.0
    for order in ORDERS:
        alpha.value = order
        refine = dolfrac.Refine(rtol)
        Z = dolfrac.frequency_response(problem, [[0.0]], FREQUENCIES, refine=refine)[:, 0]
        k = (1j * FREQUENCIES) ** (order / 2)
        worst = max(worst, np.abs(Z * k / np.tanh(k) - 1).max())
        panels["size"].loglog(FREQUENCIES, np.abs(Z))
        panels["phase"].semilogx(FREQUENCIES, np.degrees(np.angle(Z)))
        panels["nyquist"].plot(Z.real, -Z.imag, label=f"α = {order:g}")
    panels["size"].set(ylabel="|Z|", title="Bode")
    panels["phase"].set(xlabel="ω", ylabel="phase in degrees")
    panels["nyquist"].set(xlabel="Re Z", ylabel="-Im Z", title="Nyquist", aspect="equal")
    panels["nyquist"].legend(loc="lower center")
    if MPI.COMM_WORLD.rank == 0:
        Path(folder).mkdir(exist_ok=True)
        figure.savefig(f"{folder}/impedance.png", dpi=110)
        print(f"The impedance is within {worst:.1e} of its closed form.")
    return worst


if __name__ == "__main__":
    main()

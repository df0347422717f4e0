"""A pulse meets a slower material, ∂ₜᵅu = (c² u')', for orders from diffusion to nearly a wave.

The share of the pulse that has crossed by t = 1 has a closed form on the whole line.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.special import factorial, rgamma

import dolfrac

ORDERS, START, FAST, SLOW = (0.5, 1.0, 1.5, 1.9), -0.5, 1.0, 0.5


def crossed_share(alpha: float) -> float:
    """The share that gets through, times Wright's function for the part that has arrived."""
    k = np.arange(80)
    arrived = ((START / FAST) ** k / factorial(k) * rgamma(1 - k * alpha / 2)).sum()
    return SLOW / (FAST + SLOW) * arrived


def main(folder: str = "results") -> dict[float, float]:
    domain = mesh.create_interval(MPI.COMM_WORLD, 1200, [-8, 4])
    V, x = fem.functionspace(domain, ("Lagrange", 2)), ufl.SpatialCoordinate(domain)[0]
    alpha, speed = fem.Constant(domain, 0.5), ufl.conditional(x < 0, FAST, SLOW)

    def equation(u: fem.Function, v: ufl.Argument) -> ufl.Form:
        return (dolfrac.Dt(u, alpha) * v + speed**2 * u.dx(0) * v.dx(0)) * ufl.dx

    problem = dolfrac.Problem(V, equation=equation, bcs=[], initial=dolfrac.PointDelta([[START]]))
    figure, points, crossed = (
        Figure(figsize=(7, 4), layout="constrained"),
        np.linspace(-2.5, 1, 701),
        {},
    )
    panel = figure.subplots()
    for order in ORDERS:
        alpha.value = order
        u = dolfrac.solve(problem, 1.0, dolfrac.Krylov(1e-5))(1.0)
        beyond = fem.form(ufl.conditional(x > 0, u, 0) * ufl.dx)
        crossed[order] = domain.comm.allreduce(fem.assemble_scalar(beyond))
        panel.plot(points, dolfrac.evaluate(u, points), label=f"α = {order}")
    panel.axvspan(0, 1, color="0.92")
    panel.set(xlabel="x", ylabel="u at t = 1", xlim=points[[0, -1]])
    panel.legend()
    if domain.comm.rank == 0:
        Path(folder).mkdir(exist_ok=True)
        figure.savefig(f"{folder}/pulse.png", dpi=110)
        for order, share in crossed.items():
            print(
                f"alpha = {order}: {share:.6f} has crossed, and {crossed_share(order):.6f} should."
            )
    return crossed


if __name__ == "__main__":
    main()

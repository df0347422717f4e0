"""Creep of a fractional Zener solid, σ + (τ_σ ∂ₜ)ᵅσ = C (ε + (τ_ε ∂ₜ)ᵅε), under a sudden pull.

The stress is a field of its own. The bar stretches at once like a stiff solid, and then creeps
towards a soft one along a Mittag-Leffler function.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfrac
from dolfrac import Dt

LENGTH, PULL, YOUNG, POISSON = 0.2, 1e5, 2e6, 0.3
RELAXATION, RETARDATION = 0.05, 20.0
ORDERS, TIMES = (0.3, 0.6, 0.9), np.geomspace(1e-2, 1e4, 31)


def bar() -> tuple[dolfrac.Problem, fem.Constant]:
    """A bar in plane stress, on rollers at its left and its lower side, and its order."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [LENGTH, LENGTH / 5]], [20, 4])
    displacement = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    stress = basix.ufl.element("DG", "triangle", 0, shape=(2, 2))
    V = fem.functionspace(domain, basix.ufl.mixed_element([displacement, stress]))
    alpha = fem.Constant(domain, 0.5)

    def side(axis: int, position: float) -> np.ndarray:
        return mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[axis], position))

    def equation(w: fem.Function, r: ufl.Argument) -> ufl.Form:
        (u, sigma), (v, tau) = ufl.split(w), ufl.split(r)
        strain = ufl.sym(ufl.grad(u))
        elastic = (
            YOUNG
            / (1 + POISSON)
            * (strain + POISSON / (1 - POISSON) * ufl.div(u) * ufl.Identity(2))
        )
        law = sigma + RELAXATION**alpha * Dt(sigma, alpha)
        law -= elastic + RETARDATION**alpha * Dt(elastic, alpha)
        return (ufl.inner(sigma, ufl.grad(v)) + ufl.inner(law, tau)) * ufl.dx

    rollers = [dolfrac.dirichlet(V.sub(0).sub(axis), 0, side(axis, 0)) for axis in (0, 1)]
    end = mesh.meshtags(domain, 1, side(0, LENGTH), 1)
    pull = dolfrac.FacetDelta(end, 1, density=[PULL, 0, 0, 0, 0, 0])
    return dolfrac.Problem(V, equation=equation, bcs=rollers, source=pull), alpha


def closed_form(alpha: float, times: np.ndarray) -> np.ndarray:
    """The strain along the bar."""
    delayed = 1 - (RELAXATION / RETARDATION) ** alpha
    return (
        PULL
        / YOUNG
        * (1 - delayed * dolfrac.mittag_leffler(-((times / RETARDATION) ** alpha), alpha))
    )


def main(folder: str = "results") -> float:
    (problem, alpha), figure, worst = bar(), Figure(figsize=(6, 4), layout="constrained"), 0.0
    panel, dense = figure.subplots(), np.geomspace(TIMES[0], TIMES[-1], 300)
    for order in ORDERS:
        alpha.value = order
        strain = dolfrac.solve(problem, TIMES).sample([[LENGTH, 0]])[:, 0, 0] / LENGTH
        worst = max(worst, np.abs(strain / closed_form(order, TIMES) - 1).max())
        [dots] = panel.semilogx(TIMES, strain, "o", markersize=4, label=f"α = {order}")
        panel.semilogx(dense, closed_form(order, dense), color=dots.get_color(), linewidth=1)
    panel.set(xlabel="t in seconds", ylabel="strain", title="dolfrac (dots) and the closed form")
    panel.legend()
    if MPI.COMM_WORLD.rank == 0:
        Path(folder).mkdir(exist_ok=True)
        figure.savefig(f"{folder}/zener.png", dpi=110)
        print(f"The strain is within {worst:.1e} of its closed form.")
    return worst


if __name__ == "__main__":
    main()

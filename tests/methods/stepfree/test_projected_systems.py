"""Block triangular systems, and windows with bases of their own."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfrac
from dolfrac import Dt, Krylov, PointDelta, Problem, solve
from dolfrac.methods.stepfree.galerkin import rational_krylov
from dolfrac.methods.stepfree.galerkin.reduced_basis import ReducedBasis

from support.laplace import Reference, caputo
from support.problems import box, element, laplacian, mixed
from support.references import gathered

TIMES = [0.002, 0.05, 1.0]
ORDERS = 0.5, 0.9, 0.7


@pytest.mark.slow
@pytest.mark.parallel
def test_a_decay_chain_with_a_basis_for_each_window(monkeypatch):
    monkeypatch.setattr(rational_krylov, "_MOST_INHERITED", 0)
    monkeypatch.setattr(ReducedBasis, "is_cheaper", lambda *_: False)
    domain = box("interval", 30)
    V, rate = mixed(domain, *[element(domain)] * 3), fem.Constant(domain, 2.0)
    bcs = [dolfrac.zero_dirichlet(V)]

    def operator(u, v):
        """The last species decays into the other two, which turn into each other."""
        exchange = (u[0] - u[1]) * (v[0] - v[1])
        return laplacian(u, v) + (rate * u[2] * (v[2] - v[0]) + exchange) * ufl.dx

    def equation(u, v):
        return sum(Dt(u[i], order) * v[i] for i, order in enumerate(ORDERS)) * ufl.dx + operator(
            u, v
        )

    problem = Problem(V, equation=equation, bcs=bcs, initial=PointDelta([[0.31]], [0, 0, 1]))
    solution = solve(problem, TIMES, Krylov(1e-8))
    assert len(solution._trajectory._subspaces) == 3
    terms = [(caputo(a), lambda u, v, i=i: u[i] * v[i] * ufl.dx) for i, a in enumerate(ORDERS)]
    reference = Reference(V, bcs, terms, operator)
    for t in TIMES:
        assert reference.error(solution(t), reference.at(t, gathered(solution(0)))) < 1e-8

    [slope] = solution.gradient([rate], [[0.6]], None, np.ones((3, 1, 3)))
    readings = []
    for rate.value in 2.001, 1.999:
        readings.append(solve(problem, TIMES).sample([[0.6]]).sum())
    assert slope == pytest.approx((readings[0] - readings[1]) / 0.002, rel=1e-5)

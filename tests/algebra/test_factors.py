"""Factors that serve more than one solve."""

import gc

import numpy as np
import pytest
from dolfinx import fem
from ufl import dx, inner

import dolfrac
from dolfrac import BDF, Dt, Eigen, Krylov, PointDelta, Problem, solve
from dolfrac.algebra import factor_cache

from support import COMM
from support.problems import box, clamped, element, laplacian, mixed, space
from support.references import gathered

MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg"}


def released(alpha=0.5):
    V = space(n=6)
    amount, kappa = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    problem = clamped(
        V,
        alpha,
        operator=lambda u, v: laplacian(kappa * u, v),
        initial=PointDelta([[0.3, 0.4], [0.6, 0.7]], [amount, 1]),
    )
    return problem, amount, kappa


@pytest.mark.parametrize("options", [None, MULTIGRID], ids=["direct", "multigrid"])
@pytest.mark.parametrize(
    ("alpha", "method"), [(0.5, Krylov()), (1.5, Krylov()), (0.5, Eigen()), (0.5, BDF(2, 9))]
)
def test_other_data_need_no_new_factors(alpha, method, options):
    problem, amount, _ = released(alpha)
    assert solve(problem, 0.1, method, petsc_options=options).factorisations > 0
    amount.value = -2
    again = solve(problem, 0.1, method, petsc_options=options)
    assert again.factorisations == 0
    dolfrac.free_factors()
    fresh = solve(problem, 0.1, method, petsc_options=options)
    assert fresh.factorisations > 0
    np.testing.assert_allclose(gathered(again(0.1)), gathered(fresh(0.1)), rtol=0, atol=1e-10)


@pytest.mark.usefixtures("with_bases")
def test_a_mixed_system_keeps_its_factors():
    domain = box(n=4)
    V, amount = mixed(domain, element(domain), element(domain)), fem.Constant(domain, [1.0, 2.0])

    def equation(u, v):
        return (Dt(u[0], 0.4) * v[0] + 1e6 * Dt(u[1], 0.9) * v[1] + inner(u, v)) * dx

    problem = Problem(V, equation=equation, bcs=[], initial=amount)
    solve(problem, 1)
    amount.value = [3, 1]
    assert solve(problem, 1).factorisations == 0


@pytest.mark.usefixtures("with_bases")
def test_other_coefficients_orders_or_options_get_their_own():
    problem, _, kappa = released()
    first = solve(problem, 0.1)
    assert solve(problem, 0.1, petsc_options=MULTIGRID).factorisations == 1
    kappa.value = 2
    faster = solve(problem, 0.1 / 4)
    assert faster.factorisations == 1
    np.testing.assert_allclose(gathered(faster(0.1 / 4)), gathered(first(0.1)), atol=1e-9)
    assert solve(problem, 0.1).factorisations == 1


@pytest.mark.parallel
def test_ranks_that_have_dropped_different_factors_stay_in_step():
    problem = released()[0]
    solve(problem, 0.1)
    if COMM.rank == 0:
        factor_cache._entries.clear()
    assert solve(problem, 0.1).factorisations == 1
    assert solve(problem, 0.1).factorisations == 0


def test_what_is_kept_is_bounded_and_goes_with_its_problem(monkeypatch):
    dolfrac.free_factors()
    problems = [released()[0] for _ in range(12)]
    assert [solve(problem, 0.1).factorisations for problem in problems] == [1] * 12
    assert len(factor_cache._entries) == 8
    assert all(0 < kept.size < 1e8 for kept in factor_cache._entries.values())
    monkeypatch.setattr(factor_cache, "_MOST_BYTES", 0)
    assert [solve(problems[i], 0.1).factorisations for i in (0, 0, 1, 0)] == [1, 0, 1, 1]
    assert len(factor_cache._entries) == 1
    problems.clear()
    gc.collect()
    assert not factor_cache._entries

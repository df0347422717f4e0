"""The choice of linear solvers, and PETSc's options."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from petsc4py import PETSc

import dolfrac
from dolfrac import BDF, L1, Krylov, PointDelta, solve
from dolfrac.algebra import options as choice
from dolfrac.algebra.linear import LinearSolver
from dolfrac.model.problem import discretisation_of

from support.problems import clamped, delta_problem, laplacian, space
from support.references import Dense, gathered, rate, relative

GAMG = {"ksp_type": "cg", "pc_type": "gamg"}


def cubic(u, v):
    return laplacian(u, v) + u**3 * v * ufl.dx


@pytest.fixture
def database():
    yield PETSc.Options("dolfrac_")
    for name in PETSc.Options("dolfrac_").getAll():
        del PETSc.Options("dolfrac_")[name]


@pytest.mark.parametrize(
    "method", [Krylov(), L1(grid=[0, 1e-4, 2e-4, 0.1, 1])], ids=["Krylov", "L1"]
)
@pytest.mark.parametrize(
    "options",
    [
        {"pc_factor_mat_solver_type": "mumps"},
        {"pc_factor_mat_solver_type": "superlu_dist"},
        {"pc_type": "lu", "ksp_error_if_not_converged": True},
        {"ksp_type": "preonly", "pc_type": "cholesky", "ksp_error_if_not_converged": None},
        {"-ksp_type": "gmres", "-pc_type": "bjacobi", "-sub_pc_type": "ilu"},
        GAMG | {"mg_levels_pc_type": "jacobi", "ksp_error_if_not_converged": True},
        {"pc_type": "hypre"},
    ],
    ids=str,
)
@pytest.mark.parallel_if(method=Krylov())
@pytest.mark.slow_in_parallel
def test_usual_options_work_without_a_warning(method, options):
    if options.get("pc_type") == "hypre" and not PETSc.Sys.hasExternalPackage("hypre"):
        pytest.skip("this PETSc has no hypre")
    problem = delta_problem(space(n=16))
    chosen = solve(problem, 1, method, petsc_options=options)
    assert relative(chosen(1), solve(problem, 1, method)(1)) < 2e-10


def test_a_warm_start_far_above_the_solution_is_no_divergence():
    problem = delta_problem(space(n=128), 1)
    stepped = solve(problem, 100, L1(10), petsc_options=GAMG)
    assert relative(stepped(100), solve(problem, 100, L1(10))(100)) < 1e-10


def test_a_failure_with_error_if_not_converged_is_our_own_error():
    options = {"pc_type": "none", "ksp_max_it": 2, "ksp_error_if_not_converged": True}
    with pytest.raises(dolfrac.ConvergenceError, match=r"DIVERGED_(ITS|MAX_IT)"):
        solve(delta_problem(space()), 1, petsc_options=options)


@pytest.mark.parametrize("operator", [None, cubic])
def test_the_global_database_is_honoured_and_kept(database, operator):
    database["ksp_type"], database["pc_type"], database["ksp_max_it"] = "cg", "none", 2
    before, problem = database.getAll(), delta_problem(space(), operator=operator)
    with pytest.raises(dolfrac.ConvergenceError) as caught:
        solve(problem, 1, L1(2))
    assert "(cg, none)" in f"{caught.value} {caught.value.__cause__.__cause__}"
    assert solve(problem, 1, L1(2), petsc_options={"ksp_max_it": 500}).solves >= 2
    assert database.getAll() == before


@pytest.mark.parametrize(
    ("operator", "name"), [(None, "pc_typ"), (None, "mg_levels_pc_type"), (cubic, "snes_stoll")]
)
def test_an_option_that_petsc_ignores_draws_a_warning(operator, name):
    problem = delta_problem(space(n=4), operator=operator)
    with pytest.warns(UserWarning, match=f"did not use the options.*{name}"):
        solve(problem, 1, L1(2), petsc_options={name: "1e-3"})


def test_newton_options_are_read():
    problem = delta_problem(space(n=4), operator=cubic)
    options = {"snes_max_it": 1, "snes_error_if_not_converged": True}
    with pytest.raises(dolfrac.ConvergenceError, match="MAX_IT"):
        solve(problem, 1, L1(2), petsc_options=options)


def test_a_system_whose_diagonal_is_tiny():
    V = space("interval", 100, shape=(2,))

    def wave(u, v):
        return (-u[1] * v[0] + u[0].dx(0) * v[1].dx(0)) * ufl.dx

    problem = clamped(V, 0.75, operator=wave, initial=lambda x: np.sin(np.pi * x[[0, 0]]))
    exact = solve(problem, 1)
    dense = Dense(V, [dolfrac.zero_dirichlet(V)], wave)
    assert dense.error(exact(1), dense.relaxed(exact(0), 0.75, 1)) < 1e-10
    errors = [relative(exact(1), solve(problem, 1, BDF(2, n))(1)) for n in (50, 100)]
    assert rate(errors) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("method", [Krylov(), dolfrac.Eigen()], ids=str)
def test_a_shift_that_cancels_the_diagonal(method):
    V = space("interval", 40)

    def operator(u, v):
        return laplacian(u, v) - 1e4 * u * v * ufl.dx

    problem = clamped(V, 1, operator=operator, initial=PointDelta([[0.3]]))
    solution, dense = (
        solve(problem, [1e-9, 1e-3], method),
        Dense(V, [dolfrac.zero_dirichlet(V)], operator),
    )
    for t in solution.times:
        flow = scipy.linalg.expm(-t * np.linalg.solve(dense.M, dense.K))
        assert dense.error(solution(t), flow @ dense.values(solution(0))) < 1e-10


def test_multigrid_sees_the_components_of_a_node():
    V = space(n=4, shape=(2,))
    problem = clamped(V, initial=PointDelta([[0.3, 0.4]], [1, 2]))
    stepper = dolfrac.Stepper(problem, L1(2), 1, petsc_options=GAMG)
    stepper.advance()
    assert stepper._run.solver.ksp.ksp.getOperators()[0].getBlockSize() == 2
    assert np.isfinite(gathered(stepper.u)).all()


@pytest.mark.parametrize(
    ("has_hypre", "changes", "solves", "first"),
    [
        (True, {}, 12, "hypre"),
        (True, {}, 60, "cholesky"),
        (True, {"size": 10**4}, 12, "cholesky"),
        (True, {"components": 2}, 12, "cholesky"),
        (True, {"dim": 3}, 12, "gamg"),
        (False, {}, 12, "gamg"),
        (False, {"size": 5 * 10**5}, 12, "cholesky"),
    ],
)
def test_multigrid_is_chosen_where_it_wins(monkeypatch, has_hypre, changes, solves, first):
    system = delta_problem(space(n=4))._discretisation().assemble(None)
    layout = system.layout._replace(**{"size": 10**6} | changes)
    monkeypatch.setattr(choice, "_installed", lambda package: has_hypre or package != "hypre")
    chain = choice.candidates(layout, system.stiffness.free, solves, {})
    assert chain[0]["pc_type"] == first


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("drift", [0, 1])
@pytest.mark.parametrize("iteration", [{}, {"ksp_type": "richardson"}, {"ksp_type": "chebyshev"}])
@pytest.mark.parallel_if(degree=2, drift=0)
def test_named_multigrid_works_and_stops_at_rounding(degree, drift, iteration):
    V = space(n=4, degree=degree)
    problem = clamped(V, operator=lambda u, v: laplacian(u, v) + (1 + drift * u.dx(0)) * v * ufl.dx)
    system = discretisation_of(problem).assemble(None)
    matrix = system.stiffness.free
    exact = np.random.default_rng(0).normal(size=matrix.rows)
    solver = LinearSolver(system.layout, {"pc_type": "mg"} | iteration, 1e-17, 1)
    np.testing.assert_allclose(solver.solve(matrix, matrix @ exact), exact, atol=1e-10)
    assert solver.ksp.iterations < 1000
    solver.release()

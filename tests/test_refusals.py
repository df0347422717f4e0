"""Bad input and failed solves raise on every rank. A refusal on one rank alone would hang here."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

import dolfrac
from dolfrac import Dt, Eigen, FacetDelta, PointDelta, Problem, solve

from support import COMM
from support.problems import clamped, delta_problem, laplacian, space, tag_facets
from support.references import Dense


def bad_on_last_rank(V):
    f = fem.Function(V)
    if COMM.rank == COMM.size - 1:
        f.x.array[:] = np.nan
    return f


def raises_on_the_right(x):
    if (x[0] > 0.9).any():
        raise ValueError("no data here")
    return x[0]


def single(V):
    return fem.Constant(V.mesh, np.float32(1))


def left_side(V):
    return tag_facets(V.mesh, lambda x: np.isclose(x[0], 0))


def arguments_of(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


CASES = {
    "alpha must be an order": [lambda V, W, a=a: {"alpha": a} for a in (0, -0.5, 2.01, {2.5: 1})],
    "alpha must be finite": [lambda V, W: {"alpha": np.nan}],
    "alpha must be real": [lambda V, W: {"alpha": "0.5"}],
    "either alpha or equation": [lambda V, W: {"alpha": None}],
    "alpha is empty": [lambda V, W: {"alpha": {}}],
    "weights in alpha must be positive": [
        lambda V, W, w=w: {"alpha": {0.5: 1, 1: w}} for w in (0, -1)
    ],
    "mass must be one of": [lambda V, W: {"mass": "diagonal"}],
    "projection must be one of": [lambda V, W: {"projection": "L2"}],
    "time must be a scalar": [lambda V, W: {"time": 0.0}],
    "bcs must be a list": [
        lambda V, W: {"bcs": None},
        lambda V, W: {"bcs": dolfrac.zero_dirichlet(V)},
    ],
    "marks no unknown": [lambda V, W: {"bcs": [fem.dirichletbc(0.0, np.empty(0, np.int32), V)]}],
    "finite": [
        lambda V, W: {"initial": np.inf},
        lambda V, W: {"initial": bad_on_last_rank(V)},
        lambda V, W: {"initial": bad_on_last_rank(V), "projection": "interpolate"},
        lambda V, W: {"initial": lambda x: np.where(x[0] > 0.8, np.nan, 1)},
        lambda V, W: {"initial": PointDelta([[0.5, np.nan]])},
        lambda V, W: {"initial": PointDelta([[0.5, 0.5]], np.inf)},
        lambda V, W: {"source": bad_on_last_rank(V)},
        lambda V, W: {"storage": bad_on_last_rank(V)},
        lambda V, W: {"operator": lambda u, v: bad_on_last_rank(V) * u * v * ufl.dx},
        lambda V, W: {
            "bcs": [fem.dirichletbc(np.nan, dolfrac.zero_dirichlet(V).dof_indices()[0], V)]
        },
    ],
    "no data here": [lambda V, W: {"initial": raises_on_the_right}],
    "must return shape": [lambda V, W: {"initial": lambda x: x}],
    "must have shape": [
        lambda V, W: {"initial": ufl.SpatialCoordinate(V.mesh)},
        lambda V, W: {"initial": PointDelta([[0.5]])},
        lambda V, W: {"initial": PointDelta([[0.5, 0.5]], [1, 2])},
    ],
    "outside the mesh": [
        lambda V, W, p=p: {"initial": PointDelta([[0.5, 0.5, 0], p])}
        for p in ([1 + 1e-9, 0.5, 0], [-1e-9, -1e-9, 0], [0.5, 0.5, 0.1], [1e300, 0, 0])
    ],
    r"tag 2 marks no facet; the tags are \[1\]": [
        lambda V, W: {"initial": FacetDelta(left_side(V), 2)}
    ],
    "tag 2, which marks no": [
        lambda V, W: {"source": ufl.TestFunction(V) * ufl.ds(2, subdomain_data=left_side(V))},
        lambda V, W: {"operator": lambda u, v: laplacian(u, v) + u * v * ufl.ds(2)},
    ],
    "another (space or )?mesh": [
        lambda V, W: {"initial": fem.Function(W)},
        lambda V, W: {"initial": ufl.SpatialCoordinate(W.mesh)[0]},
        lambda V, W: {"initial": ufl.TestFunction(W) * ufl.dx},
        lambda V, W: {"initial": FacetDelta(left_side(W), 1)},
        lambda V, W: {"initial": FacetDelta(left_side(V), 1, fem.Function(W))},
        lambda V, W: {"bcs": [dolfrac.zero_dirichlet(W)]},
        lambda V, W: {"operator": laplacian(*arguments_of(W))},
        lambda V, W: {"storage": fem.Function(W)},
    ],
    "point values": [
        lambda V, W, p=p: {"initial": PointDelta([[0.5, 0.5]]), "projection": p}
        for p in ("ritz", "interpolate")
    ],
    "storage must be positive": [
        lambda V, W: {"storage": 0},
        lambda V, W: {"storage": ufl.SpatialCoordinate(V.mesh)[0] - 0.5, "mass": "lumped"},
    ],
    "must be a linear form": [lambda V, W: {"initial": laplacian(*arguments_of(V))}],
    "must be a bilinear form": [lambda V, W: {"operator": ufl.TestFunction(V) * ufl.dx}],
    "not linear": [
        lambda V, W: {"operator": ufl.TrialFunction(V) ** 2 * ufl.TestFunction(V) * ufl.dx}
    ],
    "of type float32": [
        lambda V, W: {"source": single(V)},
        lambda V, W: {"storage": single(V)},
        lambda V, W: {"initial": single(V), "projection": "interpolate"},
        lambda V, W: {"operator": lambda u, v: single(V) * u * v * ufl.dx},
    ],
    r"got an object of type \w+$": [
        lambda V, W: {"operator": lambda u, v: ufl.inner(ufl.grad(u), ufl.grad(v))}
    ],
    "somewhere in the mesh": [lambda V, W: {"alpha": ufl.SpatialCoordinate(V.mesh)[0]}],
    "operator must be": [lambda V, W: {"operator": 3}],
    "depends on time alone": [lambda V, W: {"source": (fem.Function(V), 1.0)}],
}


@pytest.mark.parametrize(
    ("message", "case"), [(m, case) for m, cases in CASES.items() for case in cases]
)
@pytest.mark.parallel
def test_bad_problems(message, case):
    V, W = space(n=4), space(n=4)
    with pytest.raises((ValueError, TypeError), match=message):
        Problem(V, **{"alpha": 0.5, "bcs": []} | case(V, W))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("argument", ["mass", "projection"])
def test_lumping_of_higher_degrees(cell, argument):
    with pytest.raises(ValueError, match="zero mass"):
        clamped(space(cell, 3, 2), **{argument: "lumped"})


def test_unsupported_spaces_and_builds(monkeypatch):
    V = space(n=1)
    with pytest.raises(ValueError, match="every unknown"):
        solve(clamped(V), 1, Eigen())
    with pytest.raises(ValueError, match="Lagrange"):
        Problem(fem.functionspace(V.mesh, ("N1curl", 1)), 0.5, bcs=[])
    with pytest.raises(ValueError, match="discontinuous"):
        Problem(fem.functionspace(V.mesh, ("DG", 1)), 0.5, bcs=[])
    with pytest.raises(ValueError, match="impose the values weakly"):
        dolfrac.zero_dirichlet(fem.functionspace(V.mesh, ("DG", 1)))
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with pytest.raises(RuntimeError, match="real, double-precision"):
        Problem(V, 0.5, bcs=[])


@pytest.mark.parallel
@pytest.mark.parametrize("argument", ["equation", "operator"])
@pytest.mark.parametrize("fault", ["raises", "returns nothing"])
def test_a_form_that_fails_on_one_rank_raises_on_all(argument, fault):
    def form(u, v):
        if COMM.rank == COMM.size - 1:
            return {}["zone"] if fault == "raises" else None
        return (u if argument == "operator" else Dt(u)) * v * ufl.dx

    with pytest.raises(KeyError if fault == "raises" else TypeError):
        dolfrac.Problem(
            space(), 0.5 if argument == "operator" else None, bcs=[], **{argument: form}
        )


@pytest.mark.parametrize("times", [-1, [0.1, np.nan], np.inf, [], [[0.1, 0.2]], "0.1", None])
@pytest.mark.parallel
def test_bad_times(times):
    problem = delta_problem(space(n=4))
    with pytest.raises((ValueError, TypeError), match="times must"):
        solve(problem, times)
    with pytest.raises((ValueError, TypeError), match="t must"):
        solve(problem, 0.1)(times)


@pytest.mark.parallel
def test_bad_arguments_of_solve():
    problem = delta_problem(space(n=4))
    for arguments, message in [
        ({"method": dolfrac.Krylov}, "an instance"),
        ({"method": dolfrac.L1(3), "steps": 4}, "default method only"),
        ({"steps": 0}, "at least 1"),
        ({"petsc_options": "-ksp_type cg"}, "a dict"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            solve(problem, 1, **arguments)
    for rtol in (0, 1e-16, 1, np.nan):
        with pytest.raises(ValueError, match="rtol must"):
            dolfrac.Krylov(rtol)
    with pytest.raises(ValueError, match="Krylov or Eigen"):
        solve(problem, 1, dolfrac.L1(3)).with_alpha(0.3)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
@pytest.mark.parallel
def test_input_that_differs_between_ranks():
    V = space(n=4, ghosts=False)
    own = 0.1 * (1 + COMM.rank)
    with pytest.raises(ValueError, match="same on every rank"):
        clamped(V, initial=PointDelta([[own, 0.5]]))
    with pytest.raises(ValueError, match="same on every rank"):
        solve(clamped(V), own)
    with pytest.raises(ValueError, match="negative"):
        solve(clamped(V), 0.15 - own)
    with pytest.raises(ValueError, match="needs ghost cells"):
        clamped(V, initial=ufl.avg(ufl.TestFunction(V)) * ufl.dS)
    line = space("interval", ghosts=False)
    with pytest.raises(ValueError, match="needs ghost cells"):
        clamped(line, source=ufl.TestFunction(line) * ufl.ds)


@pytest.mark.parametrize("method", [dolfrac.Krylov(), dolfrac.Eigen(), dolfrac.L1(5)], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_type": "richardson", "pc_type": "jacobi", "ksp_max_it": 1, "ksp_norm_type": "none"},
        {"pc_type": "no_such_thing"},
    ],
    ids=["diverged", "one sweep", "untested", "unknown"],
)
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_a_failed_linear_solve_raises(method, options):
    problem = delta_problem(space(n=12))
    with pytest.raises(dolfrac.ConvergenceError, match="linear solver"):
        solve(problem, 0.1, method, petsc_options=options)
    assert not PETSc.Options("dolfrac_").getAll()
    assert solve(problem, 0.1, method).solves > 0


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cg", "pc_type": "jacobi"},
        {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-4},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        {"pc_type": "lu"},
        {"ksp_type": "gmres"},
    ],
    ids=str,
)
def test_the_users_solver_still_meets_rtol(options):
    V = space(n=12)
    solution, dense = (
        solve(delta_problem(V), 0.1, petsc_options=options),
        Dense(V, [dolfrac.zero_dirichlet(V)]),
    )
    assert dense.error(solution(0.1), dense.relaxed(solution(0), 0.5, 0.1)) < 1e-10

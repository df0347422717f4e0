"""Equations that are no good raise on every rank."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import dolfrac
from dolfrac import BDF, L1, Dt, Eigen, Krylov, Problem, RiemannLiouville, Symbol, solve

from support import COMM
from support.problems import box, clamped, delta_problem, element, laplacian, mixed, space


def with_term(term):
    return lambda V, t: {"equation": lambda u, v: term(u, t) * v * dx + laplacian(u, v)}


def order_on_last_rank(V, value):
    order = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    order.x.array[:] = 0.5
    order.x.array[:1] = value if COMM.rank == COMM.size - 1 else 0.5
    return order


def x_of(u):
    return ufl.SpatialCoordinate(u.function_space.mesh)[0]


CASES = {
    "no order above 1": [
        with_term(lambda u, t: Dt(u**2, 1.5)),
        with_term(lambda u, t: Dt(t * u, {0.5: 1, 2: 1})),
    ],
    "has no slope": [with_term(lambda u, t: Dt(ufl.conditional(u > 0, 1, 0)))],
    "sum of terms g": [with_term(lambda u, t: ufl.exp(t * x_of(u)) * Dt(u**2))],
    "does not hold the u": [with_term(lambda u, t: Dt(fem.Function(u.function_space)))],
    "Dt takes a UFL expression": [with_term(lambda u, t: Dt(3))],
    "cannot act on Dt": [
        with_term(lambda u, t: Dt(Dt(u, 0.5), 0.5)),
        with_term(lambda u, t: Dt(u + Dt(u**2))),
    ],
    "linear in each Dt": [
        with_term(lambda u, t: u * Dt(u, 0.5)),
        with_term(lambda u, t: Dt(u) ** 2),
        with_term(lambda u, t: u * Dt(u**2)),
        with_term(lambda u, t: Dt(u) * Dt(u**2)),
        with_term(lambda u, t: Dt(u) * Dt(u, 0.5)),
        with_term(lambda u, t: ufl.conditional(Dt(u) > 0, 1, 2)),
        with_term(lambda u, t: ufl.conditional(u > 0, 1, 2) * Dt(u, {0.5: 1, 1: 1})),
    ],
    "no time derivative": [with_term(lambda u, t: u)],
    "only inside": [lambda V, t: {"alpha": 0.5, "operator": lambda u, v: Dt(u) * v * dx}],
    "got both": [lambda V, t: {"alpha": 0.5} | with_term(lambda u, t: Dt(u))(V, t)],
    "got neither": [lambda V, t: {}],
    "go with alpha": [lambda V, t: {"storage": 2} | with_term(lambda u, t: Dt(u))(V, t)],
    "must be a function": [lambda V, t: {"equation": ufl.TestFunction(V) * dx}],
    "no term uses the velocity": [
        lambda V, t: {"alpha": 1, "velocity": 1},
        lambda V, t: {"alpha": Symbol(lambda z: z**1.5), "velocity": 1},
    ],
    r"an order in \(0, 2\]": [
        with_term(lambda u, t: Dt(u, 0)),
        with_term(lambda u, t: Dt(u, 2.1)),
        with_term(lambda u, t: Dt(u, 1.01 + x_of(u))),
        lambda V, t: {"alpha": fem.Constant(V.mesh, -0.1)},
        lambda V, t: {"alpha": order_on_last_rank(V, 2.5)},
    ],
    r"an order in \(0, 1\)": [
        lambda V, t: {"alpha": RiemannLiouville(1)},
        lambda V, t: {"alpha": RiemannLiouville(order_on_last_rank(V, 1.5))},
    ],
    "finite": [lambda V, t: {"alpha": order_on_last_rank(V, np.nan)}],
    "must not depend on u": [with_term(lambda u, t: Dt(u, u))],
    "must not vary in space": [with_term(lambda u, t: Dt(u, {0.5: 1 + x_of(u)}))],
    "no Python function": [lambda V, t: {"alpha": np.sqrt}],
    "NumPy function": [lambda V, t: {"alpha": Symbol(0.5)}],
    "cannot lump": [
        lambda V, t: {
            "equation": lambda u, v: Dt(u) * v * dx + laplacian(Dt(u), v) + Dt(u, 0.5) * v * dx,
            "mass": "lumped",
        }
    ],
}


@pytest.mark.parametrize(
    ("message", "case"), [(m, case) for m, cases in CASES.items() for case in cases]
)
@pytest.mark.parallel
def test_bad_equations(message, case):
    V = space(n=4)
    t = fem.Constant(V.mesh, 0.0)
    with pytest.raises((ValueError, TypeError), match=message):
        Problem(V, bcs=[], time=t, **case(V, t))
    with pytest.raises(ValueError, match="only inside"):
        Dt(fem.Function(V))


def test_a_velocity_of_a_field_without_a_wave():
    domain = box(n=3)
    V = mixed(domain, element(domain), element(domain))
    equation = lambda u, v: (Dt(u[0], 2) * v[0] + Dt(u[1]) * v[1]) * dx  # noqa: E731
    with pytest.raises(ValueError, match="velocity of field 1"):
        Problem(V, equation=equation, bcs=[], velocity=[1, 1])


METHODS = [Krylov(), BDF(2, 100)]


@pytest.mark.parametrize("method", [*METHODS, L1(5)], ids=str)
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_singular_systems(method):
    domain = box(n=4)
    W = mixed(domain, element(domain, degree=2, shape=(2,)), element(domain))

    def without_pressure(w, r):
        u, v = ufl.split(w)[0], ufl.split(r)[0]
        return ufl.inner(Dt(u, 0.5), v) * dx + laplacian(u, v)

    bcs = [dolfrac.zero_dirichlet(W.sub(0))]
    problems = [Problem(W, equation=without_pressure, bcs=bcs, initial=[1, 0, 0])]
    floating = lambda u, v: laplacian(u + Dt(u, 0.5), v)  # noqa: E731
    problems.append(Problem(space(n=4), equation=floating, bcs=[]))
    for problem in problems:
        with pytest.raises(ValueError, match="singular"):
            solve(problem, 1, method)


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(
    ("message", "P"),
    [
        ("not finite", lambda z: np.nan * z),
        ("not finite", lambda z: np.where(abs(z) > 10, np.inf, z)),
        ("must be real", lambda z: 1j * z),
        ("a number for each z", lambda z: z[:3]),
        ("pole or a cut", lambda z: z + 1e3 * z / ((z - 900) ** 2 + 100)),
        ("pole or a cut", lambda z: np.abs(z) ** 0.5),
    ],
)
@pytest.mark.parallel
@pytest.mark.slow_in_parallel
def test_bad_symbols(method, message, P):
    with pytest.raises((ValueError, TypeError, dolfrac.ConvergenceError), match=message):
        solve(delta_problem(space("interval"), Symbol(P)), 1, method)


@pytest.mark.slow
def test_each_method_names_another_for_what_it_cannot_do():
    V = space("interval", 100)
    for alpha in (1.5, Symbol(np.sqrt)):
        with pytest.raises(ValueError, match="Krylov or BDF"):
            solve(delta_problem(V, alpha), 1, L1(10))
    with pytest.raises(ValueError, match="use Krylov"):
        solve(clamped(V, None, equation=lambda u, v: laplacian(u + Dt(u), v)), 1, Eigen())
    with pytest.raises(dolfrac.ConvergenceError, match=r"oscillates too often.*BDF\(2"):
        solve(delta_problem(V, 2), 1000)
    with pytest.raises(dolfrac.ConvergenceError, match=r"cannot get around.*BDF\(2"):
        solve(delta_problem(V, Symbol(lambda z: (z**2) ** 0.25)), 1)
    resonant = Symbol(lambda z: z + 1e4 * z / (z**2 + z + 1e4))
    with pytest.raises(dolfrac.ConvergenceError, match="use Krylov"):
        solve(delta_problem(V, resonant), 1, BDF(2, 1000))
    with pytest.warns(UserWarning, match="unstable for waves"):
        solve(delta_problem(V, 1.8), 0.01, BDF(4, 10))


@pytest.mark.parametrize("argument", ["equation", "operator", "source", "initial"])
def test_a_form_that_is_not_linear_in_the_test_function(argument):
    V = space("interval", 4)
    given = {
        "equation": lambda u, v: (Dt(u) * v + u) * ufl.dx,
        "operator": lambda u, v: u * v**2 * ufl.dx,
    }.get(argument, (1 - ufl.TestFunction(V)) * ufl.dx)
    order = {} if argument == "equation" else {"alpha": 0.5}
    with pytest.raises(ValueError, match=f"{argument}.* must be linear in the test function"):
        Problem(V, bcs=[], **order, **{argument: given})

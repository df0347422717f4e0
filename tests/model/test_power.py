"""`Power`, against all eigenpairs of dense matrices, and against sine and Bessel series.

`python tests/model/test_power.py FIRST LAST [steps]` runs any range of random seeds.
"""

import sys
from collections import deque

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, la
from scipy.integrate import solve_ivp
from scipy.special import j1, jn_zeros, jv
from ufl import dx, grad, inner

import dolfrac
from dolfrac import BDF, L1, Adaptive, Dt, Krylov, PointDelta, Power, Problem, Stepper, solve

from support.campaign import report
from support.problems import Mode, box, element, laplacian, mixed, space, start
from support.references import Dense, gathered, integral, ml, rate


def dense_power(dense, s):
    """The matrix M Lˢ."""
    values, modes = scipy.linalg.eigh(dense.K, dense.M)
    values = np.where(values > 1e-13 * values[-1], values, 0)
    return dense.M @ (modes * values**s) @ modes.T @ dense.M


def fractional(V, alpha, s, rest=None, operator=None, kappa=1.0, **kwargs):
    def equation(u, v):
        form = inner(Dt(u, alpha) + kappa * Power(u, s, operator), v) * dx
        return form + rest(u, v) if rest else form

    return Problem(V, equation=equation, **kwargs)


class RandomCase:
    """∂ₜᵅu + κ Lˢu + R u = f in any units, with an initial δ, a source or values on the walls."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        cell, n = [("interval", 40), ("triangle", 7), ("quadrilateral", 6), ("tetrahedron", 3)][
            seed % 4
        ]
        length = 10.0 ** rng.uniform(-4, 4)
        domain = box(cell, n, length)
        domain.geometry.x[:] = length * (domain.geometry.x / length) ** rng.uniform(1, 2)
        self.V = V = fem.functionspace(domain, ("Lagrange", int(rng.integers(1, 3))))
        x = ufl.SpatialCoordinate(domain)[0] / fem.Constant(domain, length)
        self.alpha, s = (1.0 if rng.random() < 0.15 else rng.uniform(0.1, 1) for _ in range(2))
        self.times = 10.0 ** rng.uniform(-4, 4) * np.array([0.01, 0.1, 1])
        speed = 10.0 ** rng.uniform(-1, 1) / self.times[-1] ** self.alpha
        kinds = rng.random(3) < [0.5, 0.25, 0.25]
        numbers = rng.uniform(0, 10), speed * kinds[0], length * speed * kinds[1], kinds[2]
        contrast, reaction, drift, varies, exponent, order, size = (
            fem.Constant(domain, float(c))
            for c in (*numbers, s, self.alpha, speed * (length**2 / 10) ** s)
        )

        def operator(u, v):
            return (1 + contrast * x) * inner(grad(u), grad(v)) * dx

        def rest(u, v):
            return (reaction * u + drift * u.dx(0)) * v * dx

        self.wall = rng.choice([None, 0.0, 0.0, 0.3 / length**domain.geometry.dim])
        bcs = [] if self.wall is None else [dolfrac.dirichlet(V, self.wall)]
        release = PointDelta([length * rng.uniform(0.2, 0.8, domain.geometry.dim)])
        source = float(rng.choice([0, 1]) * speed / length**domain.geometry.dim)
        kappa = size * (1 + varies * x)
        data = {"bcs": bcs, "initial": release, "source": fem.Constant(domain, source)}
        self.problem = fractional(V, order, exponent, rest, operator, kappa, **data)

        self.dense = dense = Dense(V, bcs, operator)
        u, v, free = ufl.TrialFunction(V), ufl.TestFunction(V), dense.free
        weight, local = (dense.matrix(form)[free] for form in (kappa * u * v * dx, rest(u, v)))
        power = weight[:, free] @ np.linalg.solve(dense.M, dense_power(dense, s))
        self.matrix = power + local[:, free]
        # A constant on the walls is its own harmonic extension.
        lift = power.sum(axis=1) - local[:, ~free].sum(axis=1)
        self.load = source * dense.whole_mass[free].sum(axis=1) + (self.wall or 0) * lift
        self.rtol = 10.0 ** rng.uniform(-9, -4)

    def error(self, method):
        solution, dense = solve(self.problem, self.times, method), self.dense
        held = dense.M @ dense.values(solution(0))
        return max(dense.error(solution(t), self.exact(held, t)) for t in self.times)

    def exact(self, held, t):
        if self.alpha < 1:
            values, modes = scipy.linalg.eig(self.matrix, self.dense.M)
            first, steady = np.linalg.solve(self.dense.M @ modes, np.transpose([held, self.load])).T
            z = -values * t**self.alpha
            of_load = t**self.alpha * ml(z, self.alpha, 1 + self.alpha)
            return (modes @ (ml(z, self.alpha) * first + of_load * steady)).real
        rows = np.linalg.solve(self.dense.M, np.column_stack([-self.matrix, self.load, held]))
        generator = np.vstack([rows[:, :-1], np.zeros(len(held) + 1)])
        return (scipy.linalg.expm(t * generator) @ np.append(rows[:, -1], 1))[:-1]


def excess(seed):
    case = RandomCase(seed)
    return case.error(Krylov(case.rtol)) / case.rtol


def excess_of_steps(seed):
    case = RandomCase(seed)
    return case.error(Adaptive(case.rtol**0.5)) / case.rtol**0.5


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow_unless(seed=0)
@pytest.mark.parallel_if(seed=[0, 1, 2])
def test_random_linear_equations(seed):
    assert excess(seed) < 1


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_random_equations_by_steps(seed):
    assert excess_of_steps(seed) < 1


@pytest.mark.parallel
@pytest.mark.parametrize("s", [0.3, 0.75])
def test_ten_digits_take_one_factorisation_and_few_solves(s):
    V = space(n=24)
    data = {"bcs": [dolfrac.zero_dirichlet(V)], "initial": PointDelta([[0.3, 0.4]])}
    solution, usual = (
        solve(p, [0.001, 0.1]) for p in (fractional(V, 0.5, s, **data), Problem(V, 0.5, **data))
    )
    assert solution.factorisations == 1 and solution.solves <= 6 * usual.solves
    dense = Dense(V, data["bcs"])
    for t, alpha, found in (
        (0.001, 0.5, solution),
        (0.02, 0.5, solution),
        (0.1, 0.8, solution.with_alpha(0.8)),
    ):
        exact = dense.apply(
            lambda x, t=t, a=alpha: ml(-(x**s) * t**a, a), dense.values(solution(0))
        )
        assert dense.error(found(t), exact) < 1e-10


@pytest.mark.parallel
@pytest.mark.parametrize("method", [Krylov(), BDF(2, 5)])
def test_the_constant_mode_is_kept(method):
    V = space(n=6)
    released = solve(
        fractional(V, 0.7, 0.05, bcs=[], initial=PointDelta([[0.3, 0.4]])), 1e6, method
    )
    assert integral(released(1e6), V.mesh) == pytest.approx(1, abs=1e-10)
    level = solve(fractional(V, 0.7, 0.05, bcs=[], initial=2.0), 10, method)
    np.testing.assert_allclose(gathered(level(10)), 2, rtol=1e-11)


@pytest.mark.slow
def test_sums_of_powers_waves_lumping_and_vectors():
    V = space("interval", 20, shape=(2,))
    bcs, [x] = [dolfrac.zero_dirichlet(V)], ufl.SpatialCoordinate(V.mesh)
    initial = ufl.as_vector([x * (1 - x), ufl.sin(2 * np.pi * x)])
    for alpha, mass in (0.6, "consistent"), (1.6, "consistent"), (0.6, "lumped"):

        def rest(u, v):
            return inner(2 * Power(u, 0.2), v) * dx + 0.1 * laplacian(u, v)

        solution = solve(fractional(V, alpha, 0.7, rest, bcs=bcs, initial=initial, mass=mass), 0.5)
        dense = Dense(V, bcs, lumped=mass == "lumped")
        exact = dense.apply(
            lambda y, a=alpha: ml(-(y**0.7 + 2 * y**0.2 + 0.1 * y) * 0.5**a, a),
            dense.values(solution(0)),
        )
        assert dense.error(solution(0.5), exact) < 1e-10


def allen_cahn(V, alpha, s, kappa, **kwargs):
    x = ufl.SpatialCoordinate(V.mesh)
    initial = 0.3 * ufl.cos(2 * np.pi * x[0]) + 0.1
    return fractional(
        V,
        alpha,
        s,
        lambda u, v: (u**3 - u) * v * dx,
        kappa=kappa,
        bcs=[],
        initial=initial,
        **kwargs,
    )


@pytest.mark.slow
@pytest.mark.parallel
def test_allen_cahn_meets_its_tolerance_and_factorises_nothing_twice():
    V = space("interval", 16)
    problem = allen_cahn(V, 1.0, 0.6, 0.02)
    solution, dense = solve(problem, 3, Adaptive(1e-5)), Dense(V, [])
    w, v, power = fem.Function(V), ufl.TestFunction(V), 0.02 * dense_power(dense, 0.6)
    cubic, first = fem.form((w**3 - w) * v * dx), V.dofmap.index_map.local_range[0]

    def slope(t, y):
        w.x.array[: V.dofmap.index_map.size_local] = y[first:][: V.dofmap.index_map.size_local]
        w.x.scatter_forward()
        load = fem.Function(V)
        fem.assemble_vector(load.x.array, cubic)
        load.x.scatter_reverse(la.InsertMode.add)
        return -np.linalg.solve(dense.M, power @ y + gathered(load))

    exact = solve_ivp(slope, (0, 3), dense.values(solution(0)), "DOP853", rtol=1e-10, atol=1e-12)
    assert dense.error(solution(3), exact.y[:, -1]) < 1e-5
    assert solution.factorisations < 20 and solve(problem, 1, L1(5, 2)).factorisations == 0


@pytest.mark.slow
@pytest.mark.parametrize(("method", "order"), [(lambda n: BDF(2, n), 2), (lambda n: L1(n, 3), 1.5)])
def test_fixed_steps_keep_their_order_with_a_factor_in_time(method, order):
    mode = Mode(6)
    t, value = mode.time, mode.value**0.4
    source = (8 / 3 / np.pi**0.5 * t**1.5 + (1 + t) * value * t**2) * mode.phi
    bcs = [dolfrac.zero_dirichlet(mode.V)]
    problem = fractional(mode.V, 0.5, 0.4, kappa=1 + t, bcs=bcs, source=source, time=t)
    errors = [abs(mode.amplitude(solve(problem, 1, method(n)))[0] - 1) for n in (80, 160)]
    assert rate(errors) == pytest.approx(order, abs=0.1)


@pytest.mark.slow
@pytest.mark.parallel
def test_restart(folder):
    V = space("interval", 12)

    def stepper(s=0.6):
        return Stepper(allen_cahn(V, 0.7, s, 0.02), L1(6), end=1)

    whole, resumed = stepper(), stepper()
    whole.advance()
    whole.save(folder / "run")
    resumed.load(folder / "run")
    for run in whole, resumed:
        list(run)
    np.testing.assert_allclose(resumed.u.x.array, whole.u.x.array, atol=1e-11)
    with pytest.warns(UserWarning, match="another operator"):
        stepper(0.61).load(folder / "run")


@pytest.mark.slow
@pytest.mark.parallel_if(alpha=0.6)
@pytest.mark.parametrize(("alpha", "drift"), [(0.6, 0), (0.6, 20), (1.9, 0)])
def test_the_frequency_response(alpha, drift):
    V = space("interval", 30)
    bcs, frequencies = [dolfrac.zero_dirichlet(V)], np.array([0, 0.5, 5, 20])

    def rest(u, v):
        return (u + drift * u.dx(0)) * v * dx

    [x], v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    problem = fractional(V, alpha, 0.7, rest, bcs=bcs, source=x)
    found = dolfrac.frequency_response(problem, [v * dx], frequencies, rtol=1e-8)[:, 0]
    dense = Dense(V, bcs)
    A = (
        dense_power(dense, 0.7)
        + dense.matrix(rest(ufl.TrialFunction(V), v))[np.ix_(dense.free, dense.free)]
    )
    rows = dense.whole_mass[dense.free]
    load, sensor = rows @ gathered(start(V, x)), rows.sum(axis=1)
    exact = [sensor @ np.linalg.solve((1j * w) ** alpha * dense.M + A, load) for w in frequencies]
    np.testing.assert_allclose(found, exact, rtol=1e-7)


def sine_series(x, source, s, alpha, t, terms=200_000):
    """The solution for a δ on the unit interval. The terms are summed by Fejér's means."""
    k = np.pi * np.arange(1, terms)
    weights = np.clip(2 - 2 * k / k[-1], 0, 1)
    return (
        2
        * (weights * ml(-(k ** (2 * s)) * t**alpha, alpha).real * np.sin(k * source))
        @ np.sin(np.outer(k, x))
    )


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.4, 0.8])
def test_a_delta_converges_with_order_two_away_from_it(s):
    [exact], errors = sine_series([0.75], 0.25, s, 0.6, 0.1), []
    for n in 64, 128:
        V = space("interval", n)
        data = {"bcs": [dolfrac.zero_dirichlet(V)], "initial": PointDelta([[0.25]])}
        errors.append(abs(solve(fractional(V, 0.6, s, **data), 0.1).sample([[0.75]])[0, 0] - exact))
    assert rate(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
@pytest.mark.parallel
def test_refine_meets_its_tolerance_at_a_sensor():
    V = space("interval", 4)
    data = {"bcs": [dolfrac.zero_dirichlet(V)], "initial": PointDelta([[0.3]])}
    solution = solve(
        fractional(V, 0.6, 0.7, **data), 0.1, refine=dolfrac.Refine(1e-5, sensors=[[0.75]])
    )
    assert solution.sample([[0.75]])[0] == pytest.approx(
        sine_series([0.75], 0.3, 0.7, 0.6, 0.1), rel=1e-5
    )


@pytest.mark.slow
def test_a_disc_against_its_bessel_series():
    """The initial value (1 - r²)³ has the coefficients 96 J₄(k) / (k⁴ J₁(k)²)."""
    k = jn_zeros(0, 2000)
    terms = 96 * jv(4, k) / (k**4 * j1(k) ** 2) * ml(-(k**1.2) * 0.1**0.7, 0.7).real
    errors = []
    for n in 12, 24:
        domain = box("quadrilateral", n, 2.0)
        square = domain.geometry.x[:, :2] - 1
        domain.geometry.x[:, :2] = square * np.sqrt(1 - square[:, ::-1] ** 2 / 2)
        V, x = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)
        data = {"bcs": [dolfrac.zero_dirichlet(V)], "initial": (1 - inner(x, x)) ** 3}
        errors.append(
            abs(solve(fractional(V, 0.7, 0.6, **data), 0.1).sample([[0, 0]])[0, 0] - terms.sum())
        )
    assert rate(errors) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
@pytest.mark.parallel_if(cubic=0)
@pytest.mark.parametrize(("method", "cubic"), [(Krylov(), 0), (BDF(2, 4), 1)])
def test_gradients_by_the_exponent_the_factor_the_operator_and_the_data(method, cubic):
    V = space("interval", 8)
    s, kappa, wall = (fem.Constant(V.mesh, value) for value in (0.6, 0.5, 0.3))
    conductivity, initial = fem.Function(V), fem.Function(V)
    conductivity.interpolate(lambda x: 1 + x[0])
    initial.interpolate(lambda x: np.sin(3 * x[0]))

    def operator(u, v):
        return conductivity * inner(grad(u), grad(v)) * dx

    [x] = ufl.SpatialCoordinate(V.mesh)
    rest = (lambda u, v: u**3 * v * dx) if cubic else None
    data = {"bcs": [dolfrac.dirichlet(V, wall * (1 + x))], "initial": initial}
    problem = fractional(V, 0.7, s, rest, operator, kappa * (2 - x), **data)
    controls, sensors, times, h = [s, kappa, wall, conductivity, initial], [[0.4]], [0.2, 0.4], 1e-3
    slopes = solve(problem, times, method).gradient(controls, sensors, times, np.ones((2, 1)))
    for control, slope in zip(controls, slopes, strict=True):
        is_function = isinstance(control, fem.Function)
        values = control.x.array if is_function else control.value
        expected = gathered(slope) @ gathered(control) ** 2 if is_function else slope * values**2
        before, sums = values.copy(), []
        for shift in -2, -1, 1, 2:
            values[...] = before + shift * h * before**2
            sums.append(solve(problem, times, method).sample(sensors).sum())
        values[...] = before
        assert expected == pytest.approx(np.dot([1, -8, 8, -1], sums) / (12 * h), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("kept", [1, 40])
def test_many_exponents_do_not_use_up_the_communicators(kept):
    """The factors of 28 powers would take all of MPICH's."""
    mode = Mode()
    s = fem.Constant(mode.V.mesh, 0.5)
    mode.phi.x.array[:] += 1
    problem = fractional(mode.V, 0.6, s, bcs=[dolfrac.dirichlet(mode.V, 1.0)], initial=mode.phi)
    solutions = deque(maxlen=kept)
    for s.value in np.linspace(0.3, 0.9, 40):
        solutions.append(solve(problem, 0.1))
        exact = 1 + ml(-(mode.value**s.value) * 0.1**0.6, 0.6).real
        assert solutions[-1].sample([[0.5]]) == pytest.approx(exact, rel=1e-9)


@pytest.mark.slow
def test_the_exponent_and_the_order_are_fitted():
    mode, times = Mode(), np.geomspace(0.01, 1, 6)
    second = 12 * 64 * np.sin(np.pi / 8) ** 2 / (2 + np.cos(np.pi / 4))
    data = sum(
        c * ml(-(value**0.8) * times**0.6, 0.6).real
        for c, value in [(0.5**0.5, mode.value), (1, second)]
    )
    s, alpha = fem.Constant(mode.V.mesh, 1.0), fem.Constant(mode.V.mesh, 0.9)
    mode.phi.interpolate(lambda x: np.sin(np.pi * x[0]) + np.sin(2 * np.pi * x[0]))
    problem = fractional(mode.V, alpha, s, bcs=[dolfrac.zero_dirichlet(mode.V)], initial=mode.phi)
    result = dolfrac.fit(problem, [s, alpha], [[0.25]], times, data, sigma=1e-6, check_mesh=False)
    assert result.values == pytest.approx([0.8, 0.6], abs=1e-6)


@pytest.mark.parallel
@pytest.mark.slow
def test_refusals():
    V = space("interval")
    t, [x] = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)

    def with_extra(extra):
        return lambda u: Power(u, 0.5, lambda u, v: laplacian(u, v) + extra(u) * v * dx)

    for term, message in [
        (with_extra(lambda u: u.dx(0)), "must be symmetric"),
        (with_extra(lambda u: -u), "must be non-negative"),
        (with_extra(lambda u: 1e-12 * u), "lost in the rounding"),
        (with_extra(lambda u: u**3), "must be linear in u"),
        (with_extra(lambda u: t * u), "free of time"),
        (lambda u: Power(u, 1.2), r"lie in \(0, 1\]"),
        (lambda u: Power(u, 0), r"lie in \(0, 1\]"),
        (lambda u: Power(u, x), "one number"),
        (lambda u: Power(u, 0.5 + t), "one number"),
        (lambda u: Power(u**2, 0.5), "itself"),
        (lambda u: u * Power(u, 0.5), "linear in Power"),
        (lambda u: Dt(Power(u, 0.5) + u), "Dt cannot act on Power"),
    ]:
        with pytest.raises(ValueError, match=message):
            Problem(V, equation=lambda u, v, f=term: (Dt(u) + f(u)) * v * dx, bcs=[], time=t)
    with pytest.raises(ValueError, match="one Lagrange field"):
        fractional(mixed(V.mesh, element(V.mesh), element(V.mesh)), 0.5, 0.5, bcs=[])
    with pytest.raises(ValueError, match="Power works only inside"):
        Problem(V, 0.5, operator=lambda u, v: Power(u, 0.5) * v * dx, bcs=[])
    reaction = fem.Constant(V.mesh, 0.0)
    operator = lambda u, v: laplacian(u, v) + reaction * u * v * dx  # noqa: E731
    problem = fractional(V, 0.5, 0.5, operator=operator, bcs=[], initial=x)
    with pytest.raises(ValueError, match="Eigen takes no Power"):
        solve(problem, 1, dolfrac.Eigen())
    with pytest.raises(ValueError, match="infinite slope"):
        solve(problem, 1).gradient([reaction], [[0.3]], [1], [[1]])
    with pytest.raises(ValueError, match="not in a sensor"):
        solve(problem, 1).field(lambda u: Power(u, 0.5), 1)


if __name__ == "__main__":
    report(excess_of_steps if sys.argv[3:] else excess, lambda seed: "", *sys.argv[1:3])

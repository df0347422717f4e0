"""Krylov and Eigen on seeded random problems, against a dense eigendecomposition in mpmath.

A reading must meet rtol, or warn with an estimate that covers its error.
"""

import warnings

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem, la

import dolfrac
from dolfrac import Eigen, Krylov, Measured, PointDelta, Problem, solve

from support.problems import space
from support.references import Dense


def decades(rng, low, high):
    return float(10 ** rng.uniform(low, high))


def mittag_leffler(z, alpha, beta):
    """E_{α,β}(z) by its power series, or far out by its residue and asymptotic series."""
    radius = abs(z) ** (1 / alpha)
    if radius < 70:
        with mpmath.workdps(70):
            terms = range(int((3 * radius + 40) / alpha))
            return sum(z**k * mpmath.rgamma(alpha * k + beta) for k in terms)
    tail = -sum(mpmath.rgamma(beta - alpha * k) / z**k for k in range(1, int(60 / alpha)))
    if abs(mpmath.arg(z)) > alpha * mpmath.pi:
        return tail
    pole = mpmath.mpc(z) ** (1 / alpha)
    return tail + pole ** (1 - beta) * mpmath.exp(pole) / alpha


def draw_signal(rng, t, last):
    """g for dolfrac, and the same as terms (delay, c, p) that stand for c (t - delay)₊ᵖ."""
    kind, a, b = rng.integers(4), *np.sort(last * rng.random(2)).tolist()
    if kind == 0:
        p = rng.uniform(-0.9, 3)
        return t ** fem.Constant(t.ufl_domain(), p), [(0, 1, p)]
    if kind == 1:
        return ufl.conditional(ufl.And(t > a, t < b), 1, 0), [(a, 1, 0), (b, -1, 0)]
    if kind == 2:
        return lambda s: s > a, [(a, 1, 0)]
    slope = 2 / (mpmath.mpf(b) - a)
    return Measured([a, b], [1, 3]), [(0, 1, 0), (a, slope, 1), (b, -slope, 1)]


class Case:
    """A graded mesh of any size, with contrast, advection, and decay or growth in some cells."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        cell, n, degree = [("interval", 9, 1), ("interval", 4, 2), ("triangle", 2, 1)][seed % 3]
        length, self.last = decades(rng, -9, 3), decades(rng, -6, 6)
        self.V = V = space(cell, n, degree)
        domain, gdim = V.mesh, V.mesh.geometry.dim
        domain.geometry.x[:] = length * domain.geometry.x ** rng.choice([1, 3])
        self.alpha = float(rng.choice([1, 0.999, *rng.uniform(0.2, 1, 3)]))
        rate = self.last**-self.alpha
        diffusivity = rate * length**2 * decades(rng, -3, 2)

        def by_cell(values):
            field = fem.Function(fem.functionspace(domain, ("DG", 0)))
            field.interpolate(lambda x: values[(len(values) * x[0] / length).astype(int)])
            return field

        kappa = by_cell(diffusivity * decades(rng, 0, 4) ** rng.random(3))
        storage = by_cell(decades(rng, 0, 2) ** rng.random(3))
        growth = rng.choice([0, -(decades(rng, 0, 1.4) ** self.alpha)])
        reaction = by_cell(rate * np.array([decades(rng, -3, 2), 0, growth]))
        peclet = rng.choice([0, 0, decades(rng, -8, 0.7)])
        wind = fem.Constant(domain, peclet * diffusivity / length)

        def operator(u, v):
            diffusion = kappa * ufl.inner(ufl.grad(u), ufl.grad(v))
            return (diffusion + (wind * u.dx(0) + reaction * u) * v) * ufl.dx

        bcs = [dolfrac.zero_dirichlet(V)] if gdim == 1 and rng.random() < 0.6 else []
        t = fem.Constant(domain, 0.0)
        g, self.terms = draw_signal(rng, t, self.last)
        shape, load = by_cell(rng.normal(size=3)), fem.Function(V)
        fem.assemble_vector(load.x.array, fem.form(shape * ufl.TestFunction(V) * ufl.dx))
        load.x.scatter_reverse(la.InsertMode.add)
        initial = PointDelta([length * rng.random(gdim)], length**gdim * rng.integers(2))
        self.problem = Problem(
            V,
            self.alpha,
            bcs=bcs,
            operator=operator,
            storage=storage,
            initial=initial,
            source=(g, shape),
            time=t,
        )
        self.dense = Dense(V, bcs, operator, storage)
        self.load = self.dense.values(load)
        self.method = (Eigen if not peclet and rng.random() < 0.4 else Krylov)(
            rtol=decades(rng, -11, -4)
        )

    def exact(self, start, times):
        with mpmath.workdps(40):
            alpha = mpmath.mpf(self.alpha)
            M, K = (mpmath.matrix(a.tolist()) for a in (self.dense.M, self.dense.K))
            values, X = mpmath.eig(M**-1 * K)
            initial, forced = X**-1 * mpmath.matrix(start), (M * X) ** -1 * mpmath.matrix(self.load)

            def response(value, age, p):
                E = mittag_leffler(-value * age**alpha, alpha, alpha + p + 1)
                return mpmath.gamma(p + 1) * age ** (alpha + p) * E

            for t in map(mpmath.mpf, times):
                amplitudes = [
                    a * mittag_leffler(-value * t**alpha, alpha, 1)
                    + b
                    * sum(
                        c * response(value, t - d, mpmath.mpf(p)) for d, c, p in self.terms if d < t
                    )
                    for value, a, b in zip(values, initial, forced, strict=True)
                ]
                yield np.array([float(mpmath.re(entry)) for entry in X * mpmath.matrix(amplitudes)])


@pytest.mark.parametrize("seed", range(45))
@pytest.mark.slow_unless(seed=[0, 1, 2, 3, 4, 5])
@pytest.mark.parametrize("directly", [False, True], indirect=True)
def test_a_reading_meets_rtol_or_says_that_it_does_not(seed):
    case = Case(seed)
    first = case.last / decades(case.rng, 0, 8)
    solution = solve(case.problem, [first, case.last], case.method)
    times = [case.last, case.last * case.rng.random(), first / decades(case.rng, 0, 3)]
    for t, exact in zip(times, case.exact(case.dense.values(solution(0)), times), strict=True):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            u = solution(t)
        if not exact.any():
            assert not case.dense.values(u).any()
        elif caught:
            assert solution.error_estimate > case.method.rtol
            assert min(case.dense.error(u, exact), 1) < 10 * solution.error_estimate
        else:
            assert case.dense.error(u, exact) <= case.method.rtol

"""Random forms keep their value through every rewriting on the way to the discrete system.

Each component of a piecewise constant field has a formula of its own. With the midpoint rule, an
entry of the system is then that formula in one cell, which NumPy gives as well.
"""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfrac
from dolfrac import Dt
from dolfrac.model.problem import discretisation_of

from support.problems import box, space
from support.random_forms import NUMPY, UFL, affine, of_u, plus, positive

COMPONENTS = 5
TIMES = (0.1, 0.7)
LEAD = 0.1
"""It is added to the time in a formula, which may divide by that."""
MIDPOINT = ufl.dx(degree=1)

pytestmark = pytest.mark.serial


class Cells:
    def __init__(self, seed, count=6):
        self.rng = np.random.default_rng(seed)
        domain = box("interval", count)
        self.V = fem.functionspace(domain, ("DG", 0, (COMPONENTS,)))
        self.time = fem.Constant(domain, 0.0)
        self.h = 1 / count
        self.x = self.V.tabulate_dof_coordinates()[:, 0]
        self.state = self.rng.uniform(0.1, 1, count * COMPONENTS)

    def random(self, make):
        return [make(self.rng) for _ in range(COMPONENTS)]

    def as_ufl(self, formulas, u=(None,) * COMPONENTS):
        at = {"x": ufl.SpatialCoordinate(self.V.mesh)[0], "t": self.time + LEAD}
        return ufl.as_vector([f(UFL, at | {"u": u[i]}) for i, f in enumerate(formulas)])

    def integrals(self, formulas, t, state=None):
        u = (self.state if state is None else state).reshape(-1, COMPONENTS)
        at = {"x": self.x, "t": t + LEAD + 0 * self.x}
        columns = [f(NUMPY, at | {"u": u[:, i]}) for i, f in enumerate(formulas)]
        return self.h * np.column_stack(columns).ravel()

    def slopes(self, formulas, t, step=1e-6):
        above, below = (self.integrals(formulas, t, self.state + s) for s in (step, -step))
        return (above - below) / (2 * step)

    def system(self, integrand, **data):
        def equation(u, v):
            return ufl.inner(integrand(u), v) * MIDPOINT

        problem = dolfrac.Problem(self.V, equation=equation, bcs=[], time=self.time, **data)
        return discretisation_of(problem).assemble(dolfrac.L1(1).frequencies_up_to(1))


def assert_same(found, expected, rtol=1e-12):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=rtol)


def assert_operator(cells, formulas):
    system = cells.system(lambda u: Dt(u) + cells.as_ufl(formulas, u))
    for t in TIMES:
        now = system.at(t)
        load = 0 if now.load is None else now.load
        assert_same(now.operator.residual(cells.state) - load, cells.integrals(formulas, t))
        jacobian = now.operator.free if system.linear else now.operator.jacobian(cells.state)
        assert_same(jacobian.diagonal, cells.slopes(formulas, t), rtol=1e-5)


def an_affine_operator(seed):
    cells = Cells(seed)
    assert_operator(cells, cells.random(lambda rng: affine(rng, ["x", "x", "t"])))


def a_nonlinear_operator(seed, count=6):
    cells = Cells(seed, count)
    assert_operator(
        cells, cells.random(lambda rng: plus(affine(rng, ["x"]), of_u(rng, ["x", "t"])))
    )


def a_nonlinear_operator_whose_linear_terms_go_to_a_matrix(seed):
    a_nonlinear_operator(seed, count=64)


def a_source_that_separates(seed):
    def formula(rng):
        g, profile, below = (
            positive(rng, ["t"], 1),
            positive(rng, ["x"], 1),
            positive(rng, ["x"], 0),
        )
        return lambda lib, at: (g(lib, at) * profile(lib, at) + 1) / below(lib, at)

    cells = Cells(seed)
    formulas = cells.random(formula)
    source = ufl.inner(cells.as_ufl(formulas), ufl.TestFunction(cells.V)) * MIDPOINT
    system = cells.system(Dt, source=source)
    assert system.reason_for_stepping is None
    for t in TIMES:
        assert_same(system.at(t).load, cells.integrals(formulas, t))


def a_lumped_mass(seed):
    def formula(rng):
        above, below = positive(rng, ["x"], 0), positive(rng, ["x"], 0)
        return lambda lib, at: 3 * at["u"] / below(lib, at) + above(lib, at) * at["u"]

    cells = Cells(seed)
    formulas = cells.random(formula)
    system = cells.system(lambda u: cells.as_ufl(formulas, Dt(u)), mass="lumped")
    assert_same(system.matrices[0] @ cells.state, cells.integrals(formulas, 0))


def a_storage(seed):
    cells = Cells(seed)
    formulas = cells.random(lambda rng: of_u(rng, ["x", "t"]))
    system = cells.system(lambda u: Dt(cells.as_ufl(formulas, u)), initial=[0.55] * COMPONENTS)
    for t in TIMES:
        [storage] = system.at(t).storages
        assert_same(storage.stored(cells.state), cells.integrals(formulas, t))
        assert_same(storage.jacobian(cells.state).diagonal, cells.slopes(formulas, t), rtol=1e-5)


def interpolated_data(seed):
    cells = Cells(seed)
    formulas = cells.random(lambda rng: positive(rng, ["x"]))
    system = cells.system(Dt, initial=cells.as_ufl(formulas), projection="interpolate")
    assert_same(cells.h * system.initial, cells.integrals(formulas, 0))


KINDS = [
    an_affine_operator,
    a_nonlinear_operator,
    a_nonlinear_operator_whose_linear_terms_go_to_a_matrix,
    a_source_that_separates,
    a_lumped_mass,
    a_storage,
    interpolated_data,
]


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("check", KINDS)
@pytest.mark.slow_unless(seed=0)
@pytest.mark.exhaustive_if(seed=list(range(2, 20)))
def test_a_random_form_keeps_its_value(check, seed):
    check(seed)


def test_a_modulus_that_a_rewriting_puts_under_another_keeps_its_operand():
    V = space("interval", 2)
    distance = abs(ufl.SpatialCoordinate(V.mesh)[0] + 1)

    def equation(u, v):
        return (Dt(u) + ufl.tanh(abs(u)) + abs(u + distance) - distance) * v * ufl.dx

    problem = dolfrac.Problem(V, equation=equation, bcs=[], initial=1)
    [[u]] = dolfrac.solve(problem, 1, dolfrac.L1(1)).sample([[0.5]])
    assert u - 1 + np.tanh(u) + u == pytest.approx(0, abs=1e-10)

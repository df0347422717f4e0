"""Valid equations that UFL's own tools misjudge. None depends on x, so all have closed forms."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

from dolfrac import Dt, Problem, solve

from support.problems import clamped, laplacian, space
from support.references import relative


def at_one(V, equation, **data):
    return solve(Problem(V, equation=equation, bcs=[], **data), 1).sample([[0.5]]).ravel()


@pytest.mark.parametrize(
    ("reaction", "exact"),
    [
        (lambda u: -1 / u, 6**0.5),
        (lambda u: -(u**-2.0), 11 ** (1 / 3)),
        (lambda u: u * ufl.ln(u), 2 ** math.exp(-1)),
    ],
    ids=["1/u", "power", "u ln u"],
)
def test_a_term_beside_dt_may_have_no_value_at_zero(reaction, exact):
    found = at_one(space("interval", 2), lambda u, v: (Dt(u) + reaction(u)) * v * dx, initial=2)
    assert found == pytest.approx([exact], rel=1e-6)


def test_a_vector_may_have_a_component_without_u():
    V = space("interval", 2, shape=(2,))
    found = at_one(V, lambda u, v: inner(Dt(u) - ufl.as_vector([u[1], 3]), v) * dx)
    np.testing.assert_allclose(found, [1.5, 3], rtol=1e-10)
    source = ufl.as_vector([1, 2])
    found = at_one(V, lambda u, v: inner(Dt(ufl.as_vector([u[0], 3])) + u, v) * dx, source=source)
    np.testing.assert_allclose(found, [1 - math.exp(-1), 2], rtol=1e-6)


def test_inner_and_dot_are_the_same_under_dt():
    V = space("interval", 8)
    b = fem.Constant(V.mesh, [0.1])

    def solution(product):
        def equation(u, v):
            return Dt(u + product(b, grad(u)), 0.5) * v * dx + laplacian(u, v)

        return solve(clamped(V, None, equation=equation, initial=1), 0.1)(0.1)

    assert relative(solution(inner), solution(ufl.dot)) < 1e-10


@pytest.mark.parallel
def test_an_operator_whose_derivative_vanishes():
    def equation(u, v):
        return (Dt(u, 0.5) - ufl.conditional(u < 5, 1.0, 0.0)) * v * dx

    assert at_one(space("interval", 4), equation) == pytest.approx([1 / math.gamma(1.5)], rel=1e-6)

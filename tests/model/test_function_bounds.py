"""The bounds on a Function hold its values, whatever its entries mean."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfrac
from dolfrac.model.symbolic.function_bounds import bounds_in_cells

from support.problems import box, element, mixed, space

SPACES = {
    "quadratic": lambda m: fem.functionspace(m, ("Lagrange", 2, (2,))),
    "Gauss nodes": lambda m: fem.functionspace(
        m, element(m, "DG", 1, lagrange_variant=basix.LagrangeVariant.gl_centroid)
    ),
    "modal": lambda m: fem.functionspace(
        m, element(m, "DG", 2, lagrange_variant=basix.LagrangeVariant.legendre)
    ),
    "Crouzeix-Raviart": lambda m: fem.functionspace(m, ("CR", 1)),
    "macro": lambda m: fem.functionspace(m, element(m, "iso")),
    "mixed": lambda m: mixed(m, element(m, "RT"), element(m, degree=3)),
}


@pytest.mark.parametrize("name", SPACES)
@pytest.mark.slow_unless(name="quadratic")
@pytest.mark.parallel_if(name="mixed")
def test_bounds_hold_the_values_in_each_cell(name):
    domain = box(n=2)
    f = fem.Function(SPACES[name](domain))
    f.x.array[:] = np.random.default_rng(0).normal(size=len(f.x.array))
    lattice = basix.create_lattice(domain.basix_cell(), 12, basix.LatticeType.equispaced, True)
    for place in np.ndindex(f.ufl_shape):
        low, high = bounds_in_cells(f, place)
        cells = np.arange(len(low), dtype=np.int32)
        values = fem.Expression(f[place] if place else f, lattice).eval(domain, cells)
        spread = np.ptp(values, axis=1)
        assert (low <= values.min(axis=1) + 1e-12).all()
        assert (values.max(axis=1) <= high + 1e-12).all()
        assert (high - low <= 4 * spread).all()


@pytest.mark.parallel
@pytest.mark.slow
def test_a_pulse_whose_time_a_flux_sets_is_found():
    V = space(n=4)
    t, flux = fem.Constant(V.mesh, 0.0), fem.Function(fem.functionspace(V.mesh, ("RT", 1)))
    flux.interpolate(lambda x: np.array([1 + 0 * x[0], 0 * x[0]]))
    source = 1 + 1e3 * ufl.conditional(abs(flux[0] * t - 0.7) < 1e-3, 1, 0)
    solution = dolfrac.solve(dolfrac.Problem(V, 1, bcs=[], source=source, time=t), 1)
    assert solution.sample([[0.5, 0.5]]) == pytest.approx(3, rel=1e-5)

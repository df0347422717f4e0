"""Biot's equations on Taylor-Hood elements, against the solutions of Mandel and of Cryer.

The pressure is linear in each cell and loads the skeleton, so both fields are of order 2.
"""

import numpy as np
import pytest

from dolfrac import BDF, Adaptive, Krylov, solve

from support.poroelasticity import (
    Material,
    cryer,
    cryer_exact,
    cryer_radial,
    cryer_series,
    mandel,
    mandel_exact,
    mandel_force,
    mandel_series,
)
from support.references import ml, rate

SKELETONS = {
    "elastic": Material(),
    "fractional": Material(shear_viscosity=0.3, bulk_viscosity=0.1, alpha=0.5),
}
each_skeleton = pytest.mark.parametrize("skeleton", SKELETONS)

# The central pressure is near its peak at one of the first two times, and falls at the last.
TIMES = np.array([0.03, 0.1, 0.3])
# This is far below the errors in space. The bounds on those are at most 1.2 times what the worse
# skeleton gives, and rounding does not move them.
KRYLOV = Krylov(1e-6)
# Talbot's rule has 13 digits, and the series are cut off where their terms are below exp(-1000).
REFERENCE_TOLERANCE = 1e-11
DECADES = np.logspace(-2, 1, 7)
# Midpoints of 210 intervals. They fall at many places within the cells of every mesh here.
LINE = (np.arange(210) + 0.5) / 210


def errors_of(values, exact, weights=1):
    """For each component, the largest relative error in the mean square along a line."""
    error, size = (np.sum(weights * np.swapaxes(a, 1, 2) ** 2, 2) for a in (values - exact, exact))
    return np.sqrt(error / size).max(axis=0)


def creep(times, modulus, viscosity, alpha):
    """The strain of a fractional Kelvin-Voigt element under a unit stress."""
    return (1 - ml(-modulus / viscosity * times**alpha, alpha).real) / modulus


def test_mandels_transform_gives_the_classical_series():
    points = [[0, 0], [0.4, 0.7], [0.9, 0.2], [1, 1]]
    inverted, series = (f(Material(), points, DECADES) for f in (mandel_exact, mandel_series))
    np.testing.assert_allclose(inverted, series, rtol=0, atol=REFERENCE_TOLERANCE)


def test_mandels_transform_creeps_as_a_dry_slab_does():
    # With ζ/K = η/G the Poisson ratio stays, and the modulus 4G(M - G)/M relaxes as G does.
    dry = Material(shear=1.5, bulk=1, biot=0, shear_viscosity=0.3, bulk_viscosity=0.2, alpha=0.6)
    settlement = -mandel_exact(dry, [[0, 1]], DECADES)[:, 0, 1]
    np.testing.assert_allclose(settlement, creep(DECADES, 3, 0.6, 0.6), rtol=REFERENCE_TOLERANCE)


@each_skeleton
@pytest.mark.parallel_if(skeleton="fractional")
@pytest.mark.slow
def test_mandels_slab_converges_under_a_constant_force(skeleton):
    material, diagonal = SKELETONS[skeleton], np.column_stack([LINE, LINE])
    exact, errors = mandel_exact(material, diagonal, TIMES), []
    for n in (8, 16):
        problem, (_, base) = mandel(n, material)
        solution = solve(problem, TIMES, KRYLOV)
        errors.append(errors_of(solution.sample(diagonal), exact))
    np.testing.assert_allclose(rate(errors), 2, atol=0.05)
    np.testing.assert_array_less(errors[-1], [6e-4, 2.3e-4, 2.2e-3])

    # The plate bends by less than the force over its stiffness, and the base bears that force.
    assert np.ptp(solution.sample([[0, 1], [0.5, 1], [1, 1]])[:, :, 1], axis=1).max() < 1e-6
    np.testing.assert_allclose(solution.sample([base]), -1, rtol=10 * KRYLOV.rtol)

    # The sides drain first and pass their load to the centre, whose pressure rises by 8 to 11%
    # above that of the undrained elastic slab.
    centre = solution.sample([[0, 0]])[:, 0, 2]
    np.testing.assert_allclose(centre, mandel_exact(material, [[0, 0]], TIMES)[:, 0, 2], rtol=3e-3)
    assert centre.max() > 1.07 * material.skempton * (1 + material.poisson_ratios[1]) / 3


@each_skeleton
@pytest.mark.parallel_if(skeleton="fractional")
@pytest.mark.slow
def test_the_outflow_is_the_force_on_a_sinking_plate(skeleton):
    material, times = SKELETONS[skeleton], TIMES[1:]
    exact, errors = mandel_force(material, times, lambda z: z**-2), []
    for n in (8, 4):
        problem, (plate, _) = mandel(n, material, settlement=lambda t: t)
        force = solve(problem, times, KRYLOV).sample([plate])[:, 0]
        errors.insert(0, np.abs(force / exact - 1).max())
    assert rate(errors) == pytest.approx(2, abs=0.05)
    assert errors[-1] < 1.2e-3

    def error_in_time(method):
        """Against `Krylov`, on the coarse mesh."""
        return np.abs(solve(problem, times, method).sample([plate])[:, 0] / force - 1).max()

    # rtol bounds the fields, and the force holds their gradients and a derivative in time.
    assert error_in_time(Adaptive(1e-5)) < 1e-4
    errors = [error_in_time(BDF(2, steps)) for steps in (30, 60)]
    assert rate(errors) == pytest.approx(2, abs=0.15)
    assert errors[-1] < 1e-4


def test_cryers_transform_gives_the_classical_series():
    centre = cryer_exact(Material(), [0], DECADES)[:, 0, 1]
    series = cryer_series(Material(), DECADES)
    np.testing.assert_allclose(centre, series, rtol=0, atol=REFERENCE_TOLERANCE)


def test_cryers_transform_creeps_as_a_dry_ball_does():
    dry = SKELETONS["fractional"]._replace(biot=0)
    shrinkage = -3 * cryer_exact(dry, [1], DECADES)[:, 0, 0]
    exact = creep(DECADES, dry.bulk, dry.bulk_viscosity, dry.alpha)
    np.testing.assert_allclose(shrinkage, exact, rtol=REFERENCE_TOLERANCE)


@each_skeleton
@pytest.mark.slow
def test_cryers_ball_converges_in_the_radius(skeleton):
    material = SKELETONS[skeleton]
    exact, errors = cryer_exact(material, LINE, TIMES), []
    for n in (32, 64):
        solution = solve(cryer_radial(n, material), TIMES, KRYLOV)
        errors.append(errors_of(solution.sample(LINE[:, None]), exact, weights=LINE**2))
    np.testing.assert_allclose(rate(errors), 2, atol=0.05)
    np.testing.assert_array_less(errors[-1], [1.3e-4, 1.8e-4])
    centre = solution.sample([[0]])[:, 0, 1]
    np.testing.assert_allclose(centre, cryer_exact(material, [0], TIMES)[:, 0, 1], rtol=6.5e-4)


@each_skeleton
@pytest.mark.parallel_if(skeleton="fractional")
@pytest.mark.slow
def test_an_octant_of_cryers_ball(skeleton):
    material, n = SKELETONS[skeleton], 4
    directions = np.array([[3, 0, 0], [0, 3, 0], [0, 0, 3], [1, 2, 2], [3**0.5] * 3]) / 3
    solution = solve(cryer(n, material), TIMES, Krylov(1e-5))
    centre = solution.sample([[0, 0, 0]])[:, 0, 3]
    surface = np.sum(solution.sample(directions)[:, :, :3] * directions, axis=2)

    # The pressure rises some 40% above that of the undrained elastic ball. Four shells err by 7%.
    exact = cryer_exact(material, [0, 1], TIMES)
    np.testing.assert_allclose(centre, exact[:, 0, 1], rtol=0.08)
    assert np.abs(surface / exact[:, 1:, 0] - 1).max() < 0.026
    assert centre.max() > 1.35 * material.skempton

    # Nearly all of that error is radial, so as many cells in the radius alone give the same values.
    radial = solve(cryer_radial(n, material), TIMES, KRYLOV).sample([[0], [1]])
    np.testing.assert_allclose(centre, radial[:, 0, 1], rtol=2.4e-3)
    assert np.abs(surface / radial[:, 1:, 0] - 1).max() < 3.7e-3

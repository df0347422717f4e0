"""Each demo runs, at a small size where it is costly, and gives a number that is known."""

import csv

import ageing
import allen_cahn
import battery
import breakthrough
import cahn_hilliard
import control
import corner
import cylinder
import impedance
import infiltration
import initial_state
import leak
import levy
import numpy as np
import paper
import paper_examples
import potential
import pulse
import pumping
import pytest
import reaction
import ring
import sphere
import spill
import square_delta
import tracer
import zener
from scipy.optimize import least_squares

import dolfrac

from support import COMM

at_most_two_ranks = pytest.mark.skipif(COMM.size > 2, reason="too slow on shared cores")


def has_picture(path):
    COMM.barrier()
    return path.read_bytes().startswith(b"\x89PNG")


@at_most_two_ranks
@pytest.mark.slow
def test_the_coarser_columns_of_the_paper(folder):
    rows = paper.main(folder, most_cells=33, most_steps=1000)
    assert len(rows) == 144
    assert [row for row in rows if abs(row["dolfrac"] / float(row["recomputed"]) - 1) > 0.01] == []
    assert all(has_picture(folder / f"paper_figure_{n}.png") for n in (1, 2, 3))
    with (folder / "paper_tables.csv").open() as file:
        assert [float(row["dolfrac"]) for row in csv.DictReader(file)] == [
            row["dolfrac"] for row in rows
        ]


@pytest.mark.slow
def test_the_lumped_start_improves_example_d():
    u = dolfrac.solve(paper_examples.problem("d", 128, mass="lumped", projection="lumped"), 0.1)(
        0.1
    )
    assert paper_examples.errors("d", u, paper_examples.exact("d", 0.5, 0.1))[
        "L2"
    ] == pytest.approx(4.11e-5, rel=0.01)


@pytest.mark.slow
def test_square_delta(folder):
    table = square_delta.main(folder)
    assert table.errors["L2"][-1] == pytest.approx(4.051e-5, rel=0.01)
    assert table.errors["H1"][-1] == pytest.approx(1.955e-2, rel=0.01)
    assert has_picture(folder / "square_delta.png")


@pytest.mark.slow
def test_ring(folder):
    cells = (16, 32, 64, 128)
    for table in (ring.main(folder, cells), ring.study(2, cells, initial=ring.ring())[0]):
        assert table.rates("L2").mean() == pytest.approx(1.5, abs=0.1)
        assert table.rates("H1").mean() == pytest.approx(0.5, abs=0.1)
    assert has_picture(folder / "ring.png")


@pytest.mark.slow
def test_sphere(folder):
    table = sphere.main(folder, (16, 32))
    assert table.rates("L2")[-1] == pytest.approx(1.5, abs=0.2)
    assert table.rates("H1")[-1] == pytest.approx(0.5, abs=0.2)


@pytest.mark.slow
def test_tracer(folder):
    result = tracer.main(folder)
    # Nothing has reached the well after ten days, so all of the mass is still there.
    assert result["released"] == pytest.approx(1, abs=1e-12)
    assert result["left on day 10"] == pytest.approx(1, abs=1e-6)
    assert result["left on day 400"] == pytest.approx(result["left on day 400, by BDF2"], abs=1e-5)
    assert result["left on day 400"] < 0.9
    assert has_picture(folder / "tracer.png")


@pytest.mark.slow
def test_allen_cahn(folder):
    energies = allen_cahn.main(folder, end=20.0)
    # A thin interface has the energy (2√2/3) ε for each unit of length. The two circles lose the
    # stretch where they touch.
    circles = 2 * 2**0.5 / 3 * allen_cahn.EPSILON * 2 * 2 * np.pi * 0.2
    assert 0.85 * circles < energies[0] < circles
    assert (np.diff(energies) < 0).all()
    assert all(has_picture(folder / f"allen_cahn{kind}.png") for kind in ("", "_steps"))


@pytest.mark.serial
@pytest.mark.slow
def test_breakthrough(folder):
    results = breakthrough.main(folder, ["boron"], cells=8)
    classical, fractional, two_region = (results["boron", model] for model in breakthrough.MODELS)
    # A fit by other code gave α = 0.758 and a misfit of 0.045.
    assert fractional.values[2] == pytest.approx(0.758, abs=0.001)
    assert fractional.misfit == pytest.approx(0.045, abs=0.0005)
    assert fractional.misfit < two_region.misfit < classical.misfit
    assert has_picture(folder / "breakthrough.png")


@at_most_two_ranks
@pytest.mark.slow
def test_spill(folder):
    found = spill.main(folder)
    np.testing.assert_allclose(found.points, spill.SPILL.points, atol=0.4)  # Half a cell.
    np.testing.assert_allclose(found.weights, spill.SPILL.weights, rtol=0.02)
    assert has_picture(folder / "spill.png")


@pytest.mark.slow
def test_initial_state(folder):
    assert initial_state.main(folder, cells=12) < 0.1
    assert has_picture(folder / "initial_state.png")


@pytest.mark.slow
def test_leak():
    assert leak.main() < 0.05


@pytest.mark.slow
def test_potential():
    assert potential.main(cells=20) < 0.06


@pytest.mark.slow
def test_reaction():
    assert reaction.main(cells=15) < 0.1


@pytest.mark.slow
@pytest.mark.parallel
def test_control():
    assert control.main(cells=16, steps=20) < 0.06


@pytest.mark.slow
def test_zener(folder):
    assert zener.main(folder) < 1e-10
    assert has_picture(folder / "zener.png")


@pytest.mark.slow
def test_pulse(folder):
    for alpha, share in pulse.main(folder).items():
        assert share == pytest.approx(pulse.crossed_share(alpha), rel=1e-5)
    assert has_picture(folder / "pulse.png")


@at_most_two_ranks
@pytest.mark.slow
def test_cahn_hilliard(folder):
    masses, energies = cahn_hilliard.main(folder, cells=24)
    np.testing.assert_allclose(masses, cahn_hilliard.MEAN, rtol=1e-6)
    assert np.ptp(masses) < 1e-12
    assert energies[-1] < 0.75 * energies[0] == 0.75 * energies.max()
    assert all(has_picture(folder / f"cahn_hilliard{kind}.png") for kind in ("", "_steps"))


@pytest.mark.slow
def test_corner(folder):
    solution = corner.main(folder, rtol=1e-5)
    # By reciprocity, the place of the release reads the same of a release at the sensor.
    V = solution.V
    initial = dolfrac.PointDelta(corner.SENSORS[:1])
    swapped = dolfrac.Problem(V, 0.5, bcs=[dolfrac.zero_dirichlet(V)], initial=initial)
    expected = dolfrac.solve(swapped, corner.TIMES).sample([[-0.45, 0.35]])
    np.testing.assert_allclose(solution.sample(corner.SENSORS[:1]), expected, rtol=1e-5)
    assert solution.space_error(corner.SENSORS) < 1e-5
    assert all(has_picture(folder / f"corner{kind}.png") for kind in ("", "_zoom"))


@pytest.mark.slow
def test_infiltration(folder):

    entered, gained = infiltration.main(folder, cells=50, steps=24)
    assert entered == pytest.approx(gained, rel=1e-10) and gained > 1
    assert has_picture(folder / "infiltration.png")


@pytest.mark.slow
def test_impedance(folder):
    assert impedance.main(folder, rtol=1e-3) < 1e-3
    assert has_picture(folder / "impedance.png")


@at_most_two_ranks
@pytest.mark.slow
def test_pumping(folder):
    """The values are those of least squares with the formula for an endless aquifer."""
    theis, fractional = pumping.main(folder, rtol=1e-2)
    np.testing.assert_allclose(theis.values, [462.62, 1.7788e-4], rtol=5e-3)
    np.testing.assert_allclose(fractional.values, [359.06, 7.4246e-4, 0.77323], rtol=5e-3)
    np.testing.assert_allclose([theis.misfit, fractional.misfit], [0.0501, 0.0333], rtol=5e-3)
    assert has_picture(folder / "pumping_fractional.png")


@pytest.mark.slow
def test_battery(folder):
    """The reference is a fit of the circuit's formula, from the values that impedance.py finds."""
    published = np.array([0.0165, 0.00868, 3.32, 0.00539, 0.220, 0.0631, 233])
    frequencies, data = battery.measured()

    def residuals(factors):
        (R0, R1, C1, R2, C2, Z0, tau), z = factors * published, 1j * frequencies
        warburg = Z0 / np.sqrt(z * tau) / np.tanh(np.sqrt(z * tau))
        return (R0 + 1 / (1 / R1 + z * C1) + 1 / (z * C2 + 1 / (R2 + warburg)) - data).view(float)

    expected = published * least_squares(residuals, np.ones(7), gtol=1e-14).x
    result = battery.main(folder)
    np.testing.assert_allclose(result.values, expected, rtol=2e-3)
    assert (np.abs(result.values - published) < result.errors / 2).all()
    assert has_picture(folder / "battery.png")


@at_most_two_ranks
@pytest.mark.slow
def test_cylinder(folder):
    result = cylinder.main(folder, cells=4)
    assert result.values == pytest.approx([cylinder.ORDER, cylinder.PERMEABILITY], rel=0.1, abs=0)
    assert result.misfit < 1.25 and has_picture(folder / "cylinder.png")


@pytest.mark.slow
def test_ageing(folder):
    assert ageing.main(folder) < 0.1 and has_picture(folder / "ageing.png")


@pytest.mark.slow
def test_levy(folder):
    assert levy.main(folder, cells=24).values == pytest.approx(
        [levy.EXPONENT, levy.ORDER], abs=0.01
    )
    assert has_picture(folder / "levy.png")

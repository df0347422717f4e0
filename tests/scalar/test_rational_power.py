"""The rational approximation of a power, against NumPy's powers and logarithms."""

import numpy as np
import pytest

from dolfrac.scalar.rational_power import ACCURACY, RationalPower


@pytest.mark.parametrize("s", [0.001, 0.1, 0.5, 0.77, 1 - 1e-9, 1])
@pytest.mark.parametrize("decades", [3, 7, 20])
def test_the_power_and_its_slope_by_the_exponent(s, decades):
    rule = RationalPower.of(s, 3e-5, 3e-5 * 10.0**decades)
    x = 3e-5 * 10.0 ** np.random.default_rng(0).uniform(0, decades, 1000)
    fractions = 1 / np.add.outer(x, rule.poles)
    np.testing.assert_allclose(x * (fractions @ rule.weights), x**s, rtol=2 * ACCURACY)
    assert len(rule.poles) <= 6 + 3.4 * decades and (rule.weights >= 0).all()
    simple, double = rule.fitted(lambda x: x ** (s - 1) * np.log(x), lambda x: x ** (s - 1), 2)
    slopes = x ** (1 - s) * (fractions @ simple + fractions**2 @ double)
    np.testing.assert_allclose(slopes, np.log(x), atol=1e-6, rtol=0)

"""The manual's recipe for periodic conditions, where scifem is installed."""

import re

import numpy as np
import pytest

from support import ROOT
from support.references import ml


@pytest.mark.slow
@pytest.mark.parallel
def test_a_wave_leaves_on_one_side_and_returns_on_the_other():
    pytest.importorskip("scifem.periodic")
    [recipe] = re.findall(r"^```py\n(.*?)^```", (ROOT / "docs/recipes.md").read_text(), re.S | re.M)
    names = {}
    exec(recipe, names)
    x = np.array([0, 0.2, 0.7, 1])
    wave = ml(-(4 * np.pi**2 + 10j * np.pi) * 0.01**0.7, 0.7) * np.exp(2j * np.pi * x)
    found = names["solution"].sample(np.column_stack([x, 0.3 + 0 * x]))[0]
    np.testing.assert_allclose(found, wave.imag, atol=1e-3)

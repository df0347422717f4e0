import pytest

from dolfrac.methods.stepfree.galerkin import banded
from dolfrac.methods.stepfree.lanczos import all_modes


@pytest.fixture(autouse=True)
def directly(request, monkeypatch):
    """Systems here are small, to have dense references. They get bases unless this is set."""
    if not getattr(request, "param", False):
        monkeypatch.setattr(banded, "_MOST_UNKNOWNS", 0)
        monkeypatch.setattr(all_modes, "_MOST_UNKNOWNS", 0)

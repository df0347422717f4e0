import pytest


@pytest.fixture(autouse=True)
def directly(request):
    """Systems here are small, to have dense references. They get bases unless this is set."""
    if not getattr(request, "param", False):
        request.getfixturevalue("with_bases")

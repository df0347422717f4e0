"""The README and the manual against the package."""

import re

import pytest

import dolfrac

from support import ONE_AND_TWO_RANKS, ROOT, run

pytestmark = pytest.mark.serial


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if "```python" in page.read_text()
]
ON_TWO_RANKS = ["tutorial", "recipes"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.parametrize("ranks", ONE_AND_TWO_RANKS)
@pytest.mark.slow
@pytest.mark.exhaustive_if(ranks=2, page=[page for page in PAGES if page.stem not in ON_TWO_RANKS])
def test_the_code_on_each_page_runs(folder, page, ranks):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    (folder / "page.py").write_text("\n".join(blocks))
    assert run("page.py", ranks=ranks, cwd=folder).stderr == ""


def test_the_reference_has_a_line_and_an_entry_for_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text()
    public = {*dolfrac.__all__, *(f"verification.{name}" for name in dolfrac.verification.__all__)}
    public.remove("verification")
    assert set(re.findall(r"auto\w+:: dolfrac\.(\S+)", page)) == public
    assert set(re.findall(r"^\| `([\w.]+)", page, re.MULTILINE)) == public

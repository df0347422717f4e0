"""The rules of docs/architecture.md."""

import ast
from collections import Counter

import pytest

from support import ROOT

pytestmark = pytest.mark.serial


LAYERS = [
    "stack",
    "errors",
    "checks",
    "compat",
    "parallel",
    "notebook",
    "progress",
    "scalar",
    "algebra",
    "methods",
    "geometry",
    "model",
    "readings",
    "sensitivity",
    "integration",
    "refinement",
    "solution",
    "output",
    "stepper",
    "driver",
    "frequency",
    "inverse",
    "plotting",
    "verification",
]


FORBIDDEN = {
    "scalar": {"dolfinx", "petsc4py", "mpi4py", "ufl"},
    "algebra": {"dolfinx", "ufl"},
    "methods": {"dolfinx", "ufl"},
}


def test_imports_go_one_way():
    for path in (ROOT / "dolfrac").rglob("*.py"):
        layer = path.relative_to(ROOT / "dolfrac").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if layer == "__init__" or not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            for alias in node.names:
                name = (
                    f"{node.module}.{alias.name}"
                    if isinstance(node, ast.ImportFrom)
                    else alias.name
                ).split(".")
                assert name[0] not in FORBIDDEN.get(layer, ()), path
                assert name[0] != "dolfrac" or LAYERS.index(name[1]) <= LAYERS.index(layer), path


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name.lstrip("_")
        for path in (ROOT / "dolfrac").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []

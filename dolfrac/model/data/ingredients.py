"""The UFL objects and Python functions that data are made of. Not collective."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import ufl

from dolfrac.model.data.measures import Measure
from dolfrac.model.symbolic.expressions import is_python_callable


class Ingredient(NamedTuple):
    """A UFL form or expression, or a Python function."""

    value: Any
    variable: str | None = None
    """For a Python function, whether it takes "x", "t" or "z"."""


def ingredients(data: Any, variable: str = "x") -> Iterator[Ingredient]:
    """Those of anything that `source` takes."""
    if isinstance(data, tuple) and len(data) == 2 and callable(data[0]):
        yield from ingredients(data[0], "t")
        yield from ingredients(data[1])
    elif isinstance(data, list):
        for part in data:
            yield from ingredients(part)
    elif isinstance(data, Measure):
        for atom in data.atoms:
            yield from ingredients([atom.density, atom.scale])
    elif isinstance(data, ufl.core.expr.Expr | ufl.Form):
        yield Ingredient(data)
    elif is_python_callable(data):
        yield Ingredient(data, variable)

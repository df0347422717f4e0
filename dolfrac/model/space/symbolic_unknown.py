"""The u that a user's function gets, to write an equation or a reading in."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfrac.model.space.fields import flat_components


class SymbolicUnknown(fem.Function):
    """A Function whose parts are UFL expressions in it, and no Functions of their own."""

    def sub(self, i: int) -> Any:
        """The field or component with this number."""
        if self.ufl_element().is_mixed:
            return ufl.split(self)[i]
        return self[tuple(np.argwhere(flat_components(self.function_space) == i)[0].tolist())]

    def split(self) -> tuple[Any, ...]:
        """All fields or components."""
        return tuple(map(self.sub, range(self.function_space.num_sub_spaces or 1)))

    def copy(self) -> Any:
        """Refuse a copy."""
        raise ValueError("the form must use u itself, since a copy would not follow it")

    collapse = copy

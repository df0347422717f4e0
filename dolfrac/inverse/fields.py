"""Whole fields as data. All calls are collective, and no field leaves its ranks.

With Π for the L2 projection on the space, ∫ (u - d)² dx = ‖u - Πd‖² + ‖d - Πd‖². So the readings
at one time are this rank's entries of u, in the inner product of the mass matrix, and one more
entry for what no solution can reach. It is 0 for the model and ‖d - Πd‖ for the data.
"""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfrac.checks import Array, brief
from dolfrac.methods.base import Trajectory
from dolfrac.model.data.projection import has_point_values, mass_solve, pointwise_data
from dolfrac.model.discretisation import AssembledSystem, Discretisation
from dolfrac.model.space.fields import degree_of
from dolfrac.model.space.pattern import Pattern
from dolfrac.model.symbolic.compiling import compile_form
from dolfrac.model.symbolic.expressions import interpolator
from dolfrac.parallel import collective, reduce, require_finite, require_same
from dolfrac.solution import Solution

# Data need not lie in the space, so their rule has this many degrees more than the mass matrix.
_EXTRA_DEGREES = 4


class FieldData:
    """The data of one experiment at some times. A table has a row of readings for each time.

    Attributes:
        table: The data.
        volume: That of the mesh.
        count: How many independent readings would tell the mean of a field as well as its unknowns
            do, if each has noise of its own. That is tr M · 1ᵀM1 / |M1|².
    """

    def __init__(self, discretisation: Discretisation, data: Any, times: Array) -> None:
        self._unknowns = unknowns = discretisation.all_unknowns
        self._order = discretisation.unknowns.order
        V, comm = unknowns.V, unknowns.comm
        given = _by_time(comm, data, len(times))
        self._dx = ufl.dx(V.mesh, degree=2 * degree_of(V) + _EXTRA_DEGREES)
        form = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * self._dx
        compiled = compile_form(form)
        self._mass = Pattern(unknowns, compiled).assemble(form, compiled, "data").free
        self.volume = self._integral(compile_form(fem.Constant(V.mesh, 1.0) * self._dx))
        sums = self._mass @ np.ones(self._mass.rows)
        trace, total, squares = reduce(comm, [self._mass.diagonal.sum(), sums.sum(), sums @ sums])
        self.count = max(round(trace * total / squares), 1)
        rows = []
        with discretisation.clock.restored():
            for number, (t, field) in enumerate(zip(times.tolist(), given, strict=True)):
                discretisation.clock.set(t)
                rows.append(self._projected(f"data[{number}]", field))
                require_finite(comm, f"data[{number}]", rows[-1])
        self.table = np.array(rows)

    def _integral(self, compiled: fem.Form) -> float:
        return float(self._unknowns.comm.allreduce(fem.assemble_scalar(compiled)))

    def _projected(self, name: str, field: Any) -> Array:
        """The row of one field."""
        unknowns = self._unknowns
        V = unknowns.V
        if isinstance(field, fem.Function) and field.function_space == V:
            return np.append(field.x.array[: len(unknowns.order)], 0.0)
        degree = self._dx.metadata()["quadrature_degree"]
        element = basix.ufl.quadrature_element(V.mesh.basix_cell(), V.value_shape, degree=degree)
        sampled = fem.Function(fem.functionspace(V.mesh, element))
        interpolator(name, pointwise_data(V, name, field, "l2"), sampled)()
        require_finite(unknowns.comm, name, sampled.x.array)
        form = ufl.inner(sampled, ufl.TestFunction(V)) * self._dx
        values = mass_solve(
            unknowns, self._mass, unknowns.assemble_vector(form, compile_form(form))
        )
        left = sampled - unknowns.function(values)
        return np.append(
            values, self._integral(compile_form(ufl.inner(left, left) * self._dx)) ** 0.5
        )

    def read(self, system: AssembledSystem, trajectory: Trajectory, times: Array) -> Array:
        """The table of a solution."""
        return self.of_states(trajectory.observe(times))

    def of_states(self, states: Array) -> Array:
        """The table of some states. Not collective."""
        table = np.zeros(self.table.shape)
        table[:, self._order] = states
        return table

    def dual(self, table: Array) -> Array:
        """The table whose plain product with another, over all ranks, is their inner product."""
        counts_once = self._unknowns.comm.rank == 0
        return np.array(
            [np.append(self._mass @ row[:-1].copy(), row[-1] * counts_once) for row in table]
        )

    def loads(self, table: Array) -> Array:
        """The inner product with a table, as a load on the state at each time."""
        return self.dual(table)[:, self._order]

    def noise(self, random: np.random.Generator) -> Array:
        """A table whose inner product with any unit vector has about the variance 1."""
        own = np.random.default_rng([int(random.integers(2**32)), self._unknowns.comm.rank])
        sizes = np.append(self._mass.diagonal**-0.5, 0.0)
        return sizes * own.choice([-1.0, 1.0], self.table.shape)

    def functions(self, table: Array) -> list[fem.Function]:
        """A new Function for each row of a table."""
        return [self._unknowns.function(row[:-1]) for row in table]


def _by_time(comm: Any, data: Any, count: int) -> list[Any]:
    """A field for each time, from a list of them or from one for all."""
    with collective(comm):
        fields = list(data) if isinstance(data, list | tuple) else [data] * count
        for field in fields:
            if isinstance(field, np.ndarray | list | Solution | None) or not has_point_values(
                field
            ):
                raise TypeError(
                    "with sensors=None, data must have a Function or an expression of x for each "
                    f"time, got {brief(field)}; readings at points need sensors"
                )
        if len(fields) != count:
            raise ValueError(f"data must have a field for each of {count} times, got {len(fields)}")
    require_same(comm, "data", repr([type(field).__name__ for field in fields]))
    return fields

"""The terms Pⱼ(∂ₜ) Aⱼu of an equation. An order that varies in space gives several."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfrac.algebra.matrix import SplitMatrix
from dolfrac.checks import Array
from dolfrac.geometry.cells import owned_cells
from dolfrac.model.data.breakpoints import leaf_bounds
from dolfrac.model.equation.dt import Placeholder
from dolfrac.model.equation.operators import MatrixAssembler
from dolfrac.model.equation.orders import Order, changing_orders, require_in_range, start_of
from dolfrac.model.equation.structure import density_of, has_mass
from dolfrac.model.symbolic.cached import Cached, inputs_of
from dolfrac.model.symbolic.clock import Clock
from dolfrac.model.symbolic.compiling import compile_expression, require_double
from dolfrac.model.symbolic.forms import estimated_degree, refresh_ghosts, with_fixed_degrees
from dolfrac.model.symbolic.intervals import Bounds, IntervalTree
from dolfrac.model.symbolic.numeric import scalar_tree
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.model.symbolic.separation import ONE
from dolfrac.parallel import collective, require_finite, require_same
from dolfrac.scalar.kernels import FrequencyRange, Kernel, PowerSum
from dolfrac.scalar.variable_order import MOST_NODES, OrderNode, chebyshev_nodes, exact_nodes


class DerivativeTerm(NamedTuple):
    """A kernel, and the collective call that gives its matrix."""

    kernel: Kernel
    matrix: Callable[[], SplitMatrix]
    node: OrderNode | None = None
    """The fixed order of this term, if the order varies in space."""


class Derivative:
    """One order on one bilinear form. It gives one or more terms. All calls are collective."""

    highest_order = 2.0

    def __init__(
        self,
        placeholder: Placeholder,
        form: ufl.Form,
        matrices: MatrixAssembler,
        name: str,
        kind: str,
    ) -> None:
        """`name` is the argument that the form came from. `kind` is "consistent" or "lumped"."""
        self.order = placeholder.order
        self._comm = matrices.unknowns.comm
        self.form = form
        """The bilinear form on which the derivative acts, without the weight of any node."""
        self.varying = None
        self.weight = placeholder.weight
        self.with_weight = form
        """The form with `weight`, the stand-in for a node's weight if the order varies in space."""
        if placeholder.weight is not None:
            self.form = substituted(form, {placeholder.weight: ONE})
            form = with_fixed_degrees(form)
            degrees = {integral.metadata()["quadrature_degree"] for integral in form.integrals()}
            self.varying = VaryingOrder(matrices.unknowns.V.mesh, self.order, degrees)
            form = substituted(form, {placeholder.weight: self.varying.weight})
        self.density = density_of(self.form)
        """ρ, if the form is ρ · inner(u, v)."""
        self.lumped = kind == "lumped" and has_mass(form)
        self._assemble = matrices.assembler(name, form, kind)
        self._inputs = inputs_of(form, *(self.varying.constants if self.varying else ()))
        self.matrix = Cached(self._comm, self._inputs, self._assemble)
        """The matrix of the form, if the order is `uniform`."""
        self._by_node: dict[OrderNode, Cached[SplitMatrix]] = {}
        self.identity: list[Any] = []
        """A record of the order at the last call of `terms`, to tell it from other orders."""

    def terms(self, frequencies: FrequencyRange | None) -> list[DerivativeTerm]:
        """The terms for the present value of the order, which hold on the frequency range."""
        if self.varying is None:
            with collective(self._comm):
                kernels = self.order.kernels(frequencies)
            self.identity = [P.identity() for P in kernels]
            require_same(self._comm, self.order.name, repr(self.identity))
            return [DerivativeTerm(kernel, self.matrix) for kernel in kernels]
        nodes = self.varying.nodes(frequencies)
        self._by_node = {node: self._by_node.get(node) or self._matrix_of(node) for node in nodes}
        [self.matrix, *_] = self._by_node.values()
        riemann_liouville = self.order.summands[0].riemann_liouville
        values = [node.order for node in self.varying.nodes(None)]
        self.identity = [{"varying": values, "riemann_liouville": riemann_liouville}]
        return [
            DerivativeTerm(
                PowerSum(((node.order, 1.0),), start_of(node.order, riemann_liouville)),
                matrix,
                node,
            )
            for node, matrix in self._by_node.items()
        ]

    @property
    def interpolated(self) -> bool:
        """Whether the last `terms` interpolate in the order, so hold on their frequencies alone."""
        return any(node.others for node in self._by_node)

    @property
    def uniform(self) -> bool:
        """Whether the order was the same everywhere when the last terms were made."""
        return len(self._by_node) <= 1

    def _matrix_of(self, node: OrderNode) -> Cached[SplitMatrix]:
        def assemble() -> SplitMatrix:
            assert self.varying is not None
            self.varying.require_valid()
            self.varying.select(node)
            return self._assemble()

        return Cached(self._comm, self._inputs, assemble)


# Up to this many materials get a matrix each. Interpolation would take no fewer.
_MOST_MATERIALS = 12
# The order is sampled in this many cells at a time.
_BATCH = 2**16
# Beyond any order, in place of an infinite limit.
_NO_LIMIT = 10.0
# An order that changes is checked at this many times before a run, and then at every step.
_MOMENTS = 17
# Its bounds are found on this many intervals of time. With fewer they would be too wide.
_INTERVALS = 1024


class VaryingOrder:
    """α(x) or α(x, t), as the quadrature rules of these degrees see it. Calls are collective."""

    def __init__(self, mesh: Mesh, order: Order, degrees: set[int]) -> None:
        self._mesh = mesh
        self._order = order
        [self._alpha] = order.expressions
        require_double(order.name, self._alpha)
        cell = mesh.basix_cell()
        rules = [basix.make_quadrature(cell, degree)[0] for degree in sorted(degrees)]
        self._sampler = compile_expression(
            self._alpha, np.vstack([basix.geometry(cell), *rules]), mesh
        )
        self._values = Cached(mesh.comm, inputs_of(self._alpha), self._survey)
        self._node = fem.Constant(mesh, np.ones(4))
        self._factors = fem.Constant(mesh, np.ones((MOST_NODES - 1, 3)))
        self.constants = [self._node, self._factors]
        """The Constants in `weight`, which `select` sets."""

    @property
    def weight(self) -> Any:
        """ℓ(α(x)) for the selected node. One compiled form thus serves all nodes."""
        alpha = self._alpha
        (order, above, up_to, log_rate) = self._node
        factors = (self._factors[i, :] for i in range(MOST_NODES - 1))
        polynomial = math.prod((alpha - root) * slope + one for root, slope, one in factors)
        inside = ufl.And(ufl.gt(alpha, above), ufl.le(alpha, up_to))
        return ufl.conditional(inside, ufl.exp((alpha - order) * log_rate) * polynomial, 0)

    def select(self, node: OrderNode) -> None:
        """Set the Constants in `weight` so that it is the weight ℓ(α(x)) of `node`."""
        limits = np.clip([node.above, node.up_to], -_NO_LIMIT, _NO_LIMIT)
        self._node.value = [node.order, *limits, math.log(node.rate)]
        factors = [(other, 1 / (node.order - other), 0.0) for other in node.others]
        self._factors.value = factors + [(0.0, 0.0, 1.0)] * (MOST_NODES - 1 - len(factors))

    def nodes(self, frequencies: FrequencyRange | None) -> list[OrderNode]:
        """The fixed orders that give z^α(x) on a frequency range.

        Without a frequency range, the orders only span the range of α.
        """
        values, by_material = self._values()
        if self._order.time is not None and frequencies is not None:
            return chebyshev_nodes(*self._range_up_to(1 / frequencies.low), frequencies)
        if by_material:
            return exact_nodes(values)
        if frequencies is None:
            return exact_nodes(np.unique([values[0], np.clip(1.0, *values), values[1]]))
        return chebyshev_nodes(float(values[0]), float(values[1]), frequencies)

    def require_valid(self) -> None:
        """Refuse an order that is out of its range at the present time."""
        self._values()

    def _range_up_to(self, end: float) -> tuple[float, float]:
        """Bounds on α(x, t) by interval arithmetic, which no brief change escapes."""
        clock = Clock(self._order.time)
        with clock.restored():
            for t in np.linspace(0, end, _MOMENTS).tolist():
                clock.set(t)
                self.require_valid()
        tree, edges = scalar_tree(self._alpha), np.linspace(0, end, _INTERVALS + 1)
        intervals = IntervalTree(tree, clock.time, leaf_bounds(self._mesh))
        low, high = intervals.bounds(Bounds(edges[:-1], edges[1:]))[tree]
        return float(np.fmax(np.min(low), 0.0)), float(np.fmin(np.max(high), 1.0))

    def _survey(self) -> tuple[Array, bool]:
        """The distinct values of α and True if they are few, or else the range of α and False."""
        comm = self._mesh.comm
        cells = np.arange(owned_cells(self._mesh), dtype=np.int32)
        refresh_ghosts(self._alpha)
        values = np.empty(0)
        for start in range(0, len(cells), _BATCH):
            values = np.union1d(
                values, self._sampler.eval(self._mesh, cells[start : start + _BATCH])
            )
            # The lowest few and the highest tell all that is needed.
            values = np.union1d(values[: _MOST_MATERIALS + 1], values[-1:])
        require_finite(comm, self._order.name, values)
        values = np.unique(np.concatenate(comm.allgather(values)))
        if self._order.time is not None:
            values = changing_orders(self._order.name, values, float(self._order.time.value))
        for value in values[[0, -1]].tolist():
            riemann_liouville = self._order.summands[0].riemann_liouville
            require_in_range(self._order.name, value, riemann_liouville, " somewhere in the mesh")
        piecewise = estimated_degree(self._alpha) == 0 and len(values) <= _MOST_MATERIALS
        return (values, True) if piecewise or len(values) == 1 else (values[[0, -1]], False)

"""The slivers that a mesh leaves on the wrong side of an interface, and the error that they cause.

They lie between a curved interface and the chords that cut the cells, or in cells that are not cut
at all. Quadrature may never see them. So their effect is measured by two more solves, one for each
side. In each, the formulas that switch are weakened, next to a sliver, by its share of the volume.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_type

from dolfrac.checks import Array
from dolfrac.geometry.cells import cell_entities, cell_volumes, on_all_ranks
from dolfrac.model.discretisation import Discretisation, ProblemDefinition
from dolfrac.model.restating import restated
from dolfrac.model.symbolic.rewriting import Rewriter, rebuilt
from dolfrac.parallel import anywhere, largest, reduce
from dolfrac.refinement.features import callables, switches
from dolfrac.refinement.features.fitting import Features, FittedMesh
from dolfrac.refinement.features.formulas import Margin, is_switching, level_of, without_margins

# A sliver can be this many times deeper between the points at which it was measured.
_DEPTH_SAFETY = 2.0
# A coefficient must keep its sign, so it is weakened by no more than this fraction.
_MOST_WEAKENING = 0.5


class Interfaces:
    """The interfaces on one fitted mesh, with the slivers that they leave. Calls are collective.

    Attributes:
        exact: Whether all interfaces lie on facets.
        shares: For each owned cell of the background, its share of all slivers.
    """

    def __init__(self, features: Features, mesh: FittedMesh) -> None:
        self._fitted = mesh
        self._mesh = fine = mesh.whole.fine
        formulas = features.formulas
        self._volumes = cell_volumes(fine)
        self._weakening = {side: np.zeros(len(self._volumes)) for side in (-1, 1)}
        self._levels: set[Any] = set()
        self._margins: dict[Any, Margin] = {}
        self._hidden: list[tuple[Any, Array]] = []
        amounts = []
        for switch in formulas.switches:
            found = None if switch.moves else switches.slivers(mesh.cells, switch)
            if found is None or not anywhere(fine.comm, found.fractions.any()):
                continue
            # Beside a kink, a formula is wrong by as little as the level is.
            wrong = 1 if switch.jumps else found.depths / largest(fine.comm, found.heights)
            amounts.append(found.fractions * wrong * self._volumes)
            self._levels.add(switch.level)
            for side, weakening in self._weakening.items():
                weakening += self._spread(amounts[-1], found.sides == side)
            if switch.jumps and features.cuts_cells:
                margins = _DEPTH_SAFETY * found.sides * found.depths
                self._margins[switch.level] = self._by_cell(margins, Margin)
        for function in formulas.callables:
            means = callables.hidden_means(mesh.cells, function)
            if anywhere(fine.comm, means.any()):
                self._hidden.append((function, means))
                amounts.append(means * self._volumes)
        self.exact = not amounts
        shares = [amount / reduce(fine.comm, amount.sum()) / len(amounts) for amount in amounts]
        self.shares = mesh.cuts.totals(sum(shares, np.zeros(len(self._volumes))))

    def _spread(self, slivers: Array, is_on_side: Array) -> Array:
        """For the cells of one side, the volume of slivers around a vertex over their own there."""
        vertices = cell_entities(self._mesh, 0)[: len(slivers)]
        lost, volume = (
            on_all_ranks(self._mesh, 0, vertices, values[:, None])[vertices]
            for values in (slivers, is_on_side * self._volumes)
        )
        return (lost / np.where(is_on_side[:, None] & (volume > 0), volume, np.inf)).max(axis=1)

    def _by_cell(self, values: Array, kind: Any = fem.Function) -> Any:
        function = kind(fem.functionspace(self._mesh, ("DG", 0)))
        _fill(function, values)
        return function

    def stated(self, original: ProblemDefinition, degree: int) -> ProblemDefinition:
        """The problem on the fitted mesh, where each cut cell lies on one side of each jump."""
        whole = self._fitted.whole
        if not whole.splits:
            return restated(original, None, degree)
        return restated(original, whole, degree, self._rewriting(None))

    def weakened(self, original: Discretisation, degree: int) -> Iterator[Discretisation]:
        """The problem weakened on each side of the interfaces. Each holds until the next is made.

        If quadrature misses parts of Python functions, a last problem has them added.
        """
        weakening = self._by_cell(0 * self._volumes)
        whole = self._fitted.whole if self._fitted.whole.splits else None
        rewrite = self._rewriting(1 - weakening, original.u)
        definition = restated(original.definition, whole, degree, rewrite)
        if self._levels:
            discretisation = Discretisation(definition)
            for values in self._weakening.values():
                _fill(weakening, values.clip(max=_MOST_WEAKENING))
                yield discretisation
            _fill(weakening, 0 * self._volumes)
        if self._hidden:
            # Only the L2 projection takes a sum of data.
            projection = "lumped" if definition.projection == "lumped" else "l2"
            names = "initial", "velocity", "source"
            data = {
                name: self._with_hidden(getattr(definition, name), definition) for name in names
            }
            yield Discretisation(definition._replace(projection=projection, **data))

    def _with_hidden(self, data: Any, definition: ProblemDefinition) -> Any:
        """The data, with what quadrature misses added to each Python function."""
        if isinstance(data, tuple) and len(data) == 2 and callable(data[0]):
            return data[0], self._with_hidden(data[1], definition)
        if isinstance(data, list):
            return [self._with_hidden(part, definition) for part in data]
        for function, means in self._hidden:
            if data is function:
                shape = definition.V.value_shape
                ones = ufl.as_tensor(np.ones(shape).tolist()) if shape else 1
                return [data, self._by_cell(means) * ones]
        return data

    def _rewriting(self, factor: Any, u: Any = None) -> Callable[[Any], Any]:
        def rewrite(expression: Any) -> Any:
            rewriter = _AtInterfaces(self._margins, self._levels, factor, u)
            return rewriter.whole(without_margins(expression))

        return rewrite


def _fill(function: fem.Function, values: Array) -> None:
    function.x.array[function.function_space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()


class _AtInterfaces(Rewriter):
    """Adds margins to comparisons. Any `factor` goes to each coefficient that holds a level.

    A coefficient is a largest part of an expression without u and without test or trial functions.
    """

    def __init__(self, margins: dict[Any, Margin], levels: set[Any], factor: Any, u: Any) -> None:
        super().__init__()
        self._margins = margins
        self._levels = levels
        self._factor = factor
        self._u = u
        self._waiting: set[Any] = set()
        """The rewritten nodes that hold a level, and have not had the factor yet."""

    def whole(self, expression: Any) -> Any:
        return self._weakened(self.applied_to(expression)) if self._levels else expression

    def _weakened(self, node: Any) -> Any:
        is_due = node in self._waiting and not isinstance(node, classes.Condition)
        return self._factor * node if is_due and self._factor is not None else node

    def _holds_unknown(self, node: Any) -> bool:
        leaves = extract_type(node, classes.FormArgument)
        return any(leaf is self._u or isinstance(leaf, ufl.Argument) for leaf in leaves)

    def expr(self, node: Any, *operands: Any) -> Any:
        level = level_of(node) if is_switching(node) else None
        if level in self._margins and isinstance(node, classes.Condition):
            operands = operands[0] + self._margins[level], operands[1]
        result = rebuilt(node, *operands)
        if level not in self._levels and self._waiting.isdisjoint(operands):
            return result
        is_choice = isinstance(node, classes.Conditional) and operands[0] in self._waiting
        if self._holds_unknown(node) and not is_choice and not isinstance(node, classes.Condition):
            return rebuilt(node, *map(self._weakened, operands))
        self._waiting.add(result)
        return result

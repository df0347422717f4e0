"""UFL, tags and measures that were written for one space, for another on the same domain.

Each Constant gets a twin on the new mesh that shares its value. Each Function gets a copy, which
follows it. So the user's own objects stay the ones that count.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from dolfrac.checks import Array
from dolfrac.geometry.cells import cells_at_sides, owned_cells
from dolfrac.geometry.subdivision import Subdivision
from dolfrac.model.data.loads import dependencies
from dolfrac.model.data.measures import Facets, Measure, MeasureTerm
from dolfrac.model.data.piecewise_linear import KnotValues, on_domain
from dolfrac.model.space.entities import Entities
from dolfrac.model.space.fields import degree_of, require_basis
from dolfrac.model.space.symbolic_unknown import SymbolicUnknown
from dolfrac.model.symbolic.cached import Cached, reader
from dolfrac.model.symbolic.forms import require_mesh
from dolfrac.model.symbolic.rewriting import substituted
from dolfrac.model.transfer.functions import MovedFunction, require_movable
from dolfrac.model.transfer.meaning import require_same_meaning

_CELL_LENGTHS = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
)


class Transfer:
    """Moves UFL, tags and measures from the space `old` to the space `new`. Calls are collective.

    `subdivision` is None if both have one mesh. `earlier` is the transfer that led to `old`.
    `rewrite` may bring Functions of the new mesh into each expression, except on interior facets.
    """

    def __init__(
        self,
        old: fem.FunctionSpace,
        new: fem.FunctionSpace,
        subdivision: Subdivision | None,
        earlier: "Transfer | None",
        rewrite: Callable[[Any], Any] | None = None,
    ) -> None:
        self.old = old
        self.new = new
        self.subdivision = subdivision
        self._earlier = earlier
        self._rewrite = rewrite or (lambda expression: expression)
        self._terminals: dict[Any, Any] = {}
        self._functions: dict[fem.Function, MovedFunction] = {}
        self._subdomains: dict[int, tuple[Any, Any]] = {}
        self._updates: list[Callable[[], None]] = []
        self._followed: list[Any] = []

    def identify(self, old: Any, new: Any) -> None:
        """Let the terminal `new` stand for the terminal `old` in all that is moved."""
        self._terminals[old] = new

    def follow(self, source: Any, target: fem.Function, fill: Callable[[], None]) -> None:
        """Let `update` keep `target` as `fill` leaves it for the present values of `source`."""

        def values() -> Array:
            fill()
            return target.x.array.copy()

        current = Cached(self.new.mesh.comm, [reader(source)], values)
        self._updates.append(lambda: np.copyto(target.x.array, current()))
        self._followed.append(source)

    def update(self) -> None:
        """Bring the copies of the user's Functions up to date."""
        if self._earlier:
            self._earlier.update()
        for update in self._updates:
            update()

    @property
    def followed(self) -> list[Any]:
        """The Functions of which there are copies. Not collective."""
        return [*(self._earlier.followed if self._earlier else []), *self._followed]

    def counterpart(self, given: Any) -> Any:
        """What stands for a Constant or Function of any earlier space, or else itself."""
        given = self._earlier.counterpart(given) if self._earlier else given
        if isinstance(given, fem.Constant):
            return self.expression(given)
        moved = self._functions.get(given) if isinstance(given, fem.Function) else None
        return moved.fine if moved and moved.is_nodal else given

    def transposed(self, given: fem.Function, slopes: fem.Function) -> fem.Function:
        """Partial derivatives by a Function, from those by its `counterpart`."""
        moved = self._functions.get(self._earlier.counterpart(given) if self._earlier else given)
        slopes = moved.transposed(slopes) if moved else slopes
        return self._earlier.transposed(given, slopes) if self._earlier else slopes

    def from_any_space(self, data: Any) -> Any:
        """Move data to the new space, whether written for `old`, `new` or an earlier space."""
        return self.data(self._earlier.from_any_space(data) if self._earlier else data)

    @functools.cached_property
    def _old_unknown(self) -> fem.Function:
        return self._earlier.unknown if self._earlier else SymbolicUnknown(self.old)

    @functools.cached_property
    def unknown(self) -> fem.Function:
        """The Function on the new space in which `functional` writes its result."""
        new = SymbolicUnknown(self.new)
        self.identify(self._old_unknown, new)
        return new

    def functional(self, write: Callable[[fem.Function], Any]) -> Any:
        """The UFL or measures that `write` makes of `unknown`, whichever mesh it was meant for."""
        new, transfers = self.unknown, [self]
        while transfers[0]._earlier:
            transfers.insert(0, transfers[0]._earlier)
        for place, first in enumerate(transfers):
            try:
                written = write(first._old_unknown)
                for part in dependencies(written):
                    if part.variable is None:
                        require_mesh(first.old.mesh, "a function of u", part.value)
            except ValueError:
                # It holds something of a later mesh.
                continue
            for transfer in transfers[place:]:
                written = transfer.data(written)
            return written
        return write(new)

    def data(self, data: Any) -> Any:
        """Move tagged facets, or what `source` takes. Python functions and numbers stay."""
        if isinstance(data, Facets):
            return data._replace(tags=self._subdomain_data(data.tags, "exterior_facet"))
        if type(data) in (list, tuple):
            return type(data)(map(self.data, data))
        if isinstance(data, Measure):
            return Measure(*(MeasureTerm(*map(self.data, term)) for term in data.terms))
        if isinstance(data, ufl.Form):
            spaces = [argument.ufl_function_space() for argument in data.arguments()]
            is_ours = spaces[0] == self.old if spaces else self._is_on_old_mesh(data)
            return self._checked_form(data) if is_ours else data
        return self.expression(data) if isinstance(data, classes.Expr) else data

    def _is_on_old_mesh(self, form: ufl.Form) -> bool:
        return form.ufl_domains() == (self.old.mesh.ufl_domain(),)

    def subdivision_of(self, mesh: Mesh) -> Subdivision:
        """The new mesh as a subdivision of the earlier `mesh`."""
        if self.old.mesh is mesh:
            assert self.subdivision is not None
            return self.subdivision
        assert self._earlier is not None
        before = self._earlier.subdivision_of(mesh)
        return before if self.subdivision is None else before.then(self.subdivision)

    def expression(self, expression: Any, may_rewrite: bool = True) -> Any:
        """Move a UFL expression to the new space, after `rewrite` if `may_rewrite`."""
        expression = self._rewrite(expression) if may_rewrite else expression
        mapping = {}
        for terminal in traverse_unique_terminals(expression):
            if terminal not in self._terminals:
                self._terminals[terminal] = self._moved(terminal)
            if self._terminals[terminal] is not terminal:
                mapping[terminal] = self._terminals[terminal]
        return substituted(expression, mapping) if mapping else expression

    def entities(self, entities: Entities) -> Entities:
        """The entities of the new mesh that are parts of some `entities` of the old one."""
        if self.subdivision is None:
            return entities
        chosen = self.subdivision.inherited_by_entities(*entities)
        return Entities(entities.dim, chosen[: owned_cells(self.new.mesh)])

    def _moved(self, terminal: Any) -> Any:
        if isinstance(terminal, ufl.Argument):
            is_ours = terminal.ufl_function_space() == self.old
            return ufl.Argument(self.new, terminal.number()) if is_ours else terminal
        if list(ufl.domain.extract_domains(terminal)) != [self.old.mesh.ufl_domain()]:
            return terminal
        domain = self.new.mesh.ufl_domain()
        if isinstance(terminal, classes.GeometricQuantity):
            return self._size_factor(terminal) * type(terminal)(domain)
        if isinstance(terminal, fem.Function):
            return self._function(terminal)
        if self.subdivision is None:
            return terminal
        if isinstance(terminal, KnotValues):
            return on_domain(terminal, domain)
        if isinstance(terminal, fem.Constant):
            return twin_constant(domain, terminal._cpp_object, terminal.count())
        return ufl.Coefficient(ufl.FunctionSpace(domain, terminal.ufl_element()))

    def _size_factor(self, quantity: Any) -> Any:
        """The factor on a cell size that makes h stand for h/p² at another degree p.

        Penalties and stabilisations then still hold.
        """
        factor = (max(degree_of(self.old), 1) / max(degree_of(self.new), 1)) ** 2
        dim = self.new.mesh.topology.dim
        powers = {classes.CellVolume: dim, classes.FacetArea: dim - 1}
        power = 1 if isinstance(quantity, _CELL_LENGTHS) else powers.get(type(quantity), 0)
        return factor**power if power and factor != 1 else 1

    def _function(self, function: fem.Function) -> fem.Function:
        if self.subdivision is None:
            if function.ufl_element().is_quadrature:
                what = f"moving the Function '{function.name}' to a finer space"
                require_basis(function.function_space, what)
            return function
        require_movable(function)
        moved = self._functions[function] = MovedFunction(self.subdivision, function)
        self.follow(function, moved.fine, moved.update)
        return moved.fine

    def _checked_form(self, form: ufl.Form) -> ufl.Form:
        if self.subdivision is not None and self.subdivision.splits:
            # The probes need no copies that last.
            passing = Transfer(self.old, self.new, self.subdivision, None)
            passing._subdomains = self._subdomains
            require_same_meaning(form, self.old.mesh, passing._form)
        return self._form(form)

    def _form(self, form: ufl.Form) -> ufl.Form:
        return ufl.Form(
            [
                integral.reconstruct(
                    integrand=self.expression(
                        integral.integrand(), "interior" not in integral.integral_type()
                    ),
                    domain=self.new.mesh.ufl_domain(),
                    metadata=self._quadrature(integral.metadata()),
                    subdomain_data=self._subdomain_data(
                        integral.subdomain_data(), integral.integral_type()
                    ),
                )
                for integral in form.integrals()
            ]
        )

    def _quadrature(self, metadata: dict[str, Any]) -> dict[str, Any]:
        """An integral's metadata, with a user's fixed rule raised as the basis degree rises."""
        degree = degree_of(self.new)
        gained = degree - degree_of(self.old)
        if gained <= 0:
            return metadata
        raised = {key: value for key, value in metadata.items() if "quadrature" not in key}
        if metadata.get("quadrature_degree", -1) >= 0:
            raised["quadrature_degree"] = max(
                metadata["quadrature_degree"] + 2 * gained, 2 * degree
            )
        return raised

    def _subdomain_data(self, data: Any, kind: str) -> Any:
        """Move a measure's tags or lists, once: DOLFINx wants integrals to share one object."""
        if data is None or self.subdivision is None:
            return data
        if id(data) not in self._subdomains:
            if not isinstance(data, MeshTags):
                moved: Any = [(tag, self._listed(np.asarray(part), kind)) for tag, part in data]
            elif data._cpp_object.topology is self.old.mesh.topology._cpp_object:
                moved = self.subdivision.tags(data)
            else:
                moved = data
            self._subdomains[id(data)] = data, moved
        return self._subdomains[id(data)][1]

    def _listed(self, listed: Array, kind: str) -> Array:
        """Move a list of cells, or of pairs of a cell and one of its facets, to the new mesh."""
        if kind not in ("cell", "exterior_facet"):
            raise ValueError(
                f"an integral over {kind.replace('_', ' ')}s that are listed by hand cannot be "
                "moved to a finer mesh; give its measure mesh tags"
            )
        mesh = self.old.mesh
        if kind == "cell":
            chosen = np.isin(np.arange(owned_cells(mesh)), listed)[:, None]
            cells = self.entities(Entities(mesh.topology.dim, chosen)).chosen
            return np.flatnonzero(cells).astype(np.int32)
        chosen = np.zeros(cells_at_sides(mesh).shape, dtype=bool)
        pairs = listed.reshape(-1, 2).astype(np.int32)
        chosen[tuple(pairs[pairs[:, 0] < len(chosen)].T)] = True
        sides = self.entities(Entities(mesh.topology.dim - 1, chosen)).chosen
        return np.argwhere(sides).astype(np.int32).ravel()


def twin_constant(domain: ufl.Mesh, compiled: Any, count: int | None = None) -> fem.Constant:
    """A Constant on a mesh that shares the value of a compiled one. Not collective.

    With the `count` of the original, forms keep their signatures and are not compiled again.
    """
    twin = fem.Constant(domain, compiled.value)
    ufl.Constant.__init__(twin, domain, twin.ufl_shape, count)
    twin._cpp_object = compiled
    return twin

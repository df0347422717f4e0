"""A mesh on which quadrature sees all that the user wrote. All calls are collective.

Two solutions agree wherever both miss the same feature, so this comes before any solve. The cells
of a *background* mesh are split until no peak or inclusion can hide in one. Then they are cut along
all jumps and kinks. Refinement goes on from the background, which is cut anew each time, so thin
cells do not pile up and a curved interface is followed ever more closely.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from ufl import classes
from ufl.algorithms.analysis import extract_type

from dolfrac.checks import Array
from dolfrac.geometry.cells import (
    cell_entities,
    cell_volumes,
    facet_neighbours,
    is_simplex,
    on_all_ranks,
)
from dolfrac.geometry.cutting import cut
from dolfrac.geometry.points import locate
from dolfrac.geometry.splitting import can_split, is_divisible, split
from dolfrac.geometry.subdivision import Subdivision
from dolfrac.model.data.loads import dependencies
from dolfrac.model.discretisation import Discretisation
from dolfrac.parallel import anywhere, reduce
from dolfrac.readings.sensors import Sensors
from dolfrac.refinement.features import callables, peaks, switches
from dolfrac.refinement.features.formulas import Formulas, conductivities
from dolfrac.refinement.features.points import FineCells
from dolfrac.refinement.features.switches import Crossings
from dolfrac.refinement.singularities import data_points

# What varies by less than this fraction of the tolerance cannot spoil a result.
_NEGLIGIBLE = 0.01
# A formula in x and t is examined at this many times, up to the last. In between, its features
# sweep across the quadrature points.
_TIMES = 4
# An edge is cut once in each pass. A Python function gets this many passes, and a switch one.
_PASSES_PER_CALLABLE = 3
# Two meshes are cut alike if a sum over their cells agrees to this fraction.
_SAME_CUTS = 1e-10
# Penalties that are written with cell sizes need neighbours within this factor of each other.
_BALANCE = 3.0


class FittedMesh(NamedTuple):
    """A background mesh, and its cut cells."""

    background: Subdivision
    """The background mesh, as a subdivision of the user's mesh."""
    cuts: Subdivision
    """The cut cells, as a subdivision of the background mesh."""
    step: Subdivision
    """The background mesh, as a subdivision of the last round's background."""
    whole: Subdivision
    """The cut cells within the user's mesh."""
    cells: FineCells


class Features:
    """The jumps, layers and peaks of a problem on the user's space and its sensors, up to `end`."""

    def __init__(self, original: Discretisation, sensors: Any, end: float) -> None:
        self._mesh = mesh = original.unknowns.V.mesh
        given = [] if sensors is None else Sensors(original, sensors).given
        found = [*original.dependencies, *dependencies(given)]
        walls = [part.value for part in dependencies(original.boundary.data) if not part.variable]
        self.formulas = Formulas(found, walls, original.u, original.clock)
        self._conductivities = conductivities(original.equation.forms, original.u)
        self._times = np.linspace(0, end, _TIMES + 1)[1:]
        is_line = mesh.topology.dim == 1
        self._needs_regular_cells = any(
            form.integrals_by_type("interior_facet") or any(map(_is_cell_size, _geometry_in(form)))
            for form in original.equation.forms
        )
        self.cuts_cells = (
            is_simplex(mesh) and can_split(mesh) and (is_line or not self._needs_regular_cells)
        )
        """Whether jumps and kinks get facets of their own."""
        self._kinks = data_points(original) if is_line else np.empty((0, mesh.geometry.dim))
        """The points of the δs on a line, at each of which the solution has a kink."""

    @functools.cached_property
    def leaves_jumps(self) -> bool:
        """Whether some jump runs through the user's cells, and they cannot be cut along it."""
        if self.cuts_cells:
            return False
        cells = FineCells(Subdivision.trivial(self._mesh), self.formulas)
        jumps = [switch for switch in self.formulas.switches if switch.jumps]
        found = [len(switches.crossings(cells, switch).cells) for switch in jumps]
        return anywhere(self._mesh.comm, any(found))

    def on_own_mesh(self) -> FittedMesh:
        """The user's mesh as the background."""
        trivial = Subdivision.trivial(self._mesh)
        return self.fitted(trivial, trivial)

    def fitted(self, background: Subdivision, step: Subdivision) -> FittedMesh:
        """Cut a background mesh. Intervals have no shape to lose, so their cuts stay for good."""
        formulas = self.formulas
        cuts, whole = Subdivision.trivial(background.fine), background
        cells = FineCells(whole, formulas)
        passes = len(formulas.switches) + len(self._kinks)
        passes += _PASSES_PER_CALLABLE * len(formulas.callables)
        for _ in range(passes if self.cuts_cells else 0):
            found = self._crossings(cells)
            if not anywhere(self._mesh.comm, len(found.cells)):
                break
            finer = cut(cuts.fine, *found)
            cuts, whole = cuts.then(finer), whole.then(finer)
            cells = FineCells(whole, formulas)
        if self._mesh.topology.dim > 1:
            return FittedMesh(background, cuts, step, whole, cells)
        if self._needs_regular_cells and self.cuts_cells:
            cuts = _balanced(cuts)
            whole = background.then(cuts)
            cells = FineCells(whole, formulas)
        return FittedMesh(whole, Subdivision.trivial(whole.fine), step.then(cuts), whole, cells)

    def refitted(self, mesh: FittedMesh) -> FittedMesh:
        """The given mesh, or a newly cut one if Constants have moved a jump since it was cut."""
        again = self.fitted(mesh.background, Subdivision.trivial(mesh.background.fine))
        before, after = (
            reduce(self._mesh.comm, np.log(cell_volumes(each.whole.fine)).sum())
            for each in (mesh, again)
        )
        return mesh if np.isclose(before, after, rtol=_SAME_CUTS, atol=0) else again

    def _crossings(self, cells: FineCells) -> Crossings:
        formulas = self.formulas
        with formulas.clock.restored():
            formulas.clock.set(self._times[-1])
            parts = [switches.crossings(cells, switch) for switch in formulas.switches]
            parts += [callables.jumps(cells, function) for function in formulas.callables]
        if len(self._kinks):
            found = locate(cells.mesh, self._kinks)
            parts.append(Crossings(found.cells, 0 * found.cells, found.reference[:, 0]))
        return Crossings.joined(parts).away_from_vertices(cells)

    def unresolved(self, mesh: FittedMesh, rtol: float) -> Array:
        """True at the owned cells of the background that can hide a feature, and can be split."""
        hidden = np.zeros(mesh.cells.count, dtype=bool)
        with self.formulas.clock.restored():
            for found in self._hiding_cells(mesh, _NEGLIGIBLE * rtol):
                hidden |= found
        return (mesh.cuts.totals(hidden) > 0) & is_divisible(mesh.background.fine)

    def _hiding_cells(self, mesh: FittedMesh, negligible: float) -> Iterator[Array]:
        formulas, cells = self.formulas, mesh.cells
        clock = formulas.clock
        for tree in formulas.trees:
            for _ in self._at_times(clock.appears_in(tree)):
                hidden = peaks.hidden_peaks(cells, tree, negligible)
                yield hidden if tree in formulas.in_cells else hidden & _at_boundary(cells)
        for tree in self._conductivities:
            for _ in self._at_times(clock.appears_in(tree)):
                yield peaks.hidden_dips(cells, tree) & ~_beside_a_wall(cells)
        for switch in formulas.switches:
            for _ in self._at_times(switch.moves):
                yield peaks.hidden_inclusions(mesh.cuts, cells, switch)
        for function in formulas.callables:
            for _ in self._at_times(clock.moves_callables):
                yield callables.rough_cells(cells, function, negligible)
        at_rest = [switch for switch in formulas.switches if not switch.moves]
        if at_rest:
            yield switches.thin_layers(cells, at_rest)

    def _at_times(self, moves: bool) -> Iterator[None]:
        for t in self._times if moves else self._times[-1:]:
            self.formulas.clock.set(t)
            yield


def _at_boundary(cells: FineCells) -> Array:
    """True at the owned cells with a facet on the boundary."""
    facets, neighbours = facet_neighbours(cells.mesh)
    return (neighbours[facets[: cells.count]] == 1).any(axis=1)


def _beside_a_wall(cells: FineCells) -> Array:
    """True at the owned cells around those at the boundary, but on a line at none.

    A weight such as a radius falls towards a whole wall, along which cells cannot be made thin.
    """
    mesh = cells.mesh
    if mesh.topology.dim == 1:
        return np.zeros(cells.count, dtype=bool)
    vertices = cell_entities(mesh, 0)[: cells.count]
    return on_all_ranks(mesh, 0, vertices, 1.0 * _at_boundary(cells)[:, None])[vertices].any(axis=1)


def _geometry_in(form: Any) -> Any:
    return extract_type(form, classes.GeometricQuantity)


def _is_cell_size(quantity: Any) -> bool:
    return not quantity.ufl_shape


def _balanced(subdivision: Subdivision) -> Subdivision:
    """Split intervals until none is much longer than a neighbour."""
    while True:
        mesh = subdivision.fine
        lengths = cell_volumes(mesh)
        vertices = cell_entities(mesh, 0)[: len(lengths)]
        inverse_sums = on_all_ranks(mesh, 0, vertices, 1 / lengths[:, None])[vertices]
        is_long = (lengths[:, None] * inverse_sums > 1 + _BALANCE).any(axis=1)
        is_long &= (on_all_ranks(mesh, 0, vertices)[vertices] <= 2).all(axis=1)
        if not anywhere(mesh.comm, is_long.any()):
            return subdivision
        subdivision = subdivision.then(split(mesh, is_long))

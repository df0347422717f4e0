"""The choice of the next space: a higher degree if errors are widespread, or else split cells."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dolfrac.checks import Array
from dolfrac.geometry.cells import is_simplex
from dolfrac.geometry.splitting import can_split, is_divisible, split
from dolfrac.geometry.subdivision import Subdivision
from dolfrac.model.discretisation import ProblemDefinition
from dolfrac.model.restating import restated, takes_degree
from dolfrac.model.space.fields import degree_of, unknowns_of
from dolfrac.parallel import anywhere, reduce
from dolfrac.refinement.features.fitting import Features, FittedMesh
from dolfrac.refinement.features.interfaces import Interfaces
from dolfrac.refinement.marking import grading, marked_cells
from dolfrac.refinement.refine import Refine
from dolfrac.refinement.rounds import PairEstimate
from dolfrac.refinement.spaces import Finer, has_symmetric_cells, memory_fraction, require_finer

# By dimension, the degree beyond which dense element matrices cost more than smaller cells do.
_HIGHEST_DEGREE = {1: 8, 2: 7, 3: 4}
# A tolerance of d digits is met soonest at about the degree 2 + d/2.
_DEGREE_FOR_NO_DIGITS = 2.25
# Within this factor of the tolerance, one degree more is the cheapest way to finish.
_NEARLY_MET = 5.0
_DEGREES_PER_DIGIT = 0.5
# Up to this many unknowns a solve costs little more than stating it, so degrees are skipped.
_FEW_UNKNOWNS = 10_000
# From this degree on, each adds both even and odd functions within a triangle or a face.
_BOTH_PARITIES = 4
# Splitting a cell splits about this many, so that no node hangs.
_CLOSURE = 2.0
# A round is to multiply the unknowns by no more than about this, since it may overshoot.
_MOST_GROWTH = 7.0
# The cells that are not marked may hold this fraction of what is allowed,
_UNMARKED_FRACTION = 0.3
# but no more than this fraction of the present error.
_MOST_UNMARKED = 0.5
# A singular point is graded until it holds this fraction of what is allowed.
_SINGULAR_FRACTION = 0.05


class Spaces(NamedTuple):
    """The problem on the two spaces of a round."""

    lower: ProblemDefinition
    higher: Finer
    mesh: FittedMesh
    interfaces: Interfaces


class Strategy:
    """Chooses the spaces of each round, for a problem on the user's space. Calls are collective."""

    def __init__(self, original: ProblemDefinition, refine: Refine, features: Features) -> None:
        self._original = original
        self._features = features
        self._refine = refine
        mesh = original.V.mesh
        own = degree_of(original.V)
        self._require_degree(refine.degree or own)
        self.keeps_degree = (
            refine.degree is not None
            or original.mass == "lumped"
            or not takes_degree(original, own + 1)
        )
        """Whether the result is the lower solution of a round."""
        self.can_split = can_split(mesh)
        self.splits_locally = self.can_split and is_simplex(mesh)
        self.highest = _HIGHEST_DEGREE[mesh.topology.dim]
        """The degree at which the result is to end."""
        if self.splits_locally:
            digits = -math.log10(refine.rtol)
            self.highest = min(
                round(_DEGREE_FOR_NO_DIGITS + _DEGREES_PER_DIGIT * digits), self.highest
            )
        if self.keeps_degree:
            self.highest = refine.degree or own
        if self.can_split:
            # Whatever cannot be moved to another mesh is refused now.
            restated(original, Subdivision.trivial(mesh), own)

    def _require_degree(self, degree: int) -> None:
        V = self._original.V
        if self._original.mass == "lumped" and degree != degree_of(V):
            raise ValueError(
                f"mass='lumped' fixes the degree at {degree_of(V)}, got degree={degree}"
            )
        if not takes_degree(self._original, degree):
            raise ValueError(
                f"the problem's elements have no degree {degree} on these cells; leave degree out"
            )

    def first(self, skips_degrees: bool) -> Spaces:
        """The first round's spaces: on the user's mesh, with its features resolved if possible."""
        V = self._original.V
        dim = V.mesh.topology.dim
        degree = own = degree_of(V)
        mesh = self._features.on_own_mesh()
        most = min(self._refine.max_unknowns or math.inf, unknowns_of(V) / memory_fraction(V))
        resolved, hiding = self.resolved(mesh, self._refine.rtol, most)
        mesh = mesh if anywhere(V.mesh.comm, hiding.any()) else resolved
        if self.keeps_degree:
            return self._spaces(self.highest, mesh)
        few = min(_FEW_UNKNOWNS, (self._refine.max_unknowns or math.inf) / 4) * skips_degrees
        if self._features.leaves_jumps:
            few = 0
        per_degree = self._unknowns_on(mesh) ** (1 / dim) / max(own, 1)
        while self._can_raise(degree) and (per_degree * (degree + 2)) ** dim < few:
            degree += 1
        return self._spaces(degree, mesh)

    def _unknowns_on(self, mesh: FittedMesh) -> float:
        """The approximate number of unknowns that the user's elements have on a mesh."""
        dim = self._original.V.mesh.topology.dim
        coarse, fine = (
            m.topology.index_map(dim).size_global for m in (mesh.whole.coarse, mesh.whole.fine)
        )
        return unknowns_of(self._original.V) * fine / coarse

    def resolved(self, mesh: FittedMesh, rtol: float, most: float) -> tuple[FittedMesh, Array]:
        """Split cells until none hides a feature, or the unknowns would be more than `most`.

        The array is true at the owned cells of the new background that still may.
        """
        step = Subdivision.trivial(mesh.background.fine)
        while True:
            hiding = self._features.unresolved(mesh, rtol)
            may_split = self.can_split and self._unknowns_on(mesh) < most
            if not may_split or not anywhere(self._original.comm, hiding.any()):
                return mesh, hiding
            finer = split(mesh.background.fine, hiding)
            mesh = self._features.fitted(mesh.background.then(finer), step.then(finer))
            step = mesh.step

    def on_mesh(self, mesh: FittedMesh, spaces: Spaces) -> Spaces:
        """Spaces with the degrees of `spaces`, on another mesh."""
        return self._spaces(degree_of(spaces.lower.V), mesh)

    def halved(self, spaces: Spaces) -> Spaces | None:
        """Spaces of the same degrees with all cells split, or None if cells cannot be split."""
        return self._split(spaces, split(spaces.mesh.background.fine)) if self.can_split else None

    def best_rate(self, power: int) -> float:
        """The highest power of the unknowns with which an error can fall in the end."""
        order = 2 * self.highest if power == 1 else self.highest + 1
        return max(order, 1) / self._original.V.mesh.topology.dim

    def shows_all(self, spaces: Spaces) -> bool:
        """Whether no symmetry can make two solutions agree, and one more degree is dear."""
        V = spaces.higher.definition.V
        may_be_fooled = has_symmetric_cells(V.mesh) or degree_of(V) < _BOTH_PARITIES
        return not may_be_fooled and unknowns_of(V) > _FEW_UNKNOWNS

    def _can_raise(self, lower_degree: int, beyond: int = 0) -> bool:
        wanted = lower_degree + 2
        is_allowed = not self.keeps_degree and wanted <= self.highest + beyond
        return is_allowed and takes_degree(self._original, wanted)

    def _spaces(self, degree: int, mesh: FittedMesh) -> Spaces:
        interfaces = Interfaces(self._features, mesh)
        lower = interfaces.stated(self._original, degree)
        return Spaces(lower, require_finer(lower), mesh, interfaces)

    def _split(self, spaces: Spaces, step: Subdivision) -> Spaces:
        return self.on_mesh(self._features.fitted(spaces.mesh.background.then(step), step), spaces)

    def candidates(
        self,
        spaces: Spaces,
        estimate: PairEstimate,
        error: float,
        allowed: float,
        diracs: Array,
        of_interfaces: float,
    ) -> Iterator[Spaces]:
        """The best next spaces, and then smaller ones in case those are too large.

        `of_interfaces` is the part of the `error` that comes from the interfaces.
        """
        mesh, comm = spaces.mesh.background.fine, spaces.lower.comm
        dim, degree = mesh.topology.dim, degree_of(spaces.lower.V)
        errors, power = estimate.cell_errors, estimate.power

        def growth(marked: Array) -> float:
            count, total = reduce(comm, [marked.sum(), len(marked)])
            return float(1 + _CLOSURE * (2**dim - 1) * count / total)

        # A split cuts a smooth cell's error by this factor, so smaller errors can wait.
        best_gain = 2.0 ** (2 * (max(degree, 1) + power - 1))
        excess = error / allowed
        left_out = min(max(1 / best_gain, _UNMARKED_FRACTION / excess**power), _MOST_UNMARKED)
        marked = marked_cells(comm, errors, left_out)
        degree_is_cheaper = ((degree + 2) / (degree + 1)) ** dim < growth(marked)
        # No degree follows a jump within a cell, and it is cheapest to split for that at a low one.
        degree_helps = of_interfaces <= (allowed if self._features.leaves_jumps else error) / 2
        may_raise = degree_helps and self._can_raise(degree, beyond=int(excess < _NEARLY_MET))
        if may_raise and (degree_is_cheaper or not self.splits_locally):
            higher = spaces.higher.definition
            yield spaces._replace(lower=higher, higher=require_finer(higher))
        if not self.splits_locally:
            if self.can_split:
                yield self._split(spaces, split(mesh))
            return

        while growth(marked) > _MOST_GROWTH and left_out < _MOST_UNMARKED:
            left_out = min(2 * left_out, _MOST_UNMARKED)
            marked = marked_cells(comm, errors, left_out)
        divisible = is_divisible(mesh)
        of_cells = estimate.explained ** (1 / power) / (_SINGULAR_FRACTION * allowed)
        halvings = np.log2(of_cells.clip(min=1)) * divisible
        points = grading(mesh, errors, halvings, estimate.cells, diracs)
        for cells in marked & divisible, marked_cells(comm, errors, _MOST_UNMARKED) & divisible:
            if anywhere(comm, cells.any()):
                yield self._split(spaces, split(mesh, cells, points))

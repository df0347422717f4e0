"""The controls of a fit: their names, the Constants that are tied, and where each one acts."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfrac.checks import Array, brief
from dolfrac.inverse.forward import ForwardModel
from dolfrac.model.data.loads import dependencies
from dolfrac.model.data.piecewise_linear import on_domain
from dolfrac.parallel import collective, require_same
from dolfrac.sensitivity.controls import NOT_IN_THE_PROBLEM, Control, Controls, acts_in


class OwnControls(NamedTuple):
    """The Constants and Functions of a fit that act in one problem."""

    controls: Controls | None
    given: list[Any]
    """The user's own objects, for which `controls` may hold those of a finer space."""
    places: Array
    """For each entry of the vector of `controls`, its place in the vector of the fit."""
    is_complete: bool
    """False if the problem has a Python function, which may read any control unseen."""


class Parameters(Controls):
    """The controls of a fit. The first of some tied Constants stands for them all. Collective."""

    def __init__(self, comm: MPI.Intracomm, given: Any) -> None:
        with collective(comm):
            names, tied = _named_groups(given)
        require_same(comm, "controls", repr(names), [len(group) for group in tied])
        flat = [(name, one) for name, group in zip(names, tied, strict=True) for one in group]
        self._all = Controls(comm, [one for _, one in flat], names=[name for name, _ in flat])
        super().__init__(comm, [group[0] for group in tied], names=names)
        self._tied = [
            (member.given, *others)
            for group, (_, *others) in zip(self.groups, tied, strict=True)
            for member in group.members
        ]
        """For each member, its own Constant or Function, and then those that are tied to it."""

    def assign(self, vector: Array) -> None:
        """Give all controls the values in a vector."""
        super().assign(vector)
        for member, (_, *others) in zip(self.members, self._tied, strict=True):
            for other in others:
                other.value = member.array

    @contextlib.contextmanager
    def restored_on_error(self) -> Iterator[None]:
        """Tie the values, and put the present ones back if the block fails or is interrupted."""
        with self._all.restored_on_error():
            self.assign(self.vector())
            yield

    def by_model(self, models: list[ForwardModel], needs_adjoint: bool) -> list[OwnControls]:
        """The controls that act in each model. A control that acts in none is refused."""
        acting = [self._acting(model, needs_adjoint) for model in models]
        for member, group in zip(self.members, self._tied, strict=True):
            for one in group:
                if not any(one is given for pairs in acting for _, given in pairs):
                    what = member.name if len(group) == 1 else f"a Constant of {member.name}"
                    raise ValueError(f"{what} {NOT_IN_THE_PROBLEM}")
        return [self._own(model, pairs) for model, pairs in zip(models, acting, strict=True)]

    def _acting(self, model: ForwardModel, needs_adjoint: bool) -> list[tuple[Control, Any]]:
        discretisation = model.discretisation
        times = model.abscissae
        if model.periodic:
            times = 1 / times[times > 0]
        pairs = []
        for member, group in zip(self.members, self._tied, strict=True):
            for given in group:
                transfer = discretisation.definition.transfer
                mesh = model.problem.V.mesh
                [own] = Controls(self.comm, [given], transfer, [member.name], mesh).members
                if member.is_function and own.given is not given:
                    raise ValueError(f"{member.name} {ON_ITS_OWN_MESH}")
                if acts_in(own, discretisation, model.integrals, times, needs_adjoint):
                    pairs.append((member, given))
        return pairs

    def _own(self, model: ForwardModel, pairs: list[tuple[Control, Any]]) -> OwnControls:
        parts = [*model.discretisation.dependencies, *dependencies(model.integrals)]
        is_complete = all(part.variable is None for part in parts)
        if not pairs:
            return OwnControls(None, [], np.empty(0, dtype=int), is_complete)
        transfer = model.discretisation.definition.transfer
        own = [on_domain(given, model.problem.V.mesh.ufl_domain()) for _, given in pairs]
        places = np.r_[tuple(member.place for member, _ in pairs)]
        return OwnControls(Controls(self.comm, own, transfer), own, places, is_complete)


ON_ITS_OWN_MESH = (
    "is a Function, which can be fitted only on its own mesh; leave out refine, and pass the "
    "problem that it was written for"
)


def _named_groups(given: Any) -> tuple[list[str], list[tuple[Any, ...]]]:
    if isinstance(given, Mapping) and given:
        names, controls = [str(name) for name in given], list(given.values())
    elif isinstance(given, list | tuple) and given:
        names, controls = [f"controls[{i}]" for i in range(len(given))], list(given)
    else:
        raise TypeError(
            "controls must be a list of the problem's Constants and Functions, or a dict that "
            f"names them, got {brief(given)}"
        )
    groups = [control if isinstance(control, tuple) else (control,) for control in controls]
    for name, group in zip(names, groups, strict=True):
        if len(group) == 1:
            continue
        if not group or not all(isinstance(one, fem.Constant) for one in group):
            raise TypeError(f"{name} is a tuple, which ties Constants alone, got {brief(group)}")
        if len({one.ufl_shape for one in group}) > 1:
            raise ValueError(f"the Constants that {name} ties must have one shape")
    return names, groups

"""The next finer space, and whether it fits in memory.

The resolution of a cell of size h and degree p is (p + ½)²/h. At a singularity the error falls like
one power of it, whether cells are split or the degree is raised.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfrac.geometry.cells import is_simplex
from dolfrac.geometry.splitting import can_split, split
from dolfrac.model.discretisation import ProblemDefinition
from dolfrac.model.restating import restated, takes_degree
from dolfrac.model.space.fields import degree_of, is_nodal, unknowns_of
from dolfrac.parallel import available_memory

# A solve holds about this many bytes for each entry of the element matrices,
_BYTES_PER_ENTRY = 60
# and this many for each unknown, in factors and bases.
_BYTES_PER_UNKNOWN = 2000
# In 3D, factors of n unknowns take this many bytes times n^(4/3).
_BYTES_OF_FACTORS_3D = 150
# Two solutions are held at once, and the user's own program needs room too.
_MEMORY_FRACTION = 0.5


class Finer(NamedTuple):
    """A problem on the next finer space."""

    definition: ProblemDefinition
    gain: float
    """The factor by which the resolution has grown."""


def finer(definition: ProblemDefinition) -> Finer | None:
    """The problem with the next degree, or else with all cells split, or else None. Collective."""
    degree = degree_of(definition.V)
    if takes_degree(definition, degree + 1):
        gain = resolution(degree + 1) / resolution(degree)
        return Finer(restated(definition, None, degree + 1), gain)
    if can_split(definition.V.mesh):
        return Finer(restated(definition, split(definition.V.mesh), degree), 2.0)
    return None


def require_finer(definition: ProblemDefinition) -> Finer:
    """The problem on the next finer space. Raise `ValueError` if there is none. Collective."""
    if found := finer(definition):
        return found
    raise ValueError(
        f"the error in space needs a finer space, and DOLFINx can neither raise the degree of "
        f"{definition.V.ufl_element().family_name} elements on these "
        f"{definition.V.mesh.topology.cell_name()} cells nor split them; use other cells"
    )


def has_symmetric_cells(mesh: Mesh) -> bool:
    """Whether a function can be even or odd about the middle of a cell."""
    return mesh.topology.dim == 1 or not is_simplex(mesh)


def resolution(degree: int) -> float:
    """The resolution (p + ½)² of a cell of size 1 and degree p."""
    return (degree + 0.5) ** 2


def tail(rate: np.ndarray | float, gain: float) -> np.ndarray:
    """The error of a finer solution over its difference from the last, if errors fall at a rate."""
    return 1 / np.expm1(rate * np.log(gain))


def memory_fraction(V: fem.FunctionSpace) -> float:
    """How much a solve on a space needs of the memory that it may take. Collective."""
    comm, topology = V.mesh.comm, V.mesh.topology
    unknowns = unknowns_of(V)
    entries = topology.index_map(topology.dim).size_global * V.element.space_dimension**2
    needed: float = _BYTES_PER_ENTRY * entries + _BYTES_PER_UNKNOWN * unknowns
    if topology.dim == 3 and not is_nodal(V):
        needed += _BYTES_OF_FACTORS_3D * unknowns ** (4 / 3)
    nodes = comm.allgather(MPI.Get_processor_name())
    of_rank = available_memory() / nodes.count(nodes[comm.rank])
    return needed / (_MEMORY_FRACTION * comm.size * comm.allreduce(of_rank, MPI.MIN))

"""`Refine`: the user's tolerance on the true error, and limits on the refinement."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from mpi4py import MPI

from dolfrac import checks
from dolfrac.checks import brief
from dolfrac.parallel import collective, require_same

# Beyond this degree, compiling the forms takes minutes and rounding grows.
_HIGHEST_DEGREE = 12


@dataclass(frozen=True, eq=False)
class Refine:
    """A tolerance on the true error, in space and time together, for any `refine=`.

    The problem is stated again on finer spaces until the tolerance is met. The error is measured
    against the solution of the equation itself, on the domain that the mesh covers.

    Args:
        rtol: Without sensors, the relative L2 error of each field at each requested time. With
            them, the largest error of each sensor over the times, divided by its largest reading.
        sensors: As for `Solution.sample`. `fit` and `frequency_response` take their own instead.
        degree: The degree of the result, or the highest on a mixed space. By default it rises as
            far as that pays. A lumped mass keeps the degree that the problem has.
        max_unknowns: The most unknowns that the result may have. The default fits the memory.
    """

    rtol: float = 1e-4
    _: KW_ONLY
    sensors: Any = field(default=None, repr=False)
    degree: int | None = None
    max_unknowns: int | None = None

    def __post_init__(self) -> None:
        checks.tolerance("rtol", self.rtol)
        if self.degree is not None:
            checks.count("degree", self.degree, _HIGHEST_DEGREE)
        limit: Any = self.max_unknowns
        if limit is not None:
            whole = int(limit) if isinstance(limit, float) and limit.is_integer() else limit
            object.__setattr__(self, "max_unknowns", checks.count("max_unknowns", whole))


def require_refine(comm: MPI.Intracomm, refine: Any) -> None:
    """Refuse anything but None or a `Refine` that is the same on all ranks. Collective."""
    with collective(comm):
        if refine is not None and not isinstance(refine, Refine):
            raise TypeError(
                f"refine must be a dolfrac.Refine, as Refine(1e-4), got {brief(refine)}"
            )
    require_same(comm, "refine", repr((refine, refine and refine.sensors is None)))

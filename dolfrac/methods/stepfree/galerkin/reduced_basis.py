"""A reduced basis of snapshots û(z) = T(z)⁻¹b(z), at points z that are evenly spaced in log |z|.

With three or more matrices, solves with one shift leave the span of the û(z), and their basis grows
to many times the rank of the solution. Snapshots stay in that span. Each takes an iteration with
real factors, so they pay only where the dense systems have become the larger cost.

The points lie on a ray into the upper half plane. From the real axis itself the basis would have to
extrapolate to the contour, and rounding would leave it about ten digits.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfrac.algebra.chord import ChordIteration
from dolfrac.algebra.system import System
from dolfrac.checks import LEAST_RTOL, Array
from dolfrac.errors import ConvergenceError
from dolfrac.methods.stepfree.galerkin.residuals import finite_solutions
from dolfrac.methods.stepfree.galerkin.subspace import Subspace
from dolfrac.methods.stepfree.galerkin.transform import LaplaceSystem
from dolfrac.methods.stepfree.galerkin.window import WINDOW_RATIO
from dolfrac.parallel import on_first_rank

# The angle of the ray. A wider one gains little, and its iterations are slower.
_ANGLE = np.pi / 4
# The solution at a time t is resolved by the |z| from the first of these to the second, over t.
_SLOWEST = 0.3
_FASTEST = 30.0
# Each digit of the solution takes about this many points in a decade.
_POINTS_PER_DIGIT = 0.35
# One basis serves up to this many windows of times,
_MOST_WINDOWS = 4
# and has the points for at least this many. Those further out do more than denser ones would.
_LEAST_WINDOWS = 2

# A snapshot is solved to this fraction of rtol,
_SOLVE_FRACTION = 0.01
# in no more than this many sweeps. A rougher one is still a useful vector.
_MOST_SWEEPS = 30
# Anderson's method mixes this many earlier sweeps.
_DEPTH = 10

# Work is counted in nodes times the cube of the size of a basis. In that unit, a step with one
# shift and a snapshot cost about this much for each byte of the factors, and this much in Python.
_WORK_OF_STEP = (0.5, 5e6)
_WORK_OF_SNAPSHOT = (3.0, 3e7)

Preconditioner = Callable[[float], Callable[[Array], Array]]
"""From a real σ to the call that solves with T at a shift near it."""


class TimeRange(NamedTuple):
    """The times from `first` to `last`."""

    first: float
    last: float

    @classmethod
    def of_one_basis(cls, first: float, last: float) -> "TimeRange":
        """The latest part of a range that one basis can serve."""
        return cls(max(first, last / WINDOW_RATIO**_MOST_WINDOWS), last)

    @property
    def windows(self) -> float:
        """The number of windows that the range spans, which need not be whole."""
        return math.log(self.last / self.first, WINDOW_RATIO)


class ReducedBasis:
    """The snapshots of one system, each computed once for all ranges of times. Collective."""

    def __init__(self, system: System, transform: LaplaceSystem, rtol: float) -> None:
        self._layout = system.layout
        self._mass = system.mass.free
        self._transform = transform
        self._tolerance = max(_SOLVE_FRACTION * rtol, LEAST_RTOL)
        self._spacing = math.log(10) / max(-_POINTS_PER_DIGIT * math.log10(rtol), 1)
        self._known: dict[int, list[Array]] = {}
        """By the number of a point, the real and the imaginary part of û for each signal."""

    def is_cheaper(
        self, sizes: list[int], nodes: int, factor_bytes: float, times: TimeRange
    ) -> bool:
        """Whether the snapshots for a range of times cost less than solves with one shift.

        The solves have grown the latest window's basis to `sizes`, and would do so in every window.
        """
        step, snapshot = np.array([_WORK_OF_STEP, _WORK_OF_SNAPSHOT]) @ [factor_bytes, 1]
        spent = nodes * sizes[-1] ** 3 + len(sizes) * step
        missing = set(self._numbers(times)) - self._known.keys()
        return (1 + times.windows) * spent > len(missing) * len(self._transform.signals) * snapshot

    def _numbers(self, times: TimeRange) -> range:
        """The numbers of the points |z| = exp(number · spacing) for a range, furthest first."""
        margin = WINDOW_RATIO ** max((_LEAST_WINDOWS - times.windows) / 2, 0)
        low = math.log(_SLOWEST / times.last / margin) / self._spacing
        high = math.log(_FASTEST / times.first * margin) / self._spacing
        return range(round(high), round(low) - 1, -1)

    def extend(self, subspace: Subspace, times: TimeRange, preconditioner: Preconditioner) -> None:
        """Add to a basis the snapshots for a range of times."""
        for number in self._numbers(times):
            modulus = math.exp(number * self._spacing)
            # The real shift may be the pole of a growing mode.
            with contextlib.suppress(ConvergenceError), np.errstate(all="ignore"):
                if number not in self._known:
                    z = modulus * np.exp(1j * _ANGLE)
                    self._known[number] = self._snapshots(subspace, z, preconditioner(modulus))
                matrix = self._transform.matrix(modulus)
                for x in self._known[number]:
                    subspace.extend(x, matrix)

    def _snapshots(
        self, subspace: Subspace, z: complex, solve: Callable[[Array], Array]
    ) -> list[Array]:
        """The real and imaginary parts of û(z) for each signal. The basis gives the first guess."""
        transform = self._transform
        nodes = np.array([z])
        [symbols] = coefficients = transform.coefficients(nodes)
        loads = transform.factors(nodes, coefficients)[0] @ transform.loads
        [y] = on_first_rank(
            self._layout.comm, lambda: finite_solutions(subspace.projected_system(), nodes)
        )
        # Turned by half the widest phase, the spectrum lies on both sides of the real axis.
        turn = np.exp(-0.5j * np.angle(symbols).max())
        real, imaginary = transform.combination(turn * symbols)

        def solved(b: Array, guess: Array) -> Array:
            def correction(x: Array) -> Array:
                first = b.real - real @ x[0] + imaginary @ x[1]
                return np.array([solve(first), solve(b.imag - real @ x[1] - imaginary @ x[0])])

            return self._iterated(correction, np.array([guess.real, guess.imag]))

        pairs = zip(turn * loads, y @ subspace.vectors, strict=True)
        return [part for b, guess in pairs for part in solved(b, guess)]

    def _iterated(self, correction: Callable[[Array], Array], x: Array) -> Array:
        """The chord method on the real and the imaginary part. Each field counts by its size."""
        layout = self._layout

        def norms(parts: Array) -> Array:
            return np.hypot(*(layout.field_norms(self._mass, part) for part in parts))

        iteration = ChordIteration(layout.comm, _DEPTH)
        roots = np.sqrt(self._mass.diagonal)
        for _ in range(_MOST_SWEEPS):
            change = correction(x)
            x = iteration.correct(x, change)
            sizes = norms(x) + np.finfo(float).tiny
            x = x + iteration.acceleration(roots / (sizes @ layout.fields))
            if not np.isfinite(sizes).all():
                raise ConvergenceError("a snapshot is not finite")
            if (norms(change) <= self._tolerance * sizes).all():
                break
        return x

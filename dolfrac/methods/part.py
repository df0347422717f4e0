"""One term signal(t) × load of an expansion: its bases, and the choice of their shifts."""

import copy
from typing import NamedTuple

import numpy as np

from dolfrac.algebra.shifted import ShiftedSolver
from dolfrac.algebra.system import Pencil
from dolfrac.checks import Array
from dolfrac.methods.basis import Arnoldi, Modes
from dolfrac.methods.reduced import ROUNDING, Fit, ShiftTooSmallError, general_fit, symmetric_fit
from dolfrac.parallel import largest, reduce
from dolfrac.scalar.derivative import Derivative
from dolfrac.scalar.laplace import Response, Signal

# A basis serves the times whose ideal shift is within this factor of its own. Further out it
# would need more additional solves than a new factorisation costs.
_REACH = 12.0


class Combination(NamedTuple):
    """A part at some times: blocks of vectors with a row of coefficients for each time."""

    blocks: list[tuple[Arnoldi | Modes, Array]]
    error: Array
    noise: Array


class Part:
    """A load split into its known modes and a rest, with the bases of the rest. Collective."""

    def __init__(self, pencil: Pencil, modes: Modes, signal: Signal, load: Array) -> None:
        self.pencil, self.modes, self.signal = pencil, modes, signal
        self.scale = largest(pencil.layout.comm, load)
        load = load / self.scale
        self.modal = reduce(pencil.layout.comm, modes.vectors @ load)
        self.rest = load - pencil.mass @ (self.modal @ modes.vectors) if len(self.modal) else load
        self.pool: list[Arnoldi] = []
        """All bases, shared with the forks."""
        self.used: dict[Arnoldi, int] = {}
        """How many vectors of each basis this solution uses."""
        self.least_shift = 1e-11 * pencil.top

    def fork(self) -> "Part":
        """A part that uses all vectors there are, and can add more without disturbing this one."""
        other = copy.copy(self)
        other.used = {basis: basis.size for basis in self.pool if basis.size or basis.exhausted}
        return other

    def view(self, derivative: Derivative, times: Array) -> "View":
        """This part at some times."""
        return View(self, Response(self.signal, derivative, times))


class View:
    """A part at fixed times, which can be made more accurate. Collective."""

    def __init__(self, part: Part, response: Response) -> None:
        self._part, self._response = part, response
        self._fits: dict[Arnoldi, Fit] = {}
        amplitudes = part.scale * part.modal
        self._modal = response(part.modes.values) * amplitudes
        terms = response.magnitudes(part.modes.values) * np.abs(amplitudes)
        self._modal_noise = ROUNDING * terms.max(axis=1, initial=0.0)
        # The best shift is about P(c/t). The factor c is near 1 for small orders, and near 10
        # for the exponential.
        derivative = response.derivative
        rates = (1 + 8 * derivative.highest**4) / part.signal.time_scale(response.times)
        self._ideal = np.minimum(derivative.symbol(rates), part.pencil.top)

    def combination(self) -> Combination:
        """For each time, the known modes and the basis with the least error."""
        part, count = self._part, len(self._ideal)
        self._refit()
        blocks: list[tuple[Arnoldi | Modes, Array]] = []
        error, noise = np.full(count, np.inf), np.zeros(count)
        if self._fits:
            best = np.argmin([fit.error + fit.noise for fit in self._fits.values()], axis=0)
            for number, (basis, fit) in enumerate(self._fits.items()):
                chosen, size = best == number, part.scale * (basis.norm or 0.0)
                if chosen.any() and size:
                    blocks.append((basis, size * np.where(chosen[:, None], fit.coefficients, 0)))
                error[chosen], noise[chosen] = size * fit.error[chosen], size * fit.noise[chosen]
        if len(part.modal):
            blocks.append((part.modes, self._modal))
        return Combination(blocks, error, noise + self._modal_noise)

    def improve(self, at: int, wanting: Array, solver: ShiftedSolver, longest: int) -> bool:
        """Grow the basis for the time with index `at`. Return False if it is at its limit.

        `wanting` marks all times that lack accuracy, which guides the shift of a new basis.
        """
        part = self._part
        ideal = np.maximum(self._ideal, part.least_shift)
        distances = [abs(np.log(basis.shift / ideal[at])) for basis in part.pool]
        if distances and min(distances) <= np.log(_REACH):
            basis = part.pool[int(np.argmin(distances))]
        else:
            # Divide the remaining range evenly, and take the middle of its first share.
            span = ideal[at] / ideal[wanting].min()
            shares = max(1, np.ceil(np.log(span) / np.log(0.9 * _REACH**2)))
            basis = Arnoldi(part.pencil, part.modes, part.rest, ideal[at] / span ** (0.5 / shares))
            part.pool.append(basis)
        used = part.used.get(basis, 0)
        if used >= longest or (basis in part.used and basis.exhausted and used == basis.size):
            return False
        # A fit of a long basis costs more than a few vectors too many.
        wanted = min(used + 1 + used // (16 if part.pencil.stiffness.symmetric else 5), longest)
        while basis.size < wanted and not basis.exhausted:
            basis.extend(solver)
        part.used[basis] = min(wanted, basis.size)
        return True

    def _refit(self) -> None:
        part, count = self._part, len(self._ideal)
        fit = symmetric_fit if part.pencil.stiffness.symmetric else general_fit
        for basis, size in list(part.used.items()):
            if basis in self._fits and self._fits[basis].coefficients.shape[1] == size:
                continue
            if size == 0:
                self._fits[basis] = Fit(np.empty((count, 0)), np.zeros(count), np.zeros(count))
                continue
            try:
                result = fit(basis.hessenberg[: size + 1, :size], basis.shift, self._response)
            except ShiftTooSmallError as error:
                part.least_shift = max(part.least_shift, error.args[0])
                part.pool = [other for other in part.pool if other is not basis]
                del part.used[basis]
                self._fits.pop(basis, None)
                continue
            # Decisions rest on these numbers, so ranks must not differ even in the last bit.
            self._fits[basis] = part.pencil.layout.comm.bcast(result)

"""`frequency_response`: check the arguments, and hand the problem on."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfrac.algebra.options import parse_options
from dolfrac.checks import Array
from dolfrac.errors import refusing_deep_expressions
from dolfrac.integration import respond
from dolfrac.methods.stepfree.krylov import Krylov
from dolfrac.model.problem import Problem, definition_of, discretisation_of
from dolfrac.parallel import collective, one_blas_thread, require_same
from dolfrac.readings.sensors import Sensors
from dolfrac.refinement.loop import Refinement
from dolfrac.refinement.refine import Refine, require_refine
from dolfrac.refinement.time_error import FrequencySolver
from dolfrac.solution import checked_times


def frequency_response(
    problem: Problem,
    sensors: Any,
    frequencies: npt.ArrayLike,
    *,
    rtol: float = 1e-10,
    refine: Refine | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Array:
    """The complex readings of sensors under periodic data. Collective.

    The source and the Dirichlet values are those of the problem times exp(iωt), and so is the
    response. Initial values play no part. The equation must be linear, and nothing in the problem
    may depend on time.

    Args:
        problem: The problem.
        sensors: As for `Solution.sample`.
        frequencies: One or more angular frequencies ω ≥ 0, in any order.
        rtol: The relative L2 error of each field at each frequency, against the exact response of
            the spatially discrete problem. Where rounding does not allow it, there is a warning.
        refine: A tolerance on the true error of each of these readings, relative to its own size.
            A reading counts as no smaller than 1/1000 of the largest of its sensor.
        petsc_options: As for `solve`.
        progress: As for `solve`.

    Returns:
        On every rank, a complex array of the shape that `sample` returns, with a row for each
        frequency.

    Raises:
        ValueError: If the input is invalid, the problem is nonlinear or depends on time, or a
            frequency is at a pole.
        ConvergenceError: If a solver fails or a tolerance is not met.
    """
    comm = definition_of(problem).comm
    asked = checked_times(problem.V, "frequencies", frequencies)
    with collective(comm):
        method = Krylov(rtol)
        options = parse_options(petsc_options)
    require_same(comm, "rtol", float(rtol))
    require_refine(comm, refine)

    with one_blas_thread(), refusing_deep_expressions():
        discretisation = discretisation_of(problem)
        compiled = Sensors(discretisation, sensors)
        compiled.require_linear("frequency_response")
        if refine is None:
            result = respond(discretisation, np.unique(asked), method, options, progress=progress)
        else:
            solver = FrequencySolver(discretisation, np.unique(asked), refine.rtol, options)
            refine = dataclasses.replace(refine, sensors=sensors)
            result = Refinement(discretisation, refine, solver, progress).run().result
            compiled = Sensors(result.system.discretisation, sensors)
        return compiled.read(result.system, result.trajectory, asked)

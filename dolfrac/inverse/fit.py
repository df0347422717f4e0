"""`fit`: check the arguments, choose an optimiser, and report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfrac import checks
from dolfrac.checks import Array
from dolfrac.errors import warn
from dolfrac.inverse.bounds import parse_bounds
from dolfrac.inverse.constants import fit_constants
from dolfrac.inverse.experiment import Experiment
from dolfrac.inverse.functions import fit_functions
from dolfrac.inverse.result import Fit, Optimum
from dolfrac.methods.base import Method, SpectralMethod
from dolfrac.model.problem import Problem
from dolfrac.parallel import collective, one_blas_thread, require_same
from dolfrac.sensitivity.controls import Controls
from dolfrac.sensitivity.jacobian import require_adjoint
from dolfrac.sensitivity.presence import require_present


def fit(
    problem: Problem,
    controls: Sequence[Any],
    sensors: Any,
    times: npt.ArrayLike,
    data: npt.ArrayLike,
    *,
    sigma: npt.ArrayLike | None = None,
    bounds: Sequence[Any] | None = None,
    regularisation: str | None = None,
    weight: npt.ArrayLike | None = None,
    method: Method | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    max_iterations: int = 100,
    progress: bool = True,
) -> Fit:
    """Fit Constants and Functions of a problem to measured readings, by least squares. Collective.

    It starts from the values that the controls have, and leaves them at the nearest optimum. After
    an error they are as they were. Constants can be fitted in any problem. Functions need one that
    `Krylov` solves, and add `weight` · ‖m - start‖² to the sum of squares.

    Args:
        problem: The problem.
        controls: A list of its own Constants and Functions.
        sensors: As for `Solution.sample`.
        times: The times of the readings, in any order.
        data: An array of the shape that `sample` returns. NaN marks a missing reading.
        sigma: The standard deviation of the noise: a number, or an array like `data`. Without it,
            one value for all readings is estimated from the residuals.
        bounds: For each control a pair (lower, upper), in which None leaves a side open.
        regularisation: The norm of the Functions, `"L2"` or `"H1"`. The default is H1 for a
            continuous one, and otherwise L2.
        weight: A positive number, or one for each Function. The default follows from `sigma`.
        method: As for `solve`.
        petsc_options: As for `solve`.
        max_iterations: The limit for the optimiser, for each weight that is tried.
        progress: Whether a long fit shows a counter. It appears on rank 0, on a terminal only.

    Raises:
        ValueError: If the input is invalid, or a Function is to be fitted without an adjoint.
        ConvergenceError: If the optimiser does not converge.
    """
    experiment = Experiment(
        problem, sensors, times, data, sigma, method=method, petsc_options=petsc_options
    )
    comm, assembly = experiment.comm, experiment.assembly
    chosen = Controls(comm, controls)
    functions = sum(member.is_function for member in chosen.members)
    with collective(comm):
        most = checks.count("max_iterations", max_iterations)
        kind, weights = _penalty(functions, regularisation, weight, experiment.has_sigma)
    require_same(comm, "the options of fit", repr((most, kind, weights)))
    limits = parse_bounds(assembly, chosen, bounds)
    if functions:
        require_adjoint(assembly, experiment.sensors, "fitting a Function")
        if method is not None and not isinstance(method, SpectralMethod):
            raise ValueError(
                f"fitting a Function needs an adjoint, and {method} has none yet; use Krylov"
            )
    require_present(chosen, assembly, experiment.sensors, experiment.times, visible=bool(functions))

    with chosen.restored_on_error(), one_blas_thread(), experiment.showing("fit", progress):
        if functions:
            optimum = fit_functions(experiment, chosen, limits, most, kind, weights)
        else:
            optimum = fit_constants(experiment, chosen, limits, most)
        chosen.assign(optimum.vector)
        return _report(experiment, chosen, optimum)


def _penalty(
    functions: int, kind: Any, weight: Any, has_sigma: bool
) -> tuple[str | None, Array | None]:
    if not functions:
        if kind is not None or weight is not None:
            raise ValueError("regularisation and weight are for Functions, and no control is one")
        return None, None
    if kind is not None:
        kind = kind.upper() if isinstance(kind, str) else kind
        checks.choice("regularisation", kind, ("L2", "H1"))
    if weight is None:
        if not has_sigma:
            raise ValueError(
                "fitting a Function needs sigma, from which its weight follows, or a weight"
            )
        return kind, None
    weights = checks.real_array("weight", weight)
    if weights.shape not in ((), (functions,)) or weights.min() <= 0:
        raise ValueError(
            f"weight must be a positive number, or one for each Function, got {weights.tolist()}"
        )
    return kind, np.broadcast_to(weights, functions)


def _report(experiment: Experiment, controls: Controls, optimum: Optimum) -> Fit:
    solution = experiment.solve()
    misfit = experiment.misfit(solution)
    constants = [member for member in controls.members if not member.is_function]
    names = [
        member.name + "".join(f"[{i}]" for i in index)
        for member in constants
        for index in np.ndindex(member.array.shape)
    ]
    if confounded := [name for name, is_so in zip(names, optimum.confounded, strict=True) if is_so]:
        fault = "tell apart" if len(confounded) > 1 else "determine"
        warn(f"the data cannot {fault} {' and '.join(confounded)}; fix one, or add other readings")
    if constants and optimum.weight is None:
        experiment.warn_if_poor(float(misfit @ misfit), "its standard errors are too small")

    spread = np.zeros(controls.size)
    if controls.comm.rank == 0 and constants:
        spread[np.r_[tuple(member.place for member in constants)]] = np.sqrt(
            optimum.covariance.diagonal()
        )
    values: Any = [member.shaped(optimum.vector) for member in controls.members]
    errors: Any = [
        None if member.is_function else member.shaped(spread) for member in controls.members
    ]
    if all(isinstance(value, float) for value in values):
        values, errors = np.array(values), np.array(errors)
    residuals = -misfit / experiment.weights
    return Fit(
        values=values,
        errors=errors,
        covariance=optimum.covariance,
        residuals=experiment.spread(residuals, np.nan),
        misfit=float(np.sqrt(np.mean((misfit if experiment.has_sigma else residuals) ** 2))),
        weight=optimum.weight,
        iterations=optimum.iterations,
        solution=solution,
    )

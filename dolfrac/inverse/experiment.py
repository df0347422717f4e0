"""`Experiment`: a problem with its sensors and their measured readings."""

from typing import Any

import numpy as np
import numpy.typing as npt

from dolfrac import checks
from dolfrac.checks import Array, brief
from dolfrac.integration import require_periodic
from dolfrac.inverse.fields import FieldData
from dolfrac.model.problem import Problem, definition_of, discretisation_of
from dolfrac.parallel import collective, require_same
from dolfrac.readings.sensors import Sensors
from dolfrac.solution import checked_times


class Experiment:
    """One set of readings, for a `fit` to several. Collective.

    Args:
        problem: The problem. Several experiments may have the same one.
        sensors: As for `Solution.sample`, or None if the data are whole fields.
        data: The readings, in the shape that `sample` or `frequency_response` returns, or flat for
            one sensor. They may be a list, an array, or a Series or DataFrame of pandas. A missing
            one is NaN, None, NA or masked. Whole fields are a list with a Function, a UFL
            expression or a callable of `x` for each time, or one of these for all times.
        times: The times of the readings, in any order.
        frequencies: In place of `times`, the angular frequencies of complex readings.
        sigma: The standard deviation of the noise: a number, or an array like `data`. In a spectrum
            it is that of the real part, and of the imaginary part. For whole fields it is the root
            mean square of the noise: a number, or one for each time.

    Attributes:
        problem: The problem.
        sensors: The sensors.
        data: A read-only copy of the readings, with NaN for a missing reading. For whole fields, a
            list of their L2 projections on the space.
        times: A read-only copy of the times, or None for a spectrum.
        frequencies: A read-only copy of the frequencies, or None for readings in time.
        sigma: The standard deviation of the noise, as a read-only array like `data`, or None.
            For whole fields it has an entry for each time.
    """

    def __init__(
        self,
        problem: Problem,
        sensors: Any,
        data: Any,
        *,
        times: npt.ArrayLike | None = None,
        frequencies: npt.ArrayLike | None = None,
        sigma: npt.ArrayLike | None = None,
    ) -> None:
        comm = definition_of(problem).comm
        with collective(comm):
            if (times is None) == (frequencies is None):
                got = "neither" if times is None else "both"
                raise ValueError(f"give either times or frequencies, got {got}")
        periodic = times is None
        require_same(comm, "times and frequencies", periodic)
        name = "frequencies" if periodic else "times"
        given: Any = frequencies if periodic else times
        abscissae = _read_only(checked_times(problem.V, name, given))
        discretisation = discretisation_of(problem)
        if periodic:
            require_periodic(discretisation)
        require_same(comm, "sensors", sensors is None)
        self.problem = problem
        self.sensors = sensors
        self.times = None if periodic else abscissae
        self.frequencies = abscissae if periodic else None
        self._fields: FieldData | None = None
        self._names: list[str] = []
        self.data: Any
        if sensors is None:
            if periodic:
                raise ValueError("a spectrum needs sensors; whole fields go with times")
            self._fields = FieldData(discretisation, data, abscissae)
            self.data = self._fields.functions(self._fields.table)
            values = shaped = np.zeros(len(abscissae))
        else:
            compiled = Sensors(discretisation, sensors)
            if periodic:
                compiled.require_linear("a spectrum")
            with collective(comm):
                values = _checked_data(data, periodic)
                shaped = compiled.like_readings("data", values, len(abscissae))
            require_same(comm, "data", values.real, values.imag)
            self.data = _read_only(values)
            self._names = compiled.names
        with collective(comm):
            noise = None if sigma is None else _checked_sigma(sigma, shaped).reshape(values.shape)
        require_same(comm, "sigma", 0.0 if noise is None else noise)
        self.sigma = None if noise is None else _read_only(noise)

    def __repr__(self) -> str:
        abscissae = abscissae_of(self)
        kind = "frequencies" if self.times is None else "times"
        readings = "whole fields" if self._fields else f"{readings_in(self)} readings"
        return (
            f"<Experiment: {readings} at {len(abscissae)} {kind} from "
            f"{abscissae.min():g} to {abscissae.max():g}>"
        )


def fields_in(experiment: Experiment) -> FieldData | None:
    """The data of an experiment, if they are whole fields."""
    return experiment._fields


def table_of(experiment: Experiment) -> Array:
    """The data of an experiment as an array."""
    return experiment._fields.table if experiment._fields else experiment.data


def readings_in(experiment: Experiment) -> int:
    """The number of readings that are present. A whole field has one for each unknown."""
    if experiment._fields:
        return len(experiment.data) * experiment._fields.count
    return int(np.count_nonzero(~np.isnan(experiment.data)))


def abscissae_of(experiment: Experiment) -> Array:
    """The times or the frequencies of an experiment."""
    abscissae = experiment.frequencies if experiment.times is None else experiment.times
    assert abscissae is not None
    return abscissae


def curve_names(experiment: Experiment) -> list[str]:
    """A name for each reading at one time."""
    return experiment._names


def _read_only(array: Array) -> Array:
    return np.broadcast_to(array, array.shape)


def _checked_data(data: Any, periodic: bool) -> Array:
    values = checks.with_gaps("data", data)
    if np.isnan(values).all():
        raise ValueError("data has no reading that is not NaN")
    if np.iscomplexobj(values) and not periodic:
        raise TypeError("data must be real-valued; complex readings go with frequencies")
    if periodic and not np.iscomplexobj(values):
        raise TypeError(
            "data at frequencies must be complex; pass real + 1j * imaginary, or "
            "magnitude * exp(1j * phase)"
        )
    return values


def _checked_sigma(given: Any, data: Array) -> Array:
    """Sigma for each reading. At a missing reading it may be anything, and becomes NaN."""
    entries, gaps = checks.unmasked("sigma", given)
    if np.asarray(entries).dtype.kind == "f":
        # An infinite entry counts as missing, and so is refused only beside a reading.
        given = np.ma.masked_array(entries, gaps | np.isinf(entries))
    sigma = checks.with_gaps("sigma", given)
    if np.iscomplexobj(sigma):
        raise TypeError(f"sigma must be real-valued, also for a spectrum, got {brief(given)}")
    if sigma.shape == data.shape[:1] and sigma.size == data.size:
        sigma = sigma.reshape(data.shape)
    try:
        sigma = np.where(np.isnan(data), np.nan, np.broadcast_to(sigma, data.shape))
    except ValueError:
        raise ValueError(
            f"sigma must be a number, or have the shape {data.shape} of the data, got {sigma.shape}"
        ) from None
    used = sigma[~np.isnan(data)]
    if np.isnan(used).any():
        raise ValueError("sigma has masked entries or gaps, and must be finite beside each reading")
    if used.min() <= 0:
        raise ValueError(f"sigma must be positive, got {used.min():g}")
    return sigma

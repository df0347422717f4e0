"""Measured readings in the forms in which they come."""

import numpy as np
import pandas as pd
import pytest

from dolfrac import Experiment, Measured, solve

from support.problems import clamped, space

TIMES, NAN = [1, 2, 3], np.nan


@pytest.fixture(scope="module")
def problem():
    return clamped(space("interval", 4))


@pytest.mark.parametrize(
    "data",
    [
        [1, None, 3],
        [[1], [NAN], [3]],
        (1, pd.NA, 3.0),
        np.array([1, None, 3]),
        np.ma.masked_greater([1, 9, 3], 5),
        [1, np.ma.masked, 3],
        np.array([1, NAN, 3], dtype=np.longdouble),
        np.ma.masked_array([1, "dry", 3], [0, 1, 0], dtype=object),
        np.ma.masked_array([1, None, 3], dtype=object),
        pd.Series([1, NAN, 3], index=[7, 3, 5]),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.Series([1, None, 3], dtype=object),
        pd.array([1, None, 3], dtype="Float32"),
        pd.DataFrame({"head": [1, None, 3]}).convert_dtypes(),
    ],
    ids=lambda data: type(data).__name__,
)
def test_one_sensor_with_a_gap(problem, data):
    times = pd.Index(TIMES, dtype="Int64")
    experiment = Experiment(problem, [[0.5]], data, times=times, sigma=pd.Series([1, None, 2]))
    np.testing.assert_array_equal(experiment.data.ravel(), [1, NAN, 3])
    np.testing.assert_array_equal(experiment.sigma.ravel(), [1, NAN, 2])
    assert experiment.data.dtype == float


@pytest.mark.parallel
def test_a_table_with_columns_of_several_kinds(problem):
    table = pd.DataFrame(
        {"a": pd.array([1, None, 3], dtype="Int64"), "b": [0.5, 1.5, NAN], "c": [None] * 3}
    )
    for data in table, table.to_numpy(), [row for _, row in table.iterrows()]:
        experiment = Experiment(problem, [[0.2], [0.5], [0.7]], data, times=TIMES, sigma=[1, 2, 3])
        np.testing.assert_array_equal(experiment.data.T, [[1, NAN, 3], [0.5, 1.5, NAN], [NAN] * 3])
        np.testing.assert_array_equal(experiment.sigma[0], [1, 2, NAN])


def test_a_spectrum_with_a_gap(problem):
    for data in pd.Series([1j, NAN, 3]), [1j, None, 3]:
        experiment = Experiment(problem, [[0.5]], data, frequencies=TIMES)
        np.testing.assert_array_equal(experiment.data, [1j, NAN, 3])


@pytest.mark.parametrize("table", [pd.Series, pd.DataFrame])
def test_a_logged_source_leaves_out_its_gaps(table):
    assert Measured(table(TIMES), table([1, None, 5], dtype="Int64"))(2) == 3


def test_times_as_the_one_column_of_a_table(problem):
    times = pd.DataFrame({"t": TIMES})
    assert Experiment(problem, [[0.5]], [1, 2, 3], times=times).times.tolist() == TIMES
    assert solve(problem, times).times.tolist() == TIMES


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"data": pd.DataFrame({"head": [1, "n/a", 3]})}, "column 'head' of data.*text 'n/a'"),
        ({"data": ["1", "2", "3"]}, "as text; convert"),
        ({"data": [1, None, "dry"]}, "the text 'dry'"),
        ({"data": pd.Series([True, False, True])}, "true and false"),
        ({"data": pd.to_datetime(["2020-01-01"] * 3)}, "dates or durations"),
        ({"data": [1, np.inf, 3]}, "finite or missing"),
        ({"data": [[1], [2, 2], [3]]}, "rectangular"),
        ({"data": [None] * 3}, "no reading"),
        ({"data": {"a": [1, 2, 3]}}, "array of numbers"),
        ({"data": [1, 2]}, r"shape \(3, 1\)"),
        ({"data": np.ones((2, 3)), "sensors": [[0.2], [0.5]]}, "transpose it"),
        ({"times": pd.to_timedelta(TIMES, unit="min")}, "divide by the unit of time"),
        ({"times": np.array(TIMES, dtype="timedelta64[s]")}, "divide by the unit of time"),
        ({"times": pd.Series([1, None, 3], dtype="Int64")}, "times has masked entries or gaps"),
        ({"sigma": [1, None, 1]}, "must be finite beside each reading"),
    ],
)
def test_what_cannot_be_read_is_named(problem, given, message):
    arguments = {"sensors": [[0.5]], "data": [1, 2, 3], "times": TIMES} | given
    with pytest.raises((TypeError, ValueError), match=message):
        Experiment(problem, **arguments)

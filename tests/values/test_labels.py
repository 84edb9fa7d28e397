"""What carries labels is matched by label or refused, and containers come back as they were given."""

from collections import Counter, UserDict, namedtuple

import numpy as np
import pandas as pd
import pytest

import hil
from tests.support.held import held

Reading, Swapped = namedtuple("Reading", "low high"), namedtuple("Swapped", "high low")
NAMES = ["device-1", "device-2", "device-3"]
NOISE = 0.01 * np.random.default_rng(0).standard_normal((3, 40))
LEVELS = np.array([[0.0], [1.0], [10.0]]) + NOISE
TABLE = pd.DataFrame({"celsius": 20 + NOISE[0], "hpa": 1000 + NOISE[1]})
SERIES = pd.Series({"cat": 1.0, "dog": 9.0, "hen": 4.0})
SQUARE = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]]).rename_axis(index="sender", columns="receiver")


@pytest.fixture(scope="module")
def bench():
    with hil.Testbed("ideal", {"sim.devices": 3, "frame.data_symbols": 256}) as opened:
        yield opened


def test_rows_and_columns_in_another_order_are_matched(bench):
    found = bench.aggregate([TABLE, TABLE[["hpa", "celsius"]], TABLE[::-1]])
    pd.testing.assert_frame_equal(found, TABLE, atol=0.005, rtol=0)


def test_a_series_that_had_to_be_reordered_keeps_its_labels(bench):
    series = pd.Series([1.0, 9.0, 4.0], ["cat", np.nan, "hen"])
    pd.testing.assert_series_equal(bench.aggregate([series, series[::-1], series]), series, atol=0.5)
    assert type(bench.aggregate([series] * 3)) is np.ndarray


def test_the_fields_of_named_tuples_are_matched(bench):
    found = bench.aggregate([Reading(1.0, 9.0), Swapped(9.0, 1.0), Reading(1.0, 9.0)])
    assert (type(found), found) == (Reading, (1, 9))


@pytest.mark.parametrize(
    ("values", "weights"),
    [
        (LEVELS, pd.Series([1, 9, 0], NAMES)[::-1]),
        (LEVELS, {"device-3": 0, "device-2": 9, "device-1": 1}),
        (dict(zip(NAMES[::-1], LEVELS[::-1], strict=True)), [1, 9, 0]),
        (pd.DataFrame(LEVELS, NAMES)[::-1], [1, 9, 0]),
        (pd.DataFrame(LEVELS, list("abc")), pd.Series([0, 9, 1], list("cba"))),
    ],
)
def test_entries_and_weights_go_to_the_devices_that_they_name(bench, values, weights):
    assert bench.aggregate(values, weights=weights).mean() == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize(
    ("rows", "weights", "warning"),
    [
        (NAMES[::-1], [1, 9, 0], "a list of weights goes by the order ['device-1', "),
        (["Device 3", "Device 2", "Device 1"], pd.Series([1, 9, 0], NAMES), "the values go by position"),
        ([2, 1, 0], pd.Series([1, 9, 0], NAMES), "the values go by position"),
        (NAMES[::-1], pd.Series([1, 9, 0], NAMES), ""),
        (NAMES[::-1], None, ""),
        (NAMES, [1, 9, 0], ""),
        (None, pd.Series([1, 9, 0], NAMES), ""),
        (list("cba"), [1, 9, 0], ""),
    ],
)
def test_weights_that_may_meet_the_wrong_rows_get_a_warning(bench, caplog, rows, weights, warning):
    bench.aggregate(pd.DataFrame(LEVELS, rows), weights=weights)
    assert warning in caplog.text if warning else not caplog.text


def test_a_subset_takes_its_own_weights_from_those_of_the_whole_bench(bench):
    found = bench.aggregate(LEVELS[:2], devices=NAMES[:0:-1], weights=pd.Series([5, 1, 9], NAMES))
    assert found.mean() == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        ([SERIES, SERIES, SERIES.rename({"hen": "fox"})], {}, r"device-3's .* 'fox'.* the same labels"),
        ([SERIES, SERIES, SERIES.set_axis(["cat", "cat", "dog"])], {}, "one to one"),
        ([TABLE, TABLE, TABLE.set_axis(range(1, 41))], {}, "one to one"),
        ([SERIES.to_numpy(), SERIES, SERIES[::-1]], {}, "one to one"),
        ([Reading(*LEVELS[:2]), Swapped(*LEVELS[:2]), Reading(*LEVELS[:2])], {}, "one to one"),
        ([SQUARE, SQUARE, SQUARE.T], {}, "device-3's .* has the axes"),
        (pd.DataFrame(np.eye(3), columns=NAMES), {}, "Transpose"),
        (pd.DataFrame(LEVELS, [*NAMES[:2], "roof"]), {}, "must name each of"),
        (LEVELS, {"weights": dict.fromkeys([*NAMES, "roof"], 1)}, "nothing that the bench lacks"),
        (LEVELS, {"weights": dict.fromkeys(NAMES[:2], 1)}, "must name each of"),
        (pd.DataFrame(LEVELS, list("abc")), {"weights": pd.Series(1, list("abd"))}, "labels of weights"),
        ([TABLE.assign(site="roof")] * 3, {}, "device-1's .* numbers, not str"),
        ([np.zeros(2, [("a", float)])] * 3, {}, "structured array"),
        (LEVELS, {"value_range": (0, 10**400)}, "value_range has a number too large"),
        (LEVELS, {"weights": [1, 1, 10**400]}, "weights has a number too large"),
        (LEVELS, {"bins": 10**5000, "function": "max", "value_range": (0, 1)}, "thousands of digits"),
        ([1, 1, 10**400], {}, "device-3's .* too large"),
    ],
)
def test_what_cannot_be_matched_or_held_in_floats_is_refused(bench, values, options, cause):
    with pytest.raises(hil.InputError, match=cause):
        bench.aggregate(values, **options)


def test_labels_that_mean_nothing_here_go_by_position_with_a_warning(bench, caplog):
    found = bench.aggregate(LEVELS, weights=pd.Series([1, 9, 0], ["x", "y", "z"]))
    assert found.mean() == pytest.approx(0.9, abs=0.01)
    assert "weights go by position" in caplog.text
    shares = [pd.Series(row, range(40 * k, 40 * k + 40)) for k, row in enumerate(LEVELS)]
    for average in (hil.Testbed.aggregate, held):
        caplog.clear()
        assert average(bench, shares) == pytest.approx(LEVELS.mean(axis=0), abs=0.005)
        assert "no row number in common" in caplog.text


def test_a_device_that_holds_other_labels_is_left_out(bench):
    found = held(bench, [TABLE[["hpa", "celsius"]], TABLE, TABLE])
    assert found.mean(axis=0) == pytest.approx([20, 1000], abs=20)
    assert "labels on axis 1 of values differ" in bench.last_aggregation.left_out["device-1"]
    with pytest.raises(hil.BenchError, match="no side has a majority"):
        held(bench, [SERIES[::-1], SERIES, SERIES], devices=NAMES[:2])


def test_containers_are_rebuilt_and_the_given_ones_left_alone(bench):
    counts, wrapped = Counter(a=2, b=4), UserDict(a=2, b=4)
    found = bench.aggregate([[counts, wrapped]] * 3, function="sum")
    assert (found, type(found[0])) == ([{"a": 6, "b": 12}] * 2, Counter)
    assert counts == wrapped == {"a": 2, "b": 4}


def test_a_numpy_key_is_the_key_that_it_equals(bench):
    entries = [{key: LEVELS[1], "bb": LEVELS[2]} for key in ("a", np.str_("a"), "a")]
    found = bench.aggregate(entries, weights=[0, 1, 1])
    assert [round(found[key].mean()) for key in ("a", "bb")] == [1, 10]


def test_an_entry_of_weight_0_is_not_read(bench):
    for broken in (np.full(40, np.nan), None):
        found = bench.aggregate([broken, *LEVELS[1:]], weights=[0, 1, 1])
        assert found == pytest.approx(LEVELS[1:].mean(axis=0), abs=0.005)

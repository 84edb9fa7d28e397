"""Shared, tied and positive layers, and the error of an answer as it is returned."""

import json
import zlib
from base64 import b64encode

import numpy as np
import pytest

import hil
from hil.device.holder import _StepValues
from hil.encoding.description import read_description
from hil.encoding.functions import Function
from hil.encoding.packing import outline, pack
from tests.support.bench import decibels
from tests.support.held import given, held, holding

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
either_way = pytest.mark.parametrize("average", [given, held])

WEIGHTS = np.random.default_rng(0).standard_normal((3, 2000))
SHARED = {"positions": np.arange(300), "mask": np.tri(10, dtype=bool), "steps": np.array(391)}
VARIANCES = np.logspace(-4, 2, 2000) * [[0.9], [1.0], [1.1]]


@pytest.fixture(scope="module")
def bench():
    with hil.Testbed("lab", {"sim.devices": 3}) as opened:
        opened.run(6)
        yield opened


def assert_error_is_reported(bench, found, exact):
    mse, record = np.mean((found - exact) ** 2), bench.last_aggregation
    assert abs(decibels(record.predicted_mse / mse)) < 1
    assert abs(decibels(record.measured_mse / mse)) < (1e-6 if record.measured_on == "values" else 1.5)
    return mse


@either_way
def test_shared_whole_numbers_are_exact_and_count_as_side_information(bench, average):
    results = []
    found = average(bench, [SHARED | {"w": row} for row in WEIGHTS], results.append, weights=[5, 11, 13])
    for key, layer in SHARED.items():
        np.testing.assert_array_equal(found[key], layer.astype(float), strict=True)
    assert bench.last_aggregation.side_share == pytest.approx((401 + 2) / 2401)
    assert results[0].signals.estimate.size == 1000 + (128 if average is held else 0)
    exact = np.average(WEIGHTS, 0, [5, 11, 13])
    assert_error_is_reported(bench, np.pad(found["w"], (0, 401)), np.pad(exact, (0, 401)))


@either_way
def test_shared_layers_alone_take_no_round_and_keep_every_digit(bench, average, caplog):
    state = {"seed": np.array([2**62 + 1, 3]), "none": np.zeros(0, int)}
    assert average(bench, [state] * 3)["seed"].tolist() == [2**62 + 1, 3]
    assert (bench.last_aggregation.rounds, bench.last_aggregation.side_share) == (0, 1)
    assert "whole numbers that they share" in caplog.text
    narrow = {"positions": SHARED["positions"].astype(np.uint16)}
    found = average(bench, [narrow, narrow, {"positions": SHARED["positions"]}], function="sum")
    assert found["positions"].tolist() == list(range(0, 900, 3))


@pytest.mark.parametrize(
    ("values", "options"),
    [
        ([np.arange(300)] * 3, {}),
        ([{"n": np.arange(300)}] * 3, {"value_range": (0, 300)}),
        ([{"n": np.arange(300.0)}] * 3, {}),
        ([{"n": np.arange(300) + (k == 2)} for k in range(3)], {}),
    ],
    ids=["bare", "with a range", "floats", "not on all devices"],
)
def test_other_like_values_still_cross_the_air(bench, values, options):
    bench.aggregate(values, **options)
    assert bench.last_aggregation.side_share < 0.01 < bench.last_aggregation.measured_mse


def test_a_number_that_all_devices_have_is_exact_with_any_weights(bench):
    for weights in ([1, 2, 7], [5, 11, 13], [600, 300, 200]):
        counters = {"a": 7.0, "b": 100.0, "c": 391.0}
        assert bench.aggregate([counters] * 3, weights=weights) == counters


@either_way
def test_tied_layers_are_sent_once_and_come_back_equal(bench, average):
    results = []
    found = average(bench, [{"in": row, "out": row.copy()} for row in WEIGHTS], results.append)
    assert np.array_equal(found["in"], found["out"]) and not np.shares_memory(found["in"], found["out"])
    assert results[0].signals.estimate.size < 1200
    assert_error_is_reported(bench, found["out"], WEIGHTS.mean(axis=0))


def test_layers_that_differ_on_one_device_are_not_tied(bench):
    found = bench.aggregate([{"in": row, "out": row + 3 * (k == 2)} for k, row in enumerate(WEIGHTS)])
    assert np.mean(found["out"] - found["in"]) == pytest.approx(1, abs=0.01)


@pytest.mark.slow
@either_way
@pytest.mark.parametrize("options", [{}, {"value_range": (0, 111)}, {"function": "sum"}])
def test_a_positive_layer_stays_positive_at_little_cost(bench, average, options):
    variances = VARIANCES * (np.arange(2000) > 10)  # with a few dead channels
    exact = variances.sum(axis=0) / (1 if "function" in options else 3)
    errors = []
    for _ in range(10):  # the known symbols measure one call's error only to 0.4 dB
        found = average(bench, [{"var": row} for row in variances], **options)["var"]
        mse, record = np.mean((found - exact) ** 2), bench.last_aggregation
        assert found.min() > 0.3 * np.sqrt(mse)
        errors.append((mse, record.predicted_mse, record.measured_mse))
    mse, predicted, measured = np.mean(errors, axis=0)
    assert abs(decibels(predicted / mse)) < 1.5
    assert abs(decibels(measured / mse)) < (1e-6 if record.measured_on == "values" else 1.5)
    signed = [{"var": row - 1e-9} for row in variances]
    plain = average(
        bench, signed, **options | ({"value_range": (-1e-9, 111)} if "value_range" in options else {})
    )
    assert plain["var"].min() < 0
    assert decibels(np.mean((found - exact) ** 2) / np.mean((plain["var"] - exact) ** 2)) < 1.5


@pytest.mark.slow
def test_a_range_does_not_raise_small_values_to_the_error_of_large_ones():
    values = np.full((4, 20), 1e-6)
    with hil.Testbed("free-running") as bench:
        found = [bench.aggregate(sign * values, value_range=(-1, 1)) for sign in (-1, 1)]
    assert 0 < found[1].min() < 2 * found[0].std()


def test_a_floor_survives_half_precision(bench):
    """The error is a small part of the type's least step, so a floor of that size would round to 0."""
    tiny = [{"var": np.float16(6e-8) * (np.arange(2000) > 200)}] * 3
    found = bench.aggregate(tiny)["var"]
    assert (found.dtype, found.min() > 0) == (np.float16, True)


def test_a_geometric_mean_gets_no_floor_under_its_logarithms(bench):
    found = bench.aggregate(VARIANCES, function="geometric-mean")
    assert np.std(np.log(found / VARIANCES[1])) < 0.5


def test_a_sparse_layer_gets_no_floor_that_would_bias_its_sum(bench):
    sparse = np.where(WEIGHTS > 2, WEIGHTS, 0)
    error = bench.aggregate([{"counts": row} for row in sparse])["counts"] - sparse.mean(axis=0)
    assert abs(error.mean()) < 0.1 * error.std()


@either_way
@pytest.mark.parametrize("size", [1, 2000])
def test_the_error_counts_the_rounding_to_half_precision(bench, average, size):
    halves = (1000 + WEIGHTS[:, -size:]).astype(np.float16)
    found = average(bench, [{"a": row} for row in halves])["a"]
    assert found.dtype == np.float16
    assert assert_error_is_reported(bench, found, halves.mean(axis=0, dtype=float)) > 0.01


def test_the_error_of_a_vote_on_booleans_is_the_share_that_is_wrong():
    votes = WEIGHTS > 0
    with hil.Testbed("lab", {"sim.devices": 3, "link.power_dbm": 10}) as weak:
        found = weak.aggregate(votes, function="majority")
    assert assert_error_is_reported(weak, 1.0 * found, votes.sum(axis=0) >= 2) > 0.01


def test_a_device_shows_no_digest_of_floats_and_none_with_a_range():
    def digests(function):
        text = _StepValues({"n": np.arange(3), "w": np.ones(3)}, {}, function, 128).description
        return [bool(each.digest) for each in read_description(text, function, 128).traits]

    assert (digests(Function()), digests(Function(value_range=(0, 3)))) == ([True, False], [False, False])


def test_a_device_sends_no_floats_over_the_control_link(bench, monkeypatch):
    holder = holding(bench, *[{"n": np.arange(3), "w": row} for row in WEIGHTS])[0]
    skip = holder._skip
    monkeypatch.setattr(holder, "_skip", lambda order: skip(order.model_copy(update={"shared": [0, 1]})))
    bench.aggregate_held()
    assert "does not send over the control link" in bench.last_aggregation.left_out["device-1"]


def rewriting(monkeypatch, holder, change):
    """Passes each description that the device gives through `change`, as JSON."""
    describe = holder._description
    monkeypatch.setattr(
        holder, "_description", lambda call: (text := describe(call)) and json.dumps(change(json.loads(text)))
    )


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ({"shared": None}, "does not fit its first"),
        ({"layers": outline({"n": np.arange(3), "x": WEIGHTS[0]}, "")}, "does not fit its first"),
        ({"shared": "AAAA"}, "shared layers are damaged"),
        ({"shared": b64encode(zlib.compress(pack(["text"], ""))).decode()}, "shared layers are damaged"),
        ({"shared": b64encode(zlib.compress(pack([np.arange(999)], ""))).decode()}, "values are damaged"),
        ({"traits": []}, "does not fit its layers"),
    ],
)
def test_a_device_whose_second_description_is_damaged_is_left_out(bench, monkeypatch, damage, cause):
    holder = holding(bench, *[{"n": np.arange(3), "w": row} for row in WEIGHTS])[0]
    monkeypatch.setattr("hil.encoding.description.MAX_ARRAY_BYTES", 1000)
    rewriting(monkeypatch, holder, lambda text: text | damage if "shared" in text else text)
    found = bench.aggregate_held()
    assert cause in bench.last_aggregation.left_out["device-1"]
    assert found["n"].tolist() == [0, 1, 2]
    assert np.mean((found["w"] - WEIGHTS[1:].mean(axis=0)) ** 2) < 0.03


def test_with_a_device_that_declares_no_traits_all_layers_cross_the_air(bench, monkeypatch, caplog):
    """As one of an older release, which would refuse `skip_layers`."""
    holder = holding(bench, *[{"n": np.arange(300), "w": row} for row in WEIGHTS])[1]
    rewriting(monkeypatch, holder, lambda text: {key: text[key] for key in ("layers", "side")})
    for _ in range(2):
        assert 0 < np.std(bench.aggregate_held()["n"] - np.arange(300)) < 20
    assert bench.last_aggregation.left_out == {}
    assert caplog.text.count("An older release runs on device-2") == 1

"""A device's values, and the controller's wait for them, under faulty commands and answers."""

import time

import numpy as np
import pytest

import hil
from hil.device.holder import Holder
from hil.device.report_draft import ReportDraft
from hil.device.source import FixedValues
from hil.encoding.symbols import COMPLEX
from hil.protocol import messages
from hil.protocol.codec import Envelope, decode, encode
from hil.readers.values import read_own_values
from tests.support.bench import decibels
from tests.support.held import holding

VALUES = np.random.default_rng(0).standard_normal(100)
START = {"call": "a", "step": 0, "payload_bytes": 0, "function": "mean", "value_range": None, "bins": None}
BLOCK = messages.HeldBlock(call="a", number=0, scales=[1.0], known_seed=1, known_amplitude=1)


def execute(holder, order):
    holder.execute(order, answer := ReportDraft())
    return answer.fields


def started(values, **changes):
    """A holder, and its first answer that is not empty."""
    holder = Holder(FixedValues(values))
    fields = execute(holder, messages.StartStep(**START | changes, capacity=128, timeout_s=30))
    while not (fields := fields or execute(holder, messages.Describe(call="a", offset=0))):
        time.sleep(0.001)
    return holder, fields


def test_values_are_sent_only_in_their_own_call():
    holder, _ = started(VALUES)
    assert holder.symbols(BLOCK, COMPLEX).size == 50 + 16
    assert holder.symbols(BLOCK.model_copy(update={"call": "b"}), COMPLEX) is None
    assert "started anew" in execute(holder, messages.Describe(call="b", offset=0))["no_values"]
    assert started(VALUES * np.nan)[0].symbols(BLOCK, COMPLEX) is None


@pytest.mark.parametrize(
    "change", [{"number": 1}, {"scales": []}, {"scales": [1e-300]}, {"stretch": (99, 200)}]
)
def test_an_order_that_does_not_fit_the_values_is_refused(change):
    with pytest.raises(ValueError, match=r"no such|too small"):
        started(VALUES)[0].symbols(BLOCK.model_copy(update=change), COMPLEX)


@pytest.mark.parametrize(
    ("values", "changes", "cause"),
    [
        (VALUES, {"payload_bytes": 5}, "part of the payload"),
        (VALUES, {"function": "os:getcwd"}, "no function"),
        ([np.ones(1)] * 2049, {}, "over 2048 layers"),
        ([0, 7.25], {"value_range": (0, 1)}, r"^values\[1\] is outside"),
    ],
)
def test_a_step_that_cannot_be_made_says_why_and_shows_no_value(values, changes, cause):
    with pytest.raises(ValueError, match=cause):
        raise ValueError(started(values, **changes)[1]["no_values"])


def test_a_column_of_text_is_a_vector_and_a_numpy_file_keeps_its_shape(tmp_path):
    (tmp_path / "own.csv").write_text("1.5\n2.5\n")
    np.save(tmp_path / "own.npy", [[1.5], [2.5]])
    assert read_own_values(tmp_path / "own.csv").tolist() == [1.5, 2.5]
    assert read_own_values(tmp_path / "own.npy").tolist() == [[1.5], [2.5]]


def test_the_longest_commands_and_reports_fit_a_header():
    held = BLOCK.model_copy(update={"scales": [1.2345678901234567e-100] * messages.MAX_HELD_LAYERS})
    order = messages.SendAsBroadcast(advance_samples=0, held=held)
    assert decode(
        encode(Envelope(version=2, device="a", batch=messages.Batch(orders=[order])))
    ).batch.orders == [order]
    report = messages.Report(description='"' * messages.DESCRIPTION_PAGE_LETTERS)
    assert decode(encode(Envelope(version=2, device="a", reports=[report]))).reports == [report]


@pytest.fixture(scope="module")
def pair():
    """Two devices in this process on a weak link, which `holding` gives values."""
    with hil.Testbed("lab", {"sim.devices": 2, "link.power_dbm": 12, "control.timeout_s": 0.05}) as bench:
        bench.run(8)
        yield bench


@pytest.mark.parametrize("likeness", [0, 1, -1])
def test_the_prediction_finds_how_alike_unseen_values_are(pair, likeness):
    one, other = np.random.default_rng(0).standard_normal((2, 15_000))
    holding(pair, one, other := likeness * one if likeness else other)
    mse = np.mean((pair.aggregate_held() - (one + other) / 2) ** 2)
    assert abs(decibels(mse / pair.last_aggregation.predicted_mse)) < 0.5


@pytest.mark.slow
def test_a_long_description_comes_in_pages(pair):
    holding(pair, *[{f"layer {n}": np.full(2, float(n)) for n in range(900)}] * 2)
    assert pair.aggregate_held()["layer 899"].tolist() == [899, 899]


def test_in_a_tie_the_values_that_are_shaped_as_the_payload_win(pair):
    holding(pair, np.ones(3), np.ones(4))
    assert pair.aggregate_held(np.zeros(4)).shape == (4,)
    assert list(pair.last_aggregation.left_out) == ["device-1"]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({}, "did not finish"),
        ({"description": "x" * 30_000}, "did not finish"),
        ({"description": "{}", "is_described": True}, "cannot be read"),
        ({"no_values": "one\x1b[2J\ntwo"}, "one [2J two"),
    ],
)
def test_a_device_that_answers_badly_is_left_out(pair, monkeypatch, fields, cause):
    monkeypatch.setattr("hil.testbed.values.steps.MAX_MESSAGE_BYTES", 100_000)
    monkeypatch.setattr(holding(pair, VALUES, VALUES)[0], "execute", lambda _, answer: answer.set(**fields))
    assert pair.aggregate_held(timeout_s=0.2).shape == (100,)
    assert cause in pair.last_aggregation.left_out["device-1"]


def test_a_device_that_has_lost_its_values_sends_nothing(pair, monkeypatch):
    monkeypatch.setattr(holding(pair, VALUES, VALUES)[0], "symbols", lambda *_: None)
    with pytest.raises(hil.BenchError, match="stale_order at device-1"):
        pair.aggregate_held()


def test_a_call_ends_when_its_last_device_has_started_anew(pair):
    holder = holding(pair, *np.tile(VALUES, (2, 3000)))[0]
    with pytest.raises(hil.BenchError, match=r"No device gave values\. device-1: it has started anew"):
        pair.aggregate_held(None, lambda _: setattr(holder, "_start", None), devices=["device-1"])


def test_a_payload_has_a_limit(pair, monkeypatch):
    monkeypatch.setattr("hil.testbed.values.request.MAX_MESSAGE_BYTES", 100)
    with pytest.raises(hil.InputError, match="single precision"):
        pair.aggregate_held(VALUES)

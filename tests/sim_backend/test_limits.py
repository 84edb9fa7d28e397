"""Bounds on what the simulator takes, keeps and changes."""

import numpy as np
import pytest

from sim_backend import wire
from sim_backend.resample import resample
from sim_backend.service import Service, answer
from sim_backend.timeline import Timeline


def ask(handlers, op, **fields):
    frames = answer(handlers, [bytes(frame) for frame in wire.encode(wire.Message({"op": op} | fields))])
    return wire.decode([bytes(frame) for frame in frames]).header


@pytest.mark.parametrize(
    ("op", "fields", "words"),
    [
        ("capture_many", {"windows": [[0, 1], [5]]}, "pairs of counts"),
        ("capture_many", {"windows": [[-(2**70), 1]]}, "pairs of counts"),
        ("capture_many", {"windows": [[0, 5000]] * 2}, "past the limit"),
        ("next_channel", {"steps": -1}, "steps must be"),
    ],
)
def test_a_bad_request_is_refused_before_time_moves(make_bench, monkeypatch, op, fields, words):
    monkeypatch.setattr(wire, "MAX_SAMPLE_BYTES", 8 * 6000)
    bench = make_bench()
    handlers, before = Service(bench.world, bench.radios).bench_handlers(), bench.world.now
    session = ask(handlers, "open", radio=1)["session"]
    assert words in ask(handlers, op, radio=1, session=session, **fields)["error"]
    assert bench.world.now == before


def test_a_retune_leaves_what_has_been_sent_and_history_keeps_a_burst_that_is_leaving():
    timeline = Timeline(1)
    for start in (0, 10):
        timeline.add(start, np.ones((1, 4), np.complex64))
    timeline.scale_from(12, np.array([2], np.complex64))
    timeline.forget_before(11)
    assert timeline.read(0, 14)[0].tolist() == [0] * 10 + [1, 1, 2, 2]
    assert timeline.size_bytes == 4 * 8


def test_energy_is_itemised_for_a_minute_and_summed_for_good(make_bench, tone):
    bench = make_bench()
    bench.send(1, 0, tone(0.1, 1000))
    bench.world.settle_energy()
    ledger, span = bench.world.ledger, [(0, bench.world.now)]
    sent_j, kept = ledger.radiated_j[1], []
    for seconds in (55, 10):
        bench.wait(seconds * 1_000_000)
        bench.world.settle_energy()
        kept.append(ledger.within(span)[1][1] / sent_j)
    assert (kept, ledger.radiated_j[1]) == (pytest.approx([1, 0]), sent_j)


def test_resampling_outside_a_signal_gives_silence():
    assert not resample(np.ones(500, np.complex64), -300.5, 1.0, 50).any()

import numpy as np
import pytest

from sim_backend import world
from sim_backend.wire import MessageError

BURST = np.full((1, 100), 0.5, np.complex64)
ROUGH = {
    "noise_w_per_hz": 1e-15,
    "counter_offsets": True,
    "clock_error_ppm": 25.0,
    "frequency_wander_hz": 0.5,
    "phase_walk_deg": 10.0,
    "chain_phase_deg": 180.0,
}


def test_the_lead_is_always_enough_and_one_sample_less_is_late(make_bench):
    bench = make_bench(latency_s=0.05, **ROUGH)
    assert bench.infos[0]["lead_samples"] == 50_000
    for radio in bench.radios * 20:
        end = radio.now() + 123_457
        radio.capture(end - 1, 1)
        assert radio.now() == end
        for each in bench.radios:
            assert each.transmit(each.now() + 50_000, BURST) == []
            assert each.transmit(each.now() + 49_999, BURST) == ["late"]


def test_a_late_burst_is_dropped_whole(make_bench):
    access_point, device = make_bench(latency_s=0.001).radios
    access_point.transmit(999, BURST)
    assert not device.capture(0, 2000)[0].any()


def test_results_do_not_depend_on_the_order_of_requests(make_bench):
    def run(order):
        radios = make_bench(distances_m=(1.0, 2.0), **ROUGH).radios
        starts = [radio.now() for radio in radios]
        for index in order:
            radios[index].transmit(starts[index] + 500, BURST)
        return {index: radios[index].capture(starts[index], 700 + 400_000 * index)[0] for index in order}

    first, second = run([0, 1, 2]), run([2, 0, 1])
    assert all(np.array_equal(first[index], second[index]) for index in range(3))


def test_two_seconds_stay_available_and_older_samples_are_flagged(make_bench):
    bench = make_bench()
    heard = bench.send(0, 1, BURST, delay=0)
    bench.wait(1_999_900)
    again, flags = bench.radios[1].capture(0, 100)
    assert (flags, bench.radios[1].now()) == ([], 2_000_000)
    assert np.array_equal(again, heard)
    bench.wait(200_000)
    lost, flags = bench.radios[1].capture(0, 200_000)
    assert (flags, lost.shape, lost.any()) == (["late"], (1, 200_000), False)


def test_what_is_held_does_not_grow(make_bench):
    bench = make_bench(fading="per-round")
    for _ in range(100):
        bench.world.interfere(1, 1e-9, 0, 1e-3)
        bench.send(0, 1, BURST, delay=500_000)
        bench.world.next_channel()
    air = bench.world.air
    assert air.stored_bytes() <= 5 * BURST.nbytes
    assert max(len(air.interference), len(air._channels)) <= 6


def test_a_crowded_history_shortens_and_says_so(make_bench, monkeypatch):
    monkeypatch.setattr(world, "_HISTORY_BYTES", 5 * BURST.nbytes)
    bench = make_bench()
    for _ in range(10):
        bench.send(0, 1, BURST, delay=99_900)
    assert bench.world.air.stored_bytes() <= 5 * BURST.nbytes
    assert bench.radios[1].capture(99_900, 100)[1] == ["late"]


def test_mute_cuts_the_burst_and_holds_until_the_gain_is_set(make_bench):
    bench = make_bench()
    access_point, device = bench.radios
    access_point.transmit(0, BURST)
    bench.wait(40)
    assert access_point.pending_power_w() == pytest.approx(0.25e-3)
    access_point.mute()
    access_point.transmit(200, BURST)
    assert access_point.pending_power_w() == 0
    assert np.count_nonzero(device.capture(0, 400)[0]) == 40


def test_a_burst_keeps_the_gain_at_which_it_was_queued(make_bench):
    bench = make_bench()
    bench.radios[0].transmit(0, BURST)
    bench.radios[0].set_tx_gain(-40)
    assert bench.radios[1].capture(0, 100)[0] == pytest.approx(BURST * bench.channel, rel=1e-5)


def test_an_overflow_jumps_one_counter_and_flags_the_capture(make_bench):
    bench = make_bench()
    access_point, device = bench.radios
    device.slip("overflow")
    assert device.now() - access_point.now() >= 1000
    assert device.capture(device.now(), 10)[1] == ["overflow"]
    assert (device.take_slips(), device.take_slips()) == (["overflow"], [])
    assert device.capture(device.now(), 10)[1] == []
    assert bench.send(1, 0, BURST) == pytest.approx(BURST * bench.channel, rel=1e-5)


def test_an_underflow_loses_the_pending_bursts(make_bench):
    access_point, device = make_bench().radios
    device.transmit(10, BURST)
    device.slip("underflow")
    assert not access_point.capture(0, 200)[0].any()
    assert device.take_slips() == ["underflow"]


@pytest.mark.parametrize(
    ("start", "samples", "words"),
    [
        (0, BURST * np.nan, "not finite"),
        (0, np.vstack([BURST] * 2), "antennas"),
        (10**12, BURST, "a day ahead"),
    ],
)
def test_bad_bursts_are_refused(make_bench, start, samples, words):
    with pytest.raises(MessageError, match=words):
        make_bench().radios[0].transmit(start, samples)

"""What a desk does to the loop: its own carrier, separate antennas, and synthesisers that disagree."""

import numpy as np
import pytest

import hil
from hil.cli.display import print_summary
from hil.pipeline.pipeline import Attention
from hil.protocol.faults import Cause, Faults
from tests.support.bench import (
    access_point_of,
    decibels,
    expect_design,
    run_rounds,
    simulation_of,
    watch_orders,
)

# `desk` with less to compute, and too little latency for the oscillators to matter.
SMALL = {"sim.antennas": 2, "sim.distances_m": [1.0, 1.5], "frame.data_symbols": 1024, "sim.latency_s": 0.02}
APART = {"sim.separate_antennas": True}


def over_optimal_db(summary):
    assert summary.valid_rounds == summary.rounds
    return decibels(summary.measured_mse / summary.optimal_mse)


def pilot_shares(results):
    """Of each harvest, what the data could not use."""
    harvested_j, spent_j = (
        np.array([[getattr(device, key) for device in result.devices] for result in results])
        for key in ("harvested_j", "spent_j")
    )
    data_s = 4 * results[0].signals.symbols.shape[1] / 1e6
    data_j = data_s * np.abs([result.signals.coefficients for result in results]) ** 2
    return (spent_j - data_j) / harvested_j


@pytest.mark.slow
def test_desk_measures_near_its_optimum_with_no_key_set():
    summary, results = run_rounds("desk", rounds=30)
    # With its usual headroom, the access point's own transmit noise would add 0.8 dB.
    assert decibels(results[0].signals.noise_w.mean()) + 30 < -99.25
    assert (summary.downlink, summary.power_calibrated) == ("reported", True)
    assert over_optimal_db(summary) < 2.5
    assert abs(decibels(summary.measured_mse / summary.predicted_mse)) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("isolation_db", "distances_m"), [(15, [5.0, 5.0]), (15, [0.5, 5.0]), (50, [0.5, 0.5])]
)
def test_the_gain_leaves_room_for_the_access_points_own_carrier(isolation_db, distances_m):
    overrides = SMALL | {"sim.isolation_db": isolation_db, "sim.distances_m": distances_m}
    summary, _ = run_rounds("desk", overrides, rounds=4)
    assert summary.valid_rounds == 4


@pytest.mark.slow
def test_the_gain_gives_little_away_to_converter_noise():
    """At this distance, a gain with plenty of room for the peaks would cost over 2 dB."""
    overrides = {"sim.distances_m": [0.8, 0.8], "sim.tx_noise_dbm_per_hz": "none", "sim.isolation_db": 50}
    _, results = run_rounds("desk", SMALL | overrides, rounds=2)
    assert decibels(results[-1].signals.noise_w.mean()) + 30 == pytest.approx(-99.5, abs=0.5)


@pytest.mark.slow
def test_a_gain_that_has_become_costly_is_raised():
    with hil.Testbed("desk", SMALL | {"sim.distances_m": [0.3, 0.3], "sim.latency_s": 0.0}) as bench:
        before_w = bench.run_round().signals.noise_w.mean()
        for radio in (1, 2):
            simulation_of(bench).scene.block(radio, 8)
        bench.run(45)
        assert decibels(before_w / bench.run_round().signals.noise_w.mean()) > 2


@pytest.mark.slow
def test_a_fixed_gain_that_the_carrier_clips_gets_the_remedy_that_works():
    with pytest.raises(hil.BenchError, match=r"own carrier leaks in.*Lower or unset its rx_gain_db"):
        run_rounds("desk", SMALL | {"access_point.rx_gain_db": 65.0, "sim.latency_s": 0.0})


def test_a_start_up_that_keeps_clipping_backs_off(open_bench):
    bench = open_bench({"corrections.absolute_power": False})
    transceiver = access_point_of(bench).transceiver
    before_db, capture = transceiver.rx.gain_db, transceiver.capture

    def clip_at_that_gain(start, length, faults):
        if before_db - 3 < transceiver.rx.gain_db < before_db + 3:
            faults.flag("access-point", Cause.CLIPPED)
        return capture(start, length, faults)

    transceiver.capture = clip_at_that_gain
    assert bench.calibrate().settings.rx_gain_db == pytest.approx(before_db - 6, abs=2)


@pytest.mark.slow
def test_one_antenna_and_fading_drawn_each_round_clip_no_device():
    textbook = {"sim.antennas": 1, "sim.devices": 20, "sim.rician_factor": 0, "sim.fading": "per-round"}
    summary, _ = run_rounds("lab", textbook | {"frame.data_symbols": 256, "sim.latency_s": 0.0}, rounds=14)
    assert summary.faults == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "overrides", "chosen"),
    [
        ("ideal", APART | {"sim.fading": "per-round"}, "reported"),
        ("lab", APART | {"sim.devices": 1, "sim.fading": "per-round"}, "reported"),
        ("lab", {"sim.devices": 2, "link.downlink": "reported"}, "reported"),
        ("lab", {"sim.devices": 2, "sim.fading": "per-round"}, "reciprocal"),
        ("ideal", {"sim.devices": 2, "link.power_dbm": 12}, "reciprocal"),  # noisy pilots are no proof
    ],
)
def test_the_beam_delivers_its_design_and_the_run_says_how_it_was_aimed(preset, overrides, chosen, capsys):
    summary, results = run_rounds(preset, overrides | {"frame.data_symbols": 1024}, rounds=4)
    assert (summary.valid_rounds, summary.downlink) == (4, chosen)
    for device in (device for result in results for device in result.devices if chosen == "reported"):
        assert decibels(device.received_w / device.designed_w) == pytest.approx(0, abs=0.2)
    print_summary(summary)
    assert f"Downlink: {chosen}." in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "chosen"), [("stock", "reported"), ("lab", "reciprocal")])
def test_a_moving_channel_does_not_change_what_is_found_of_the_downlink(preset, chosen):
    overrides = {"frame.encoding": "real", "frame.data_symbols": 1024, "sim.doppler_hz": 2}
    found = [run_rounds(preset, overrides | {"run.seed": seed}, rounds=3)[0].downlink for seed in range(3)]
    assert found == [chosen] * 3


@pytest.mark.slow
def test_the_optimum_and_the_schemes_know_of_separate_antennas():
    with hil.Testbed("ideal", APART) as bench:
        joint, truth = bench.run(4), simulation_of(bench).truth
        assert joint.optimal_mse == pytest.approx(
            hil.lower_bound(truth.channels(), downlink=truth.downlink())
        )
    assert 0 < over_optimal_db(joint) < 0.5
    assert run_rounds("ideal", APART, rounds=4, scheme="isotropic")[0].measured_mse > 1.5 * joint.measured_mse
    [row] = hil.run_sweep({"sim.separate_antennas": [True]}, draws=1, workers=1)
    assert row.lower_bound == pytest.approx(joint.optimal_mse)


def test_pilots_do_not_eat_the_harvest_of_a_beam_that_misses(caplog):
    """With this seed, the downlink lies near a null of the beam that reciprocity gives."""
    overrides = APART | {"link.downlink": "reciprocal", "sim.devices": 1, "sim.rician_factor": 1e9}
    overrides |= {"sim.distances_m": [2.0], "sim.latency_s": 0.03, "run.seed": 18}
    summary, results = run_rounds("ideal", overrides, rounds=8)
    [device] = results[0].devices
    assert (summary.valid_rounds, summary.downlink) == (8, "reciprocal")
    assert decibels(device.received_w / device.designed_w) < -20
    assert pilot_shares(results).max() < 0.12
    assert caplog.text.count('set link.downlink = "auto"') == 1


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["ideal", "desk"])
def test_a_transmit_lo_that_is_off_the_receive_lo_is_trimmed(preset):
    overrides = SMALL | {"sim.latency_s": 0.26} if preset == "desk" else {"sim.distances_m": [2.0, 2.0]}
    true, off = (run_rounds(preset, overrides | {"sim.tx_lo_error_hz": hz}, rounds=8)[0] for hz in (0, 2))
    assert over_optimal_db(off) < over_optimal_db(true) + 1


@pytest.mark.slow
def test_an_offset_that_no_trim_has_caught_flags_the_rounds(open_bench):
    bench, results = open_bench(), []
    access_point_of(bench).devices[0].link._device._session._transmitter.trim(8.0)
    bench.run(30, results.append)
    assert {str(fault) for result in results for fault in result.faults} == {"phase_jump at device-1"}
    assert all(result.measured_mse < 1.4 * result.optimal_mse for result in results[-10:])


def test_a_device_that_cannot_be_trimmed_is_named():
    with hil.Testbed("desk", SMALL | {"sim.tx_lo_error_hz": 2.0}) as bench:
        bench._controller._recovery._devices[1].link.takes_batches = False
        with pytest.raises(hil.BenchError, match=r"device-2 is [-+]\d\.\d Hz off.*Upgrade"):
            bench.run_round()


@pytest.mark.slow
def test_a_trim_that_the_next_soundings_do_not_bear_out_is_taken_back(open_bench, monkeypatch):
    def fit_wrongly_once(*_):
        monkeypatch.undo()
        return 17.0

    monkeypatch.setattr("hil.calibration.carriers.fit_offset_hz", fit_wrongly_once)
    assert over_optimal_db(open_bench().run(4)) < 1


def test_a_channel_that_moves_slowly_is_not_trimmed_for():
    with hil.Testbed(
        "lab", {"sim.devices": 1, "sim.distances_m": [3.0], "sim.doppler_hz": 0.06, "run.seed": 1}
    ) as bench:
        trims = []
        watch_orders(bench, lambda batch: trims.extend(o for o in batch.orders if o.kind == "trim"))
        bench.calibrate()
    assert trims == []


@pytest.mark.slow
def test_the_synthesisers_walk_is_followed_and_predicted():
    overrides = SMALL | {"sim.synthesiser_walk_deg": 3.0, "sim.phase_walk_deg": 0.0}
    overrides |= {"corrections.common_phase": False}  # or the pilots after the data would undo it
    summary, results = run_rounds("desk", overrides, rounds=150)
    # Two radios' walks, over a latency and a frame, shared among two devices.
    expected = 2 * np.radians(3.0) ** 2 * 0.03 / 2
    assert summary.measured_mse - summary.error_budget["noise"] == pytest.approx(expected, rel=0.4)
    assert (
        expected / 2 < summary.error_budget["phase"] < 2 * expected
    )  # its rate is learnt from a dozen turns
    assert summary.measured_mse == pytest.approx(summary.predicted_mse, rel=0.3)
    # The first round has only the calibration's few turns to learn from, so one seed's scatters widely.
    firsts = [run_rounds("desk", overrides | {"run.seed": seed}, rounds=20)[1][0] for seed in range(1, 5)]
    assert np.mean([each.error_budget["phase"] for each in (results[0], *firsts)]) > expected / 4


@pytest.mark.slow
def test_the_combiner_is_refitted_to_the_phases():
    overrides = SMALL | {"sim.phase_walk_deg": 20.0, "frame.data_symbols": 512}
    refitted, plain = (
        run_rounds("desk", overrides | {"corrections.combiner_refit": is_on}, 40)[0]
        for is_on in (True, False)
    )
    assert decibels(plain.measured_mse / refitted.measured_mse) > 3
    for summary in (refitted, plain):
        assert abs(decibels(summary.measured_mse / summary.predicted_mse)) < 1.5
        assert abs(summary.error_budget["unexplained"]) < 0.2 * summary.measured_mse


@pytest.mark.slow
def test_the_refit_does_not_undo_a_turn_that_the_air_has_made():
    overrides = {"sim.doppler_hz": 0.5, "frame.data_symbols": 1024, "sim.devices": 3}
    refitted, plain = (
        run_rounds("lab", overrides | {"corrections.combiner_refit": is_on}, rounds=8)[0]
        for is_on in (True, False)
    )
    assert refitted.measured_mse < 1.02 * plain.measured_mse


def test_with_no_latency_the_access_point_does_not_capture_its_own_beacon():
    assert run_rounds("desk", SMALL | {"sim.latency_s": 0.0, "run.in_flight": 1}, rounds=2)[0].faults == {}


def test_the_carrier_takes_half_of_full_scale_at_most():
    with hil.Testbed("desk", SMALL | {"sim.isolation_db": 10, "sim.distances_m": [5.0]}) as bench:
        transceiver = access_point_of(bench).transceiver
        dc = transceiver.rx.as_nominal(np.abs(transceiver.measure_noise(Faults()).dc))
        assert 0.4 < dc.max() / transceiver.rx.full_scale_w**0.5 < 0.51


def test_an_uplink_stronger_than_its_downlink_does_not_clip_the_first_rounds():
    """With one antenna and this seed, the two differ by over 10 dB."""
    overrides = {"sim.antennas": 1, "sim.distances_m": [0.7], "sim.rician_factor": 0, "run.seed": 23}
    with hil.Testbed("desk", SMALL | overrides) as bench:
        truth = simulation_of(bench).truth
        assert abs(truth.channels() / truth.downlink()) > 10**0.5
        assert bench.run(3).faults == {}
        assert bench._controller._recovery._receive_gain._extra_headroom_db == 0


def test_peaks_that_grow_lower_the_gain_before_they_clip(open_bench):
    bench = open_bench()
    rx = access_point_of(bench).transceiver.rx
    before_db, gain = rx.gain_db, bench._controller._recovery._receive_gain
    near_the_limit = 0.95 * rx.full_scale_w**0.5 * 10 ** (rx.offset_db[:, None] / 20)
    gain.note_peaks([near_the_limit.astype(np.complex64)])
    assert access_point_of(bench).transceiver.rx.gain_db == pytest.approx(before_db - 10, abs=1)


@pytest.mark.slow
def test_a_design_that_would_clip_moves_the_gain_before_its_data_is_sent(open_bench):
    bench = open_bench()
    access_point = access_point_of(bench)
    rx, recovery = access_point.transceiver.rx, bench._controller._recovery
    expect_design(access_point, np.ones((2, 1)), rx.full_scale_w**0.5, is_precoded=False)
    assert recovery.attention(access_point.transceiver.last_beacon_at) is Attention.NOW
    assert bench.run(6).faults == {}
    assert access_point.expected_peak < 0.5 * rx.full_scale_w**0.5

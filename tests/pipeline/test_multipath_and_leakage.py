"""Echoes make a poor round that is foretold, and the radios' own products make no fault."""

from dataclasses import replace

import numpy as np
import pytest

import hil
from hil.access_point.slots.frame import run_alone
from hil.access_point.slots.pilots import PilotSlot
from hil.phy.bursts import known_symbols
from hil.phy.pulse import modulate
from hil.protocol.faults import Faults
from tests.support.bench import (
    access_point_of,
    causes,
    decibels,
    isi_power,
    on_order,
    radio_of,
    run_rounds,
    simulation_of,
)

TWO_DEVICES = {"sim.devices": 2, "frame.data_symbols": 1024}


@pytest.mark.slow
def test_50_ns_of_echo_at_20_ms_per_s_keeps_the_lock_and_is_predicted():
    echoes = {"sim.delay_spread_s": 50e-9, "link.sample_rate_hz": 20e6, "run.seed": 3}
    summary, _ = run_rounds("lab", TWO_DEVICES | echoes, rounds=8)
    assert summary.valid_rounds == 8
    assert summary.error_budget["echoes"] > 0.25 * summary.measured_mse
    assert abs(decibels(summary.measured_mse / summary.predicted_mse)) < 0.5
    # The combiner lets in more noise to avoid them. That is put down to them, or the advice would be wrong.
    flat, _ = run_rounds("lab", TWO_DEVICES | echoes | {"corrections.combiner_refit": False}, rounds=8)
    assert summary.measured_mse < 0.9 * flat.measured_mse
    assert summary.error_budget["noise"] == pytest.approx(flat.error_budget["noise"], rel=0.03)
    # Phase error is all that the latency can add.
    assert summary.error_budget["phase"] < 0.03 * summary.measured_mse


def test_weak_pilots_on_a_flat_channel_give_no_echoes_and_never_negative_ones(open_bench):
    results = []
    bench = open_bench({"frame.pilot_energy_fraction": 0.01, "corrections.channel_averaging": False})
    summary = bench.run(40, results.append)
    assert min(result.error_budget["echoes"] for result in results) == 0
    # Before its noise is taken out, the estimate is eleven times the channel's own error.
    assert summary.error_budget["echoes"] < summary.error_budget["channel_estimation"]


def test_leakage_and_image_on_a_strong_link_flag_nothing_but_interference_still_does():
    products = {"sim.tx_leakage_dbc": -20, "sim.iq_image_dbc": -30, "sim.distances_m": [2.0]}
    with hil.Testbed("lab", TWO_DEVICES | products) as bench:
        assert bench.run(4).faults == {}
        scene = simulation_of(bench).scene

        def interfere(order):
            scene.interfere(0, -75, (order.at + 1000 - radio_of(bench).now()) / 1e6, 0.001)

        on_order(bench, "send_data", interfere)
        assert causes(bench.run_round()) == {("interference", "access-point")}


@pytest.fixture
def hear(open_bench):
    """Gives a function that sounds one pilot through paths, {delay in samples: gain}, at 40 dB of SNR."""
    access_point = access_point_of(open_bench())
    device, transceiver = access_point.devices[0], access_point.transceiver
    amplitude = 100 * transceiver.noise.mean_w**0.5

    def hear(paths):
        class WithAnotherPilot(PilotSlot):
            def receive(self, acks, reports, reception):
                at, length = self.send_commands()[device].at, reception.samples.shape[1]
                samples = (
                    amplitude / 100 * np.random.default_rng(0).normal(size=(2, 2 * length)).view(complex)
                )
                for delay, gain in paths.items():
                    placement = transceiver.sync.placement(reception.start, at + delay)
                    samples += gain * amplitude * modulate(known_symbols(1, 64).symbols, placement, length)
                return super().receive(acks, reports, replace(reception, samples=samples))

        arguments = Faults(), 0, [device], lambda _: device.energy.level_w
        result = run_alone(access_point, lambda frame: WithAnotherPilot(frame, *arguments, paid=False))
        if (pilot := result.pilots.get(device)) is None:
            return result.slot.faults.causes
        rotation = np.exp(-1j * result.reports[device].phase_error_rad)
        scale = amplitude / result.acks[device].sent_w ** 0.5 * rotation
        return replace(pilot, uplink=pilot.uplink / scale, isi=pilot.isi.scaled(1 / scale))

    return hear


def test_echoes_bias_neither_a_pilots_channel_nor_its_timing_variance(hear):
    alone, among_echoes = hear({0: 1}), hear({0: 1, 16: 0.15j, 20: 0.15, 28: 0.2})
    assert among_echoes.uplink == pytest.approx(1, abs=0.005)
    assert among_echoes.delay_var < 10 * alone.delay_var


def test_a_late_pilot_is_read_as_the_data_will_arrive(hear):
    estimate = hear({1: 1})
    assert estimate.delay_samples == pytest.approx(1, abs=0.1)
    assert np.abs(estimate.uplink) == pytest.approx(1, abs=0.01)
    assert isi_power(estimate.isi, np.full(2, 0.5)) < 1e-3


def test_strong_echoes_break_no_pilot_but_a_wrong_time_or_a_far_echo_does(hear):
    echoes = hear({0: 1, 8: 0.9j, 16: 0.9, 24: -0.9}).isi
    assert isi_power(echoes, np.full(2, 0.5)) == pytest.approx(2.43 * 14 / 15, rel=0.1)  # no null causes any
    assert hear({8: 1}) == {"broken_pilot"}
    assert hear({0: 1, 40: 1.3}) == {"broken_pilot"}


@pytest.mark.slow
@pytest.mark.parametrize("boards", [1, 2])
def test_a_strong_iq_image_is_no_interference_as_free_clocks_drift_through_a_sample(boards):
    overrides = {"sim.access_point_boards": boards, "sim.devices": 1, "sim.iq_image_dbc": -30}
    summary, _ = run_rounds("stock", overrides | {"frame.encoding": "real"}, rounds=40)
    assert (summary.valid_rounds, summary.faults) == (40, {})

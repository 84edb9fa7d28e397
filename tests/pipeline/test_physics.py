"""The loop against the simulator's truth."""

import numpy as np
import pytest

import hil
from hil.protocol.faults import Faults
from hil.protocol.messages import Measure
from tests.support.bench import access_point_of, complex_normal, decibels, run_rounds, simulation_of

CHARGE_S = 0.016384


def test_each_device_truly_receives_equation_1_for_a_complex_covariance():
    factor = complex_normal(np.random.default_rng(0), 4, 2)
    covariance = factor @ factor.conj().T / np.linalg.norm(factor) ** 2
    with hil.Testbed("ideal") as bench:
        access_point, truth = access_point_of(bench), simulation_of(bench).truth
        before_j = truth.energy()[0]
        at = access_point.transceiver.send_energy(covariance[None], 16384, Faults())
        reports = access_point.ask(
            access_point.devices, lambda _: Measure(round=None, at=at, length=16384, beacon_at=None), Faults()
        )
        received_w, channels = (truth.energy()[0] - before_j)[1:] / CHARGE_S, truth.channels()
    expected_w = np.einsum("mk,mn,nk->k", channels.conj(), covariance, channels).real
    transposed_w = np.einsum("mk,mn,nk->k", channels, covariance, channels.conj()).real
    assert received_w == pytest.approx(expected_w, rel=1e-3)
    assert received_w != pytest.approx(transposed_w, rel=0.1)
    assert [report.received_w for report in reports.values()] == pytest.approx(expected_w, rel=2e-3)


def test_no_device_radiates_more_than_it_harvested_from_the_cold_start_on():
    with hil.Testbed("ideal", {"sim.fading": "per-round", "sim.distances_m": [5, 10, 15, 20]}) as bench:
        for _ in range(8):
            result = bench.run_round()
            received_j, radiated_j = simulation_of(bench).truth.energy()
            assert np.all(radiated_j[1:] <= 0.7 * received_j[1:])
            for device in result.devices:
                assert device.true_radiated_j == pytest.approx(device.spent_j, rel=1e-3)
                assert device.spent_j <= device.harvested_j * (1 + 1e-9) <= 0.7 * device.true_received_j
            # The farthest device spends all that it has, and part of that went on its pilot.
            data_j = abs(result.signals.coefficients[3]) ** 2 * CHARGE_S
            assert 0.8 * result.devices[3].spent_j < data_j < 0.999 * result.devices[3].spent_j


@pytest.mark.slow
def test_the_estimation_error_in_the_loop_meets_its_theoretical_variance():
    ratios = []
    overrides = {"corrections.channel_averaging": False, "frame.data_symbols": 1024, "sim.antennas": 8}
    for result in run_rounds("ideal", overrides, rounds=25)[1]:
        signals = result.signals
        pilot_j = [device.spent_j for device in result.devices] - np.abs(
            signals.coefficients
        ) ** 2 * CHARGE_S / 4
        # A device measures phase against its own oscillator, which leaves one phase per device free.
        turns = np.exp(1j * np.angle(np.sum(signals.true_uplink.conj() * signals.uplink, axis=0)))
        error = np.sum(np.abs(signals.uplink - signals.true_uplink * turns) ** 2, axis=0) / 7.5
        ratios.append(error / (1e-13 * 4e-6 / pilot_j))
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)
    assert signals.noise_w == pytest.approx(1e-13, rel=0.06)


@pytest.mark.slow
def test_switching_the_truth_off_changes_no_measured_value():
    (seen, with_truth), (blind, without) = (
        run_rounds("free-running", {"sim.truth": on}, 3) for on in (True, False)
    )
    assert seen.optimal_mse > 0
    assert blind.optimal_mse is None
    assert (blind.measured_mse, blind.predicted_mse) == (seen.measured_mse, seen.predicted_mse)
    for one, other in zip(with_truth, without, strict=True):
        assert np.array_equal(one.signals.data.samples, other.signals.data.samples)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "goal_db", "prediction_db"),
    [("ideal", 0.5, 0.2), ("lab", 1.0, 0.5), ("free-running", 3.0, 0.5)],
)
def test_each_preset_meets_its_goals(preset, goal_db, prediction_db):
    runs = [run_rounds(preset, {"run.seed": seed}, rounds=20) for seed in (0, 1)]
    assert all(summary.valid_rounds == 20 for summary, _ in runs)
    assert 0 < np.mean([decibels(s.measured_mse / s.optimal_mse) for s, _ in runs]) < goal_db
    assert abs(np.mean([decibels(s.measured_mse / s.predicted_mse) for s, _ in runs])) < prediction_db
    for _, results in runs:
        keys = ("true_received_j", "designed_w", "true_radiated_j", "harvested_j")
        received_j, designed_w, radiated_j, harvested_j = (
            np.sum([[getattr(device, key) for device in result.devices] for result in results], axis=0)
            for key in keys
        )
        assert np.all(np.abs(decibels(received_j / (designed_w * CHARGE_S))) < 0.3)
        assert np.all(decibels(radiated_j / (0.7 * received_j)) < 0.3)
        assert np.all(np.abs(decibels(harvested_j / (0.7 * received_j))) < 0.3)


def test_the_access_point_keeps_to_its_total_and_antenna_power_limits():
    with hil.Testbed("lab", {"link.antenna_power_dbm": 24.5, "link.device_power_dbm": -29}) as bench:
        result, transceiver = bench.run_round(), access_point_of(bench).transceiver
        at = transceiver.send_energy(result.signals.covariance[None], 16384, Faults())
        transceiver.wait_until(at + 17000, Faults())
        radiated_dbm = decibels(simulation_of(bench).truth.radiated_w(0, at, 16384)) + 30
    assert radiated_dbm.max() < 24.5 + 0.3
    assert decibels(np.sum(10 ** (radiated_dbm / 10))) < 30.3
    assert decibels(np.abs(result.signals.coefficients).max() ** 2) + 30 == pytest.approx(-29, abs=0.01)


@pytest.mark.parametrize("name", ["atheros", "renew"])
def test_the_loop_runs_on_measured_channels(shared_data, name):
    overrides = {"sim.channels": shared_data / name / "channels.npz", "sim.channel_gain_db": -60}
    summary, results = run_rounds("lab", overrides, rounds=8)
    assert summary.valid_rounds == 8
    assert decibels(summary.measured_mse / summary.optimal_mse) < 0.6
    assert results[0].optimal_mse != results[1].optimal_mse


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        {"sim.antennas": 1, "sim.devices": 1},
        {"sim.antennas": 2, "sim.devices": 7, "link.power_dbm": 15},
        {"sim.fading": "per-round", "sim.delay_spread_s": 5e-8, "link.charge_fraction": 0.8},
    ],
)
def test_other_shapes_and_channels_stay_near_their_optimum(overrides):
    summary, _ = run_rounds("lab", overrides)
    assert summary.valid_rounds == 6
    assert decibels(summary.measured_mse / summary.optimal_mse) < 1
    assert abs(decibels(summary.measured_mse / summary.predicted_mse)) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "noise_dbm"), [("ideal", -200), ("lab", -165)])
def test_a_nearly_noiseless_link_is_not_taken_for_a_faulty_one(preset, noise_dbm):
    summary, _ = run_rounds(preset, {"link.noise_dbm": noise_dbm}, rounds=3)
    assert summary.valid_rounds == 3
    assert summary.measured_mse < 3e-5


def test_a_scheme_of_the_users_own_is_sent_as_it_is_and_refused_past_the_limits():
    def weak(problem):
        design = hil.solve(problem.uplink, efficiency=problem.efficiency / 4, downlink=problem.downlink)
        return design.covariance, design.combiner, design.coefficients

    def greedy(problem):
        covariance, combiner, coefficients = weak(problem)
        return 2 * covariance, combiner, coefficients

    summary, _ = run_rounds("ideal", rounds=3, scheme=weak)
    assert decibels(summary.measured_mse / summary.optimal_mse) == pytest.approx(6, abs=0.4)
    with hil.Testbed("ideal", scheme=greedy) as bench:
        access_point_of(bench)
        before_j = simulation_of(bench).truth.energy()[1][0]
        with pytest.raises(hil.InputError, match="power"):
            bench.run_round()
        assert simulation_of(bench).truth.energy()[1][0] - before_j < 0.01 * CHARGE_S  # the beacon alone

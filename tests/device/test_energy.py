import numpy as np
import pytest

import hil
from hil.config.schema import Harvester
from hil.device.harvester import harvester_curve
from hil.device.store import EnergyStore
from tests.support.bench import decibels, run_rounds

RECTIFIER = [(-10.0, 0.003), (-5.0, 0.005), (0.0, 0.31), (4.5, 0.56), (10.0, 0.43)]


def test_the_logistic_model_matches_its_published_form():
    curve = harvester_curve(Harvester(model="logistic", threshold_dbm=-10.0), 0.7, [])
    floor = 1 / (1 + np.exp(150 * 0.014))
    assert curve(0.01) == pytest.approx(
        0.024 * (1 / (1 + np.exp(-150 * (0.01 - 0.014))) - floor) / (1 - floor)
    )
    assert curve(0.99e-4) == 0


def test_a_harvester_that_gives_more_than_it_gets_is_refused():
    with pytest.raises(hil.InputError, match="milliwatts"):
        harvester_curve(Harvester(model="logistic", steepness_per_w=1500.0, midpoint_w=0.0022), 0.7, [])


def test_a_table_gives_nothing_below_its_first_row_and_saturates_above_its_last():
    curve = harvester_curve(Harvester(model="table"), 0.7, RECTIFIER)
    assert [curve(watts) for watts in (1e-5, 1e-3, 1.0)] == pytest.approx([0, 0.31e-3, 4.3e-3])


def test_each_round_repays_its_own_pilots_and_keeps_its_own_allowance():
    store = EnergyStore()
    store.save(10.0)
    store.spend_on_pilot(1.0, sequence_number=1)
    store.spend_on_pilot(2.0, sequence_number=2)
    store.credit(1, 4.0)
    store.spend_on_pilot(0.5, sequence_number=3)
    store.credit(2, 8.0)
    assert (store.data_allowance_j(1), store.data_allowance_j(2), store.data_allowance_j(3)) == (3, 6, 0)
    assert (store.level_j, store.pilot_allowance_j) == (18.5, 4.75)
    store.spend_on_data(2.0, sequence_number=1)
    assert store.data_allowance_j(1) == 1  # for its next segment
    store.close(1)
    assert (store.data_allowance_j(1), store.data_allowance_j(2), store.pilot_allowance_j) == (0, 6, 5.25)


def test_the_store_cannot_be_overdrawn():
    store = EnergyStore()
    store.save(10.0)
    store.credit(1, 4.0)
    with pytest.raises(ValueError, match="overdraw"):
        store.spend_on_data(4.1, sequence_number=1)
    with pytest.raises(ValueError, match="overdraw"):
        store.spend_on_pilot(10.1, sequence_number=2)


@pytest.mark.slow
def test_a_device_that_cannot_be_powered_is_named_and_counts_in_the_error():
    for far_m in (25.0, 100_000.0):  # below the threshold, and out of earshot too
        overrides = {"sim.distances_m": [10, 10, 10, far_m], "harvester.threshold_dbm": -34}
        summary, _ = run_rounds("lab", overrides, rounds=3)
        assert summary.valid_rounds == 3
        assert [device.unpowered_rounds for device in summary.devices] == [0, 0, 0, 3]
        assert summary.measured_mse == pytest.approx(1 / 16, rel=0.06)
        assert summary.predicted_mse == pytest.approx(1 / 16, rel=0.06)


@pytest.mark.slow
def test_a_threshold_that_only_a_beam_clears_does_not_stop_the_cold_start():
    summary, _ = run_rounds("ideal", {"harvester.model": "logistic", "harvester.threshold_dbm": -29.5})
    assert not any(device.unpowered_rounds for device in summary.devices)
    assert decibels(summary.measured_mse / summary.optimal_mse) == pytest.approx(
        decibels(0.7 / 0.393), abs=0.5
    )


@pytest.mark.slow
def test_the_design_is_refitted_to_what_a_measured_rectifier_really_gave(tmp_path):
    table = tmp_path / "rectifier.csv"
    table.write_text("level_dbm,efficiency\n-40,2\n-30,60\n-27,20\n-20,10\n")
    overrides = {"harvester.model": "table", "harvester.table": table}
    refitted, results = run_rounds("ideal", overrides, rounds=1)
    unfitted, _ = run_rounds("ideal", overrides | {"corrections.harvest_refit": False}, rounds=1)
    for device in results[0].devices:
        efficiency = np.interp(decibels(device.received_w) + 30, [-40, -30, -27, -20], [0.02, 0.6, 0.2, 0.1])
        assert device.harvested_j == pytest.approx(efficiency * device.received_w * 0.016384)
        assert device.true_radiated_j <= device.harvested_j * 1.0001
    assert refitted.measured_mse == pytest.approx(refitted.predicted_mse, rel=0.08)
    assert refitted.measured_mse < unfitted.measured_mse / 2

"""Levels that a retune or old age has voided are no longer called calibrated."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import hil
from hil.calibration.carriers import fit_offset_hz
from tests.support.bench import causes, decibels
from tests.support.small_lab import benches_on, small_simulator

NO_METER = {"sim.meter": False}


@pytest.fixture(scope="module")
def two_devices():
    with small_simulator({"sim.devices": 2}) as simulation:
        yield simulation


@pytest.fixture
def open_pair(two_devices):
    with benches_on(two_devices) as opener:
        yield opener


def true_table(simulation, path):
    """What a careful person would measure now."""
    rows = ["radio,port,direction,gain_db,level_dbfs,power_dbm"]
    for radio, chains in enumerate(simulation.truth.chains()):
        name, full_scale_dbm = (f"device-{radio}", 7) if radio else ("access-point", 57)
        for port, (tx, rx) in enumerate(decibels(np.abs([chains.tx, chains.rx]).T ** 2)):
            rows += [
                f"{name},{port},tx,-30,-12,{full_scale_dbm - 42 + tx}",
                f"{name},{port},rx,30,-20,{-50 - rx}",
            ]
    path.write_text("\n".join(rows))
    return {"calibration.power_table": path}


def aged(calibration, age_s):
    return calibration.model_copy(update={"created": datetime.now(UTC) - timedelta(seconds=age_s)})


@pytest.mark.slow
@pytest.mark.parametrize(("radio", "name"), [(0, "access-point"), (2, "device-2")])
@pytest.mark.parametrize("in_flight", [1, 8])
def test_a_retune_voids_that_radios_rows_of_the_table(
    open_pair, two_devices, tmp_path, caplog, radio, name, in_flight
):
    bench = open_pair(true_table(two_devices, tmp_path / "power.csv") | {"run.in_flight": in_flight})
    assert bench.run(2).power_calibrated
    two_devices.scene.retune(radio)
    seen = []
    assert not bench.run(
        12, lambda result: seen.append((result.valid, bench.power_calibrated))
    ).power_calibrated
    assert (True, True) not in seen
    assert seen[-1] == (True, False)
    assert set(bench.calibration.levels) == {"access-point", "device-1", "device-2"} - {name}
    assert caplog.text.count(f"{name} may have been retuned") == 1


@pytest.mark.slow
def test_with_a_meter_a_retuned_device_is_measured_anew_before_its_next_valid_round(open_pair, two_devices):
    bench, results = open_pair({"run.in_flight": 1}), []
    before = bench.calibrate()
    two_devices.scene.retune(2)
    assert bench.run(3, results.append).power_calibrated
    assert [causes(result) for result in results] == [{("phase_jump", "device-2")}, set(), set()]
    assert bench.calibration is not before
    for device in results[-1].devices:
        assert decibels(device.true_radiated_j / device.spent_j) == pytest.approx(0, abs=0.25)


@pytest.mark.slow
def test_a_radio_that_is_opened_anew_may_have_been_retuned(open_pair, two_devices, tmp_path):
    bench = open_pair(true_table(two_devices, tmp_path / "power.csv"))
    bench.run_round()
    bench._controller._recovery._devices[0].link._device.close()
    bench.run(2)
    assert not bench.power_calibrated


@pytest.mark.slow
@pytest.mark.parametrize("is_retuned", [False, True])
def test_without_a_meter_a_files_levels_hold_until_a_retune(open_pair, two_devices, tmp_path, is_retuned):
    with open_pair() as bench:
        bench.calibrate().save(tmp_path / "c.json")
    if is_retuned:
        two_devices.scene.retune(0)
    summary = open_pair(NO_METER | {"calibration.file": tmp_path / "c.json"}).run(1)
    assert (summary.valid_rounds, summary.power_calibrated) == (1, not is_retuned)


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides", [{"sim.antennas": 1, "sim.devices": 1}, {"sim.devices": 1}, {"sim.devices": 2}]
)
def test_a_new_channel_each_round_is_no_retune(overrides):
    with (
        small_simulator(overrides | {"sim.fading": "per-round"}) as simulation,
        benches_on(simulation) as opener,
    ):
        assert opener().run(8).faults == {}


@pytest.mark.slow
def test_under_a_changing_channel_a_retune_shows_as_broken_reciprocity(tmp_path):
    with (
        small_simulator({"sim.antennas": 4, "sim.fading": "per-round"}) as simulation,
        benches_on(simulation) as opener,
    ):
        bench = opener(true_table(simulation, tmp_path / "power.csv"))
        assert bench.run(2).power_calibrated
        simulation.scene.retune(0)
        assert (bench.run(3).downlink, bench.power_calibrated) == ("reciprocal", False)


@pytest.mark.slow
def test_a_running_calibration_ages(open_pair):
    bench = open_pair({"calibration.max_age_s": 3600.0})
    bench.run_round()

    def age(result):
        if result.index == 2:
            bench._keeper.current = old = aged(bench.calibration, 3700)
            olds.append(old)

    olds = []
    assert bench.run(40, age).valid_rounds == 40
    assert bench.calibration.created > olds[0].created + timedelta(seconds=3700)
    assert bench.calibration.levels != olds[0].levels


@pytest.mark.slow
@pytest.mark.parametrize("on_stale", ["recalibrate", "refuse"])
def test_a_file_in_use_ages_even_if_its_phases_were_measured_again(open_pair, tmp_path, on_stale):
    with open_pair() as bench:
        bench.calibrate().save(tmp_path / "c.json")
    use = {"calibration.file": tmp_path / "c.json", "calibration.on_stale": on_stale}
    bench = open_pair(NO_METER | use)
    assert bench.run(1).power_calibrated
    assert bench.calibrate().levels
    bench._keeper.levels.stored_at -= timedelta(days=2)
    if on_stale == "refuse":
        with pytest.raises(hil.BenchError, match="max_age_s"):
            bench.run_round()
    else:
        assert not bench.run(1).power_calibrated


@pytest.mark.slow
def test_a_calibration_that_is_always_too_old_does_not_stop_the_rounds(open_pair):
    assert open_pair({"calibration.max_age_s": 1e-3}).run(3).valid_rounds == 3


@pytest.mark.parametrize("gap_s", [0.005, 0.27, 1.0])
@pytest.mark.parametrize("offset_hz", [0.0, 0.3, -1.3, 2.4, -47.0])
def test_a_carrier_offset_is_found_across_whole_cycles(gap_s, offset_hz):
    times_s = np.cumsum(gap_s + np.array([0, 0, 0.004, 0.027]))
    phases_rad = 2 * np.pi * offset_hz * times_s + 1e-3 * np.array([1, -1, 0.5, 0.8])
    assert fit_offset_hz(times_s, np.angle(np.exp(1j * phases_rad)), 1e-6) == pytest.approx(
        offset_hz, abs=0.01
    )


def test_phases_that_wander_or_are_noisy_give_no_offset():
    times_s = np.array([0, 0.27, 0.544, 0.841])
    assert fit_offset_hz(times_s / 200, np.array([0, 0.3, -0.3, 0.1]), 1e-6) is None
    assert fit_offset_hz(times_s, 0.2 * times_s, 1e-2) == 0
    assert fit_offset_hz(times_s, 0.02 * times_s, 1e-9) == 0


def test_a_device_that_is_shadowed_between_rounds_is_not_retuned(open_pair, two_devices):
    (bench := open_pair()).run(2)
    two_devices.scene.block(2, 8)
    assert bench.run(2).faults == {}

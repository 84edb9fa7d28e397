import json
from contextlib import nullcontext
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import hil
from hil.calibration.reciprocity import fit_reciprocity
from hil.calibration.result import estimates, values
from hil.cli.display import print_summary
from hil.protocol.faults import Faults
from tests.support.bench import access_point_of, complex_normal, decibels, is_near_optimal, simulation_of


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    path = tmp_path_factory.mktemp("calibration") / "calibration.json"
    with hil.Testbed("free-running") as bench:
        bench.calibrate().save(path)
        truth, transceiver = simulation_of(bench).truth, access_point_of(bench).transceiver
        radios = [transceiver.rx._radio, *(m.link._device._radio for m in access_point_of(bench).devices)]
        chains, channels = truth.chains(), truth.channels()
        before = np.array([radio.now() for radio in radios])
        transceiver.wait_until(before[0] + 20_000_000, Faults())
        elapsed = np.array([radio.now() for radio in radios]) - before
    return path, chains, channels, 915e6 * (elapsed[1:] / elapsed[0] - 1)


def test_every_figure_matches_the_truth_within_its_uncertainty(calibrated):
    path, chains, channels, carrier_offsets_hz = calibrated
    calibration, own = hil.Calibration.load(path), chains[0]

    def assert_phases(estimates, gains):
        error_deg = np.degrees(np.angle(np.exp(1j * np.radians(values(estimates))) * gains[0] / gains))
        assert np.all(np.abs(error_deg) <= [4 * estimate.std + 1e-3 for estimate in estimates])
        assert 0 < max(estimate.std for estimate in estimates) < 3

    assert_phases(calibration.reciprocity_phase_deg, own.tx / own.rx)
    assert_phases(calibration.array_phase_deg, own.rx * channels[:, 0])
    for levels, chain in zip(calibration.levels.values(), chains, strict=True):
        assert values(levels.tx_offset_db) == pytest.approx(decibels(np.abs(chain.tx) ** 2), abs=0.2)
        assert values(levels.rx_offset_db) == pytest.approx(-decibels(np.abs(chain.rx) ** 2), abs=0.2)
    # Counting samples for 20 s resolves 46 Hz.
    assert values(calibration.carrier_offset_hz.values()) == pytest.approx(carrier_offsets_hz, abs=120)
    noise_dbfs = -100 + calibration.settings.rx_gain_db + decibels(np.abs(own.rx) ** 2)
    assert values(calibration.noise_floor_dbfs) == pytest.approx(noise_dbfs, abs=0.3)


@pytest.mark.slow
def test_a_calibration_that_still_holds_is_used(calibrated):
    with hil.Testbed(
        "free-running", {"calibration.file": calibrated[0], "calibration.on_stale": "refuse"}
    ) as bench:
        assert is_near_optimal(bench.run_round(), 6)
        assert bench.calibration == hil.Calibration.load(calibrated[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "retune", "reason"),
    [
        ({}, True, "retune"),
        ({"run.seed": 1}, False, "not made with radio"),
        ({"link.power_dbm": 20}, False, "gains"),
    ],
)
def test_a_stale_calibration_is_refused_with_the_reason(calibrated, overrides, retune, reason):
    overrides |= {"calibration.file": calibrated[0], "calibration.on_stale": "refuse"}
    with hil.Testbed("free-running", overrides) as bench:
        if retune:
            simulation_of(bench).scene.retune(0)
        with pytest.raises(hil.BenchError, match=reason):
            bench.run_round()


@pytest.mark.slow
def test_a_stale_calibration_is_measured_anew_by_default(calibrated, caplog):
    with hil.Testbed("free-running", {"calibration.file": calibrated[0]}) as bench:
        simulation_of(bench).scene.retune(0)
        for device in bench.run_round().devices:
            assert abs(decibels(device.true_received_j / (device.designed_w * 0.016384))) < 0.5
    assert "stale" in caplog.text


def test_another_carrier_rate_or_great_age_makes_it_stale(calibrated):
    calibration = hil.Calibration.load(calibrated[0])
    settings = calibration.settings
    assert calibration.why_not_for(settings, 3600) is None
    assert "915 MHz" in calibration.why_not_for(settings.model_copy(update={"carrier_hz": 868e6}), 3600)
    assert "1 MS/s" in calibration.why_not_for(settings.model_copy(update={"sample_rate_hz": 2e6}), 3600)
    old = calibration.model_copy(update={"created": calibration.created - timedelta(hours=2)})
    assert "hours old" in old.why_not_for(settings, 3600)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"version": 2}, "Upgrade"), ({"array_phase_deg": []}, "one entry"), ({"settings": None}, "settings")],
)
def test_a_damaged_file_is_named(calibrated, tmp_path, change, cause):
    path = tmp_path / "bad.json"
    path.write_text(json.dumps(json.loads(calibrated[0].read_text()) | change))
    with pytest.raises(hil.InputError, match=cause):
        hil.Calibration.load(path)


def test_a_power_table_gives_the_levels_and_a_missing_row_is_named(tmp_path):
    rows = ["radio,port,direction,gain_db,level_dbfs,power_dbm"]
    rows += [
        "access-point,0,tx,-20,-12,25.5",
        "access-point,0,tx,-30,-12,15.7",
        "access-point,0,rx,40,-21,-60",
    ]
    rows += ["device-1,0,tx,-10,-12,-16", "device-1,0,rx,20,-10,-30.25"]
    table = tmp_path / "power.csv"
    overrides = {"sim.antennas": 1, "sim.devices": 1, "calibration.power_table": table}
    table.write_text("\n".join(rows))
    with hil.Testbed("lab", overrides) as bench:
        own, device = bench.calibrate().levels.values()
    offsets = own.tx_offset_db + own.rx_offset_db + device.tx_offset_db + device.rx_offset_db
    assert values(offsets) == pytest.approx([0.6, 1.0, -1.0, -0.25])
    assert own.tx_offset_db[0].std == pytest.approx(0.1)
    table.write_text("\n".join(rows).replace("25.5", "15.5"))
    with hil.Testbed("lab", overrides) as bench, pytest.raises(hil.InputError, match="forgotten pad"):
        bench.calibrate()
    table.write_text("\n".join(rows[:-1]))
    with (
        hil.Testbed("lab", overrides) as bench,
        pytest.raises(hil.InputError, match="no rx row for port 0 of device-1"),
    ):
        bench.calibrate()


@pytest.mark.slow
def test_uncalibrated_energy_is_shown_without_units(capsys):
    with hil.Testbed("lab", {"corrections.absolute_power": False}) as bench:
        summary = bench.run(1)
    print_summary(summary)
    shown = capsys.readouterr().out
    assert not summary.power_calibrated
    assert "harvested (relative)" in shown
    assert "nJ" not in shown


def test_the_reciprocity_fit_states_its_own_scatter():
    generator = np.random.default_rng(0)
    ratio, downlink = np.exp(1j * np.arange(4)) * [1, 0.8, 1.2, 1], complex_normal(generator, 4, 16)
    uplink = downlink / ratio[:, None] * np.exp(2j * np.pi * generator.random(16))
    fits = [
        fit_reciprocity(uplink + 0.1 * complex_normal(generator, 4, 16), downlink, np.full(16, 0.01))
        for _ in range(300)
    ]
    errors_rad = np.angle([fitted / ratio for fitted, _ in fits])
    assert errors_rad.std(axis=0) == pytest.approx(
        np.mean([std for _, std in fits], axis=0), rel=0.3, abs=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize(("age_s", "is_stale"), [(3000, False), (4200, True)])
def test_a_run_holds_a_file_to_max_age_s(calibrated, tmp_path, age_s, is_stale):
    made = hil.Calibration.load(calibrated[0])
    made.model_copy(update={"created": datetime.now(UTC) - timedelta(seconds=age_s)}).save(
        tmp_path / "c.json"
    )
    use = {"file": tmp_path / "c.json", "on_stale": "refuse", "max_age_s": 3600.0}
    with (
        hil.Testbed("free-running", {f"calibration.{key}": value for key, value in use.items()}) as bench,
        pytest.raises(hil.BenchError, match="max_age_s") if is_stale else nullcontext(),
    ):
        assert bench.run_round().valid


@pytest.mark.parametrize(
    ("moved_deg", "std_deg", "is_stale"), [(7.9, 0, False), (8.1, 0, True), (11.9, 1, False), (12.1, 1, True)]
)
def test_phases_are_stale_past_8_degrees_and_four_deviations(calibrated, moved_deg, std_deg, is_stale):
    def with_phases(last_deg, std):
        phases = estimates(np.array([0, 10, -170, 176 + last_deg]), std)
        return hil.Calibration.load(calibrated[0]).model_copy(update={"reciprocity_phase_deg": phases})

    assert bool(with_phases(0, 0).why_phases_differ(with_phases(moved_deg, std_deg))) == is_stale

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sigmf

from hil.calibration.result import Calibration
from hil.config import load_config
from hil.errors import InputError
from hil.protocol.faults import Cause, Fault
from hil.records.replay import replay
from hil.records.stored import StoredRun


def edit(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new, 1))


def test_replay_gives_the_measured_mse(recorded):
    outcome = replay(recorded.folder)
    expected = np.mean([result.measured_mse for result in recorded.results if result.valid])
    assert outcome.summary.measured_mse == pytest.approx(expected, rel=1e-6)
    assert (outcome.recomputed_rounds, outcome.rounds_without_iq, outcome.differing_rounds) == (6, 0, 0)


def test_replay_uses_the_filter_that_the_run_was_made_with(recorded, store, tmp_path):
    result = recorded.results[0]
    np.save(path := store(tmp_path, [result]) / "matched_filter.npy", 2 * np.load(path))
    doubled = np.mean(np.abs(2 * result.signals.estimate - result.signals.symbols.mean(axis=0)) ** 2)
    assert replay(tmp_path).summary.measured_mse == pytest.approx(doubled, rel=1e-5)


def test_an_average_over_fewer_devices_is_divided_by_their_number(recorded, store, tmp_path):
    whole = recorded.results[0]
    mse = np.mean(np.abs(whole.signals.estimate * 4 / 3 - whole.signals.symbols[1:].mean(axis=0)) ** 2)
    devices = (replace(whole.devices[0], averaged=False), *whole.devices[1:])
    faults = (Fault(Cause.MISSING_DEVICE, devices[0].name),)
    outcome = replay(store(tmp_path, [replace(whole, devices=devices, faults=faults, measured_mse=mse)]))
    assert (outcome.recomputed_rounds, outcome.differing_rounds) == (1, 0)
    assert (outcome.summary.faults, outcome.summary.measured_mse) == ({"missing_device": 1}, None)


def test_the_figure_comes_from_the_iq_not_from_the_table(version_1, hil_here):
    edit(version_1 / "rounds.csv", b"0.02643689620151477", b"0.5")
    output = hil_here("replay", version_1, "--json")
    assert json.loads(output.out)["measured_mse"] == pytest.approx(0.02457905585021472, rel=1e-6)
    assert json.loads(output.out)["differing_rounds"] == 1
    assert "has been changed" in output.err


def test_deleted_iq_falls_back_on_the_stored_figures_and_says_so(version_1, hil_here):
    shutil.rmtree(version_1 / "iq")
    assert "use their stored figure: 4." in hil_here("replay", version_1).out


def test_the_run_of_version_1_opens_whole(version_1):
    outcome, manifest = replay(version_1), StoredRun(version_1).manifest
    summary = outcome.summary
    assert (summary.rounds, summary.valid_rounds, outcome.recomputed_rounds, outcome.differing_rounds) == (
        4,
        4,
        2,
        0,
    )
    assert [summary.measured_mse, summary.predicted_mse, summary.optimal_mse] == pytest.approx(
        [0.02457905585021472, 0.025560726475142716, 0.022034674964865244], rel=1e-6
    )
    assert summary.error_budget["timing"] == pytest.approx(0.0004552551737874736)
    assert [device.name for device in summary.devices] == ["<b>=1+1", "=1+1", "roof"]
    assert summary.devices[2].harvested_j == pytest.approx(2.220247494221038e-09, abs=0)
    assert summary.simulated and summary.power_calibrated
    assert (manifest.seed, manifest.scheme, manifest.starts[0].versions["sigmf"]) == (7, "joint", "1.14.0")

    config = load_config(version_1 / "config.toml")
    assert (config.sim.distances_m, config.sim.converter_bits) == ([8.0, 10.0, 12.0], 12)
    assert (config.record.iq_rounds, config.record.iq_max_mb) == (2, None)
    design = list(StoredRun(version_1).rounds())[3][1]
    assert design["covariance"][0, 1] == pytest.approx(-0.341352 + 0.32693928j)
    assert design["uplink"][0, 0] == pytest.approx(1.4738422e-03 + 0.00018903j, rel=1e-5)
    assert Calibration.load(version_1 / "calibrations/001.json").settings.antennas == 2
    for index in range(2):
        sigmf.fromfile(str(version_1 / f"iq/{index:06d}.sigmf-meta")).validate()


def test_the_calibration_of_version_1_opens_whole():
    path = Path(__file__).parents[1] / "fixtures/calibration-v1.json"
    calibration = Calibration.load(path)
    assert calibration.settings.radios["=1+1"] == "sim-3c12e32b8b5bde13"
    assert (calibration.settings.carrier_hz, calibration.settings.rx_gain_db) == (915e6, 68.0)
    assert np.degrees(np.angle(calibration.reciprocity)) == pytest.approx([0, -158.80084686204611])
    assert calibration.array_phase_deg[1].value == 150.21032277068696
    assert calibration.carrier_offset_hz["roof"].std == 0.00599178789984068
    assert calibration.noise_floor_dbfs[0].value == -32.40192519844893
    assert calibration.levels["access-point"].tx_offset_db[1].value == -1.3926834929477412


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("run.json", b'"version": 1', b'"version": 4', "version '4'.*Upgrade"),
        ("run.json", b"aircomp-hil run", b"other", "not written by aircomp-hil"),
        ("run.json", b'"seed": 7,', b"", "seed.*required"),
        ("run.json", b'"roof"', b'"\\u001b[2J"', "control character"),
        ("rounds.csv", b"measured_mse", b"mse", "no column measured_mse"),
        ("rounds.csv", b"0.02643689620151477", b"soon", "near line 2"),
        ("rounds.csv", b"0.02643689620151477", b"", "part of a measurement"),
        ("rounds.csv", b",True,", b",False,", "faults"),
        ("rounds.csv", b"\n1,", b"\n../1,", "lacks device 0"),
        ("devices.csv", b"locked", b"\xff", "near line 2"),
        ("designs.npy", b"'<f8'", b"'|O' ", "NumPy array"),
        ("designs.npy", b"(4,), }", b"(2,), }", "lacks round 2"),
        (
            "iq/000001.sigmf-meta",
            b'"core:datatype"',
            b'"core:dataset": "../a", "core:datatype"',
            "another file",
        ),
        ("iq/000001.sigmf-meta", b'"core:num_channels": 2', b'"core:num_channels": 1', "2 antennas"),
    ],
)
def test_damage_is_named(version_1, name, old, new, cause):
    edit(version_1 / name, old, new)
    with pytest.raises(InputError, match=cause):
        replay(version_1)


NEEDED = ["run.json", "rounds.csv", "devices.csv", "designs.npy", "matched_filter.npy"]
NEEDED += ["iq/000001.sigmf-meta", "iq/000001.sigmf-data", "iq/000001-symbols.npz"]


@pytest.mark.parametrize("name", NEEDED)
def test_a_file_that_is_cut_short_missing_or_a_link_is_refused(version_1, tmp_path, name):
    path, whole = version_1 / name, (version_1 / name).read_bytes()
    for size in (len(whole) - 16, len(whole) // 2, 0):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=path.stem):
            replay(version_1)
    path.unlink()
    with pytest.raises(InputError, match=path.name):
        replay(version_1)
    (tmp_path / "outside").write_bytes(whole)
    path.symlink_to(tmp_path / "outside")
    with pytest.raises(InputError, match="is a link"):
        replay(version_1)


@pytest.mark.slow
def test_random_damage_never_crashes(version_1):
    generator, refused = np.random.default_rng(0), 0
    for path in [version_1 / name for name in NEEDED] * 15:
        whole = path.read_bytes()
        damaged = bytearray(whole)
        damaged[generator.integers(min(len(whole), 1500))] ^= 1 << generator.integers(8)
        path.write_bytes(damaged)
        try:
            replay(version_1)
            assert path.suffix != ".sigmf-data"
        except InputError:
            refused += 1
        path.write_bytes(whole)
    assert refused > 40


def test_pickled_symbols_are_not_unpickled(version_1):
    np.savez(version_1 / "iq/000000-symbols.npz", symbols=np.array([{}]))
    with pytest.raises(InputError, match="Object arrays cannot be loaded"):
        replay(version_1)


def test_other_paths_are_not_taken_for_runs(version_1, tmp_path):
    causes = {
        tmp_path: "not a run folder",
        tmp_path / "a": "does not exist",
        version_1 / "run.json": "not a folder",
    }
    for path, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            replay(path)

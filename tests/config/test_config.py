from pathlib import Path

import numpy as np
import pytest

import hil
from hil.config import load_config, parse_overrides
from hil.config.validation import known_keys


def load(*assignments, source="lab"):
    return load_config(source, parse_overrides(assignments))


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("link.power_db=3", "link.power_db: unknown key. Did you mean link.power_dbm?"),
        ("lnk.power_dbm=3", "Did you mean link.power_dbm?"),
        ("antennas=3", "Did you mean sim.antennas?"),
        ("link.power_dbm=nan", "link.power_dbm: the value should be a finite number"),
        ("link.power_dbm=true", "link.power_dbm: the value should be a valid number"),
        ("link.efficiency=1.5", "link.efficiency: the value should be less than or equal to 1"),
        ("sim.antennas=100000", "sim.antennas: the value should be less than or equal to 256"),
        ("sim.distances_m=[10, -1]", "sim.distances_m.1"),
        ("access_point.clock=shared", "access_point.clock: the value should be 'internal' or 'external'"),
        ("access_point.clock_hz=40", "clock_hz: the value should be greater than or equal to 10000000"),
        ("link.power_dbm.x=1", "link.power_dbm"),
        ("link.power_dbm", "KEY=VALUE"),
        ("harvester.model=table", "harvester.table"),
        ('devices=[{name="a"}, {name="a"}]', "the name 'a' is taken"),
        ('devices=[{name="a", uri="ip:127.0.0.1"}]', "devices.0.uri"),
    ],
)
def test_a_bad_key_or_value_is_named(assignment, message):
    with pytest.raises(hil.InputError) as error:
        load(assignment)
    assert message in str(error.value)


def test_a_misspelt_preset_gets_a_suggestion():
    with pytest.raises(hil.InputError, match="Did you mean free-running"):
        load(source="freerunning")


def test_overrides_take_toml_bare_strings_none_and_numpy_values():
    config = load("link.power_dbm=20", "run.scheme=isotropic", "sim.converter_bits=none")
    assert (config.link.power_dbm, config.run.scheme, config.sim.converter_bits) == (20, "isotropic", None)
    config = load_config(config, {"sim.distances_m": np.array([1, 2]), "run.seed": np.int64(3)})
    assert (config.sim.distances_m, config.run.seed, config.link.power_dbm) == ([1, 2], 3, 20)


def test_a_file_from_a_windows_editor_builds_on_its_preset_and_keeps_paths_beside_it(tmp_path):
    path = tmp_path / "bench.toml"
    path.write_bytes("preset = 'free-running' # 25 °C\r\n[sim]\r\nchannels = 'h.npy'\r\n".encode("utf-16"))
    config = load_config(path)
    assert (config.sim.clock_error_ppm, config.sim.converter_bits) == (25, 12)
    assert config.sim.channels == str(tmp_path / "h.npy")


@pytest.mark.parametrize(
    ("text", "cause"), [("version = 2", "Upgrade"), ("[link", "not valid TOML"), ("preset = 3", "preset")]
)
def test_a_bad_file_is_named(tmp_path, text, cause):
    (tmp_path / "bench.toml").write_text(text)
    with pytest.raises(hil.InputError, match=cause):
        load_config(tmp_path / "bench.toml")


def test_the_presets_hold_their_stated_impairments():
    lab, free = load().sim, load(source="free-running").sim
    shared = {"converter_bits": 12, "chain_gain_db": 1.5, "chain_phase_deg": 180, "gain_step_phase_deg": 15}
    shared |= {"counter_offsets": True, "tx_leakage_dbc": -40, "iq_image_dbc": -45, "meter_error_db": 0.1}
    assert lab.model_dump(include=set(shared)) == free.model_dump(include=set(shared)) == shared
    assert (lab.clock_error_ppm, lab.frequency_wander_hz, lab.phase_walk_deg, lab.latency_s) == (0, 0, 1, 0.1)
    assert (free.clock_error_ppm, free.frequency_wander_hz, free.phase_walk_deg, free.latency_s) == (
        25,
        0.5,
        10,
        0.05,
    )


@pytest.mark.parametrize(
    ("overrides", "key"),
    [
        ({"link.charge_fraction": 0.99}, "link.charge_fraction"),
        ({"link.charge_fraction": 0.01, "frame.data_symbols": 256}, "link.charge_fraction"),
        ({"sim.antennas": 256, "frame.data_symbols": 200_000}, "frame.data_symbols"),
    ],
)
def test_a_frame_that_the_radios_cannot_hold_is_refused(overrides, key):
    with pytest.raises(hil.InputError, match=key), hil.Testbed("ideal", overrides) as bench:
        bench.run_round()


def test_the_manual_lists_every_key():
    manual = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text("utf-8")
    assert [key for key in known_keys() if "." in key and f"`{key.rpartition('.')[2]}`" not in manual] == []


@pytest.mark.parametrize(
    ("text", "value"),
    [(".5", 0.5), ("-.5", -0.5), ("5.", 5.0), ("1.e6", 1e6), ("[.5, 2.]", [0.5, 2.0]), ("007", "007")]
    + [(text, text) for text in ("1.2.3", "..", "./5.", "1,5")],
)
def test_set_takes_numbers_as_people_write_them(text, value):
    assert parse_overrides([f"key={text}"]) == {"key": value}


def test_one_distance_stands_for_every_device(tmp_path):
    assert load_config("desk", parse_overrides(["sim.distances_m=.5"])).sim.distances_m == [0.5] * 4
    (tmp_path / "two.toml").write_text("[sim]\ndistances_m = [1, 2]")
    assert load_config(tmp_path / "two.toml", {"sim.distances_m": 3}).sim.distances_m == [3, 3]
    (tmp_path / "one.toml").write_text("[sim]\ndistances_m = 3")
    assert load_config(tmp_path / "one.toml").sim.distances_m == [3] * 4

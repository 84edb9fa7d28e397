"""Bench files with several boards: what is refused, and what the commands make of them."""

import re

import pytest

from firmware_cfg import bench_file
from hil.config import load_config
from hil.errors import InputError
from hil.radio.safety import check_setup
from hil.records.settings import check_same_experiment
from hil.testbed.simulator.settings import world_settings


@pytest.fixture
def path(tmp_path):
    """As `hil init --boards 3` writes it, with its losses stated."""
    (tmp_path / "bench.toml").write_text(re.sub(r"# (\w+_loss_db)", r"\1", bench_file(3)))
    return tmp_path / "bench.toml"


def test_init_writes_an_array_that_is_safe_and_firmware_covers_each_board(hil_command, tmp_path, path):
    assert hil_command("init", tmp_path / "new.toml", "--boards", 3).returncode == 0
    assert (tmp_path / "new.toml").read_text() == bench_file(3)
    check_setup(load_config(path))
    printed = hil_command("firmware", path).stdout
    assert re.findall(r"===== (\S+):", printed) == ["board-1", "board-2", "board-3", "device-1", "device-2"]
    assert printed.count("mode 2r2t") == 3


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"access_point.uri": "ip:127.0.0.1:1"}, "access_point.uri: .* belongs to each board"),
        ({"access_point.amplifier_gain_db": 10.0}, "belongs to each board"),
        ({"access_point.clock": "external"}, "access_point.clock: .* belongs to each board"),
        ({"access_point.clock_hz": 10e6}, "access_point.clock_hz: .* belongs to each board"),
        ({"access_point.boards": [{"uri": "ip:127.0.0.1:1"}]}, "at least two"),
        ({"access_point.boards.1.uri": None}, "boards.1.uri: real and simulated"),
        ({"access_point.boards.1.rx_gain_db": 80.0}, "boards.1.rx_gain_db: .* from -10 to 73"),
        ({"access_point.boards.1.boarb": "pluto"}, "unknown key"),
        ({"devices.0.name": "board-3"}, "'board-3' is taken"),
        ({"access_point.boards.2.max_power_dbm": None}, "board-3 has no max_power_dbm"),
        (
            {"access_point.boards.2.max_power_dbm": -3.0},
            "above access_point.boards.2.max_power_dbm.*one board",
        ),
        ({"access_point.max_power_dbm": -3.0}, "above access_point.max_power_dbm"),
        ({"link.carrier_hz": 5e9, "access_point.boards.0.board": "ad9361"}, "what board-2"),
        ({"safety.board_loss_db": 16.0}, "board_loss_db = 16 could put .* of board-.* at least 22 dB"),
        ({"safety.board_loss_db": None, "safety.path_loss_db": 22.0}, "path_loss_db = 22 could put"),
        ({"devices.1.rx_damage_dbm": -15.0}, "receiver of device-2, whose damage limit is -15 dBm"),
    ],
)
def test_a_wrong_or_unsafe_array_is_refused(path, overrides, words):
    with pytest.raises(InputError, match=words):
        check_setup(load_config(path, overrides))


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"sim.access_point_boards": 3}, "4 antennas do not split evenly over 3"),
        ({"sim.access_point_boards": 4, "access_point.boards": [{}, {}]}, "number of boards is unclear"),
        (
            {"sim.access_point_boards": 2, "sim.antennas": 6, "sim.interface": "iiod"},
            "no emulated board has 3",
        ),
    ],
)
def test_a_simulated_array_must_add_up(overrides, words):
    with pytest.raises(InputError, match=words):
        world_settings(load_config("desk", overrides), None)


def test_a_resumed_run_may_move_a_board_but_not_change_it_or_the_broadcast(path):
    stored = load_config(path)
    check_same_experiment(path, stored, load_config(path, {"access_point.boards.1.uri": "ip:127.0.0.1:1"}))
    for key, value in (("access_point.boards.1.board", "pluto"), ("control.broadcast", "air")):
        with pytest.raises(InputError, match=key):
            check_same_experiment(path, stored, load_config(path, {key: value}))

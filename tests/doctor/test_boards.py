"""Two emulated 2r2t Plutos on their own oscillators, from a bench file, through pyadi-iio."""

import re

import pytest

from firmware_cfg import bench_file
from hil.config import load_config
from hil.doctor import examination, examine
from hil.doctor.findings import skipped
from hil.testbed.simulator import Simulation
from tests.support.virtual_radios import SHORT_WAITS, require_libiio

pytestmark = pytest.mark.slow

SPEED = 0.7  # so that a busy computer keeps up


def test_the_doctor_checks_each_board_and_their_alignment_and_the_loop_runs(tmp_path, monkeypatch):
    require_libiio()
    monkeypatch.setattr(examination, "find_queue", lambda *_, **__: skipped("queue", ""))
    monkeypatch.setattr(examination, "check_duplex_rate", lambda *_: "not timed here")
    world = {"sim.interface": "iiod", "sim.access_point_boards": 2, "sim.devices": 1, "sim.speed": SPEED}
    with Simulation(load_config("stock", world)) as simulation:
        uris = iter([*simulation.board_uris, simulation.uris[1]])
        text = re.sub(r"# (\w+_loss_db)", r"\1", bench_file(2)).partition('[[devices]]\nname = "device-2"')[0]
        (path := tmp_path / "bench.toml").write_text(
            re.sub(r'(?m)^uri = "[^"]*"', lambda _: f'uri = "{next(uris)}"', text)
        )
        findings = {
            (each.radio, each.check): each for each in examine(load_config(path, SHORT_WAITS), transmit=True)
        }
        assert not simulation.truth.air_power_w(leakage=False).any()
    assert [each for each in findings.values() if each.status != "ok"] == [findings[None, "queue"]]
    for check in ("serial", "model", "timebase", "lo", "ports", "reference"):
        assert {("board-1", check), ("board-2", check)} <= findings.keys()
    assert re.fullmatch(
        r"hears board-2 through 2\d dB, with its carrier -3[01]\d{3} Hz away",
        findings["board-1", "alignment"].detail,
    )
    assert "with 4 antennas and real encoding" in findings[None, "clock"].detail
    assert float(re.search(r"MSE (\S+) dB", findings[None, "run"].detail)[1]) < -42

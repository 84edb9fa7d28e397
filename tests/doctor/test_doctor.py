import json
import socket
import time

import pytest

from hil.config import load_config
from hil.config.schema import RadioEntry
from hil.doctor import examine
from hil.doctor.findings import run_check
from hil.doctor.quiet import check_firmware
from hil.radio.iio.identity import Identity
from tests.support.iiod_tap import IiodTap
from tests.support.virtual_radios import require_libiio, virtual_bench

PATIENT = {"driver.kernel_buffers": 16}  # so that a busy machine does not fail the rate check


def bench_config(access_point, *devices):
    """The virtual radios as a lab would list real ones."""
    return load_config(
        "lab",
        PATIENT
        | {
            "safety.path_loss_db": 80.0,
            "access_point": access_point.model_dump(),
            "devices": [entry.model_dump() | {"name": f"d{n}"} for n, entry in enumerate(devices)],
        },
    )


def failures(findings):
    failed = [finding for finding in findings if finding.status == "failed"]
    assert all(finding.remedy for finding in failed)
    return {(finding.radio, finding.check): finding.detail for finding in failed}


def test_sound_virtual_radios_pass_every_check(hil_command):
    require_libiio()
    settings = ["--set", "sim.devices=1", "--set", "driver.kernel_buffers=16"]
    result = hil_command("doctor", "virtual-pluto", *settings, "--transmit", "--json")
    report = json.loads(result.stdout)
    assert (result.returncode, report["ok"]) == (0, True), report
    assert {check["check"] for check in report["checks"] if check["status"] == "ok"} == {
        *("libraries", "reachable", "firmware", "serial", "model", "channels"),
        *("timebase", "rate", "ports", "clock"),
    }


def test_a_zmq_preset_has_only_its_libraries_checked():
    require_libiio()
    findings = [(finding.check, finding.status) for finding in examine(load_config("lab"))]
    assert findings == [("libraries", "ok"), ("radios", "skipped")]


def test_unasked_it_radiates_nothing_and_still_finds_wrong_radios_and_a_slow_link():
    with virtual_bench(antennas=1, devices=2) as bench, socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with IiodTap(bench.sim.uris[0]) as quick, IiodTap(bench.sim.uris[1]) as slow:
            slow.before_command = lambda command: command.startswith("READBUF") and time.sleep(0.05)
            config = bench_config(
                bench.entry(0, uri=quick.uri),
                bench.entry(1, uri=slow.uri),
                bench.entry(1),
                bench.entry(2, board="pluto-2r2t"),
                bench.entry(2, board="fmcomms5"),
                bench.entry(2, uri=f"ip:127.0.0.1:{unused.getsockname()[1]}"),
            )
            found = failures(examine(config))
    assert found.keys() == {
        *(("d0", "rate"), ("d1", "serial"), ("d2", "channels"), ("d3", "model"), ("d4", "reachable"))
    }
    assert not quick.written("frequency") and set(quick.written("hardwaregain")) == {"-89.75"}
    assert quick.written("calib_mode") == ["manual_tx_quad", "auto"]
    assert not [command for command in quick.commands if command.startswith("WRITEBUF")]


def test_an_unsafe_bench_is_never_opened():
    require_libiio()
    with IiodTap("ip:127.0.0.1:1") as tap:
        entry = RadioEntry(uri=tap.uri)
        assert failures(examine(bench_config(entry, entry), transmit=True)).keys() == {(None, "safety")}
    assert tap.commands == []


def test_reports_10_and_13_swapped_ports_and_an_unshared_clock_are_found():
    with virtual_bench(antennas=2, overrides={"sim.clock_error_ppm": 25.0}) as bench:
        bench.sim.scene.swap_ports(0)
        found = failures(examine(bench_config(*bench.sim.radio_entries), transmit=True))
        assert bench.sim.truth.air_power_w(leakage=False).sum() == 0
    assert found.keys() == {("access-point", "ports"), ("d0", "clock")}
    assert found["access-point", "ports"] == "TX 1 is loudest at RX 2"
    assert "not shared" in found["d0", "clock"]


@pytest.mark.parametrize(
    ("board", "version", "status"),
    [
        ("pluto-2r2t", "v0.38", "failed"),
        ("pluto-2r2t", "v0.39-dirty", "ok"),
        ("pluto-2r2t", "v0.100", "ok"),
        ("pluto-2r2t", "custom", "skipped"),
        ("pluto", "v0.31", "ok"),
        ("ad9361", None, "skipped"),
    ],
)
def test_firmware_versions(board, version, status):
    identity = Identity("ip:127.0.0.1", "model", None, version, {})
    assert run_check("firmware", None, check_firmware, identity, RadioEntry(board=board)).status == status

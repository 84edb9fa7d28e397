import re
import sys
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from firmware_cfg import bench_file
from hil.cli.main import app
from hil.config import load_config
from hil.errors import InputError
from hil.radio.safety import check_setup


def test_init_writes_a_bench_that_is_safe_once_its_path_loss_is_stated(hil_command, tmp_path):
    assert hil_command("init", cwd=tmp_path).returncode == 0
    bench = tmp_path / "bench.toml"
    with pytest.raises(InputError, match="path_loss_db is missing"):
        check_setup(load_config(bench))
    edited = bench.read_text().replace("# path_loss_db", "path_loss_db")
    bench.write_text(edited)
    check_setup(load_config(bench))

    again = hil_command("init", bench)
    assert (again.returncode, bench.read_text()) == (2, edited)
    assert "exists already" in again.stderr

    result = hil_command("firmware", bench)
    printed = result.stdout
    assert [printed.count(line) for line in ("[NETWORK]", "mode 2r2t", "refclk_source internal")] == [3, 1, 3]
    assert "ipaddr = 192.168.3.1\n" in printed and "shared" not in printed and not result.stderr


@pytest.fixture
def firmware(tmp_path):
    """Runs the command on the file from `hil init`, with these clocks in place of its own."""

    def run(clocks=(), flags="", boards=1):
        lines = iter(clocks)
        text = re.sub(r"(?m)^clock = .*", lambda stated: next(lines, stated[0]), bench_file(boards))
        (tmp_path / "bench.toml").write_text(text)
        result = CliRunner().invoke(app, ["firmware", str(tmp_path / "bench.toml"), *flags.split()])
        assert result.exit_code == 0, result.exception
        return result

    return run


def references_mhz(printed):
    """0 for a Pluto's own oscillator."""
    lines = re.findall(r"refclk_source (\w+)\nfw_setenv ad936x_ext_refclk_override(?: '<(\d+)>')?", printed)
    assert all((source == "external") == bool(hz) for source, hz in lines)
    return [int(hz or 0) / 1e6 for _, hz in lines]


MIXED = ('clock = "external"\nclock_hz = 10e6', 'clock = "external"', 'clock = "internal"')
UNSTATED = ("",) * 3
ALL = "access-point, device-1, device-2"


@pytest.mark.parametrize(
    ("clocks", "flags", "expected_mhz", "warned_of"),
    [
        (MIXED, "", [10, 40, 0], None),
        (MIXED, "--internal-clock", [0, 0, 0], None),
        (MIXED, "--clock-hz 40e6", [40, 40, 40], "device-2"),
        (UNSTATED, "", [40, 40, 40], ALL),
        (UNSTATED, "--clock-hz 10e6", [10, 10, 10], ALL),
        (UNSTATED, "--clock-hz 10e6 --internal-clock", [0, 0, 0], None),
        (("",), "", [40, 0, 0], "access-point"),
    ],
)
def test_firmware_follows_the_flags_then_the_file_and_warns_of_a_clock_that_is_not_stated(
    firmware, clocks, flags, expected_mhz, warned_of
):
    result = firmware(clocks, flags)
    assert references_mhz(result.stdout) == expected_mhz
    assert result.stdout.count("CLK_IN") == sum(map(bool, expected_mhz))
    assert result.stdout.startswith("# These settings are for a shared") == bool(warned_of)
    assert f"external clock for {warned_of}, which" in result.stderr if warned_of else not result.stderr


def test_every_board_of_an_array_from_init_keeps_its_own_oscillator(firmware):
    assert references_mhz(firmware(boards=3).stdout) == [0] * 5


@pytest.mark.parametrize(("platform", "plutos"), [("darwin", 2), ("linux", 0), ("win32", 0)])
def test_the_plutos_on_a_mac_get_the_usb_mode_that_it_can_drive(firmware, monkeypatch, platform, plutos):
    monkeypatch.setattr("hil.cli.firmware.sys", SimpleNamespace(platform=platform, stdout=sys.stdout))
    printed = firmware(flags="--set devices.1.remote=true").stdout
    assert printed.count("[SYSTEM]\nusb_ethernet_mode = ncm\n") == plutos
    assert printed.count("# Only if its computer is a Mac: usb_ethernet_mode = ncm") == 1


def test_firmware_refuses_a_clock_given_in_megahertz(hil_command):
    result = hil_command("firmware", "--clock-hz", "40")
    assert (result.returncode, result.stdout) == (2, "")
    assert "10 to 80 MHz" in result.stderr

import re

import pytest

from hil.cli import firmware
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

    arguments = re.search(r"hil firmware FILE( --\S+)*", edited)[0].replace("FILE", bench.name).split()[1:]
    printed = hil_command(*arguments, cwd=tmp_path).stdout
    assert [printed.count(line) for line in ("[NETWORK]", "mode 2r2t", "refclk_source internal")] == [3, 1, 3]
    assert "ipaddr = 192.168.3.1\n" in printed and "shared" not in printed


def test_firmware_is_for_a_shared_clock_by_default_and_says_so_first(capsys):
    firmware.command()
    warning, settings = capsys.readouterr().out.split("\n\n", 1)
    assert "--internal-clock" in warning and settings.count("refclk_source external") == 4


def test_firmware_refuses_a_clock_given_in_megahertz(hil_command):
    result = hil_command("firmware", "--clock-hz", "40")
    assert (result.returncode, result.stdout) == (2, "")
    assert "10 to 80 MHz" in result.stderr

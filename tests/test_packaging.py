"""The wheel, built offline and used from outside the checkout."""

import configparser
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PACKAGES = ("hil", "sim_backend", "firmware_cfg")

# Rounds are left out: in a new folder they would first compile every kernel.
USE_THE_DATA = """
import firmware_cfg, hil, sim_backend
from hil.config import PRESETS, load_config
from hil.testbed.simulator import Simulation

for name in PRESETS:
    load_config(name)
assert "pluto" in firmware_cfg.board_profiles()
with Simulation(load_config("ideal")) as simulation:
    assert simulation.devices == 4
print(hil.__file__, sim_backend.__file__, firmware_cfg.__file__, sep="\\n")
"""


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT)
    (wheel,) = folder.glob("aircomp_hil-*-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder / "site")
    return folder / "site"


def package_files(folder):
    paths = (path for package in PACKAGES for path in (folder / package).rglob("*"))
    return {
        path.relative_to(folder).as_posix()
        for path in paths
        if path.is_file() and "__pycache__" not in path.parts
    }


def test_the_wheel_holds_every_module_preset_template_and_profile_and_no_more(unpacked):
    files = package_files(unpacked)
    assert files == package_files(ROOT)
    assert {"hil/config/presets/lab.toml", "firmware_cfg/bench.toml", "firmware_cfg/boards.toml"} < files
    assert {path.name for path in unpacked.iterdir() if path.suffix != ".dist-info"} == set(PACKAGES)


def test_the_wheel_declares_the_command_and_the_plugin(unpacked):
    entry_points = configparser.ConfigParser()
    entry_points.read(unpacked.glob("*.dist-info/entry_points.txt"))
    assert dict(entry_points["console_scripts"]) == {"hil": "hil.__main__:main"}
    assert dict(entry_points["pytest11"]) == {"aircomp_hil": "hil.pytest_plugin"}


def test_the_wheel_works_outside_the_checkout(unpacked, tmp_path):
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(unpacked)}}
    homes = python("-c", USE_THE_DATA, **elsewhere).splitlines()
    assert [Path(home).parents[1] for home in homes] == [unpacked] * 3
    assert "calibrate" in python("-m", "hil", "--help", **elsewhere)

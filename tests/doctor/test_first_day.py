"""From `hil init` to a measured MSE, each command a process of its own, on the virtual radios of `stock`.

The doctor's `run` check starts the loop as `hil run` does, so that start-up is not repeated here.
"""

import json
import re
import subprocess
import sys
from contextlib import contextmanager

import pytest

from hil.config import load_config
from hil.radio.iio.connection import Connection
from hil.radio.safety import named_radios
from tests.support.virtual_radios import require_libiio

pytestmark = pytest.mark.slow

SPEEDS = (0.5, 0.25, 0.1)  # of the emulator. A computer that cannot keep up with one gets the next
CHECKS_IN_REAL_TIME = {"timebase", "rate", "run"}
# The doctor takes these for real radios and times their streams, so its clock is slowed with theirs.
HIL_ON_A_SLOW_CLOCK = """
import time
monotonic = time.monotonic
time.monotonic = lambda: {speed} * monotonic()
from hil.__main__ import main
main()
"""
CHECKS = {
    *("libraries", "safety", "reachable", "firmware", "serial", "model", "channels", "reference"),
    *("timebase", "rate", "clock", "lo", "ports", "run", "queue"),
}


@contextmanager
def emulated_bench_file(hil_command, path, speed):
    world = ["stock", "--set", "sim.antennas=2", "--set", "sim.devices=2", "--set", f"sim.speed={speed}"]
    command = [sys.executable, "-m", "hil", "sim", *world, "--iiod", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as emulator:
        try:
            assert hil_command("init", path).returncode == 0
            uris = iter(json.loads(emulator.stdout.readline())["uris"])
            text = re.sub(r'(?m)^uri = "[^"]*"', lambda _: f'uri = "{next(uris)}"', path.read_text())
            path.write_text(text.replace("# path_loss_db", "path_loss_db"))
            assert all(each.uri.startswith("ip:127.") for each in named_radios(load_config(path)).values())
            yield path
        finally:
            emulator.terminate()


def store_a_correction(uri):
    with Connection(uri, 30) as link, link.control("correcting") as context:
        context.find_device("ad9361-phy").attrs["xo_correction"].value = "40000200"


def examine(bench_file, speed):
    program = HIL_ON_A_SLOW_CLOCK.format(speed=speed)
    command = [sys.executable, "-c", program, "doctor", bench_file, "--transmit", "--json"]
    return subprocess.run(command, stdout=subprocess.PIPE, timeout=300 / speed)


def test_the_file_from_init_passes_the_doctor_and_runs(hil_command, tmp_path):
    require_libiio()
    for speed in SPEEDS:
        with emulated_bench_file(hil_command, tmp_path / f"bench-{speed}.toml", speed) as bench_file:
            store_a_correction(load_config(bench_file).devices[0].uri)
            doctor = examine(bench_file, speed)
        report = json.loads(doctor.stdout)
        failed = [check for check in report["checks"] if check["status"] == "failed"]
        print(f"At speed {speed}, these failed: {failed}")  # pytest shows it on a failure
        if CHECKS_IN_REAL_TIME.isdisjoint(check["check"] for check in failed):
            break
    assert (doctor.returncode, report["ok"]) == (0, True), report
    assert {(check["check"], check["status"]) for check in report["checks"]} == {(c, "ok") for c in CHECKS}
    assert all(check.keys() == {"check", "radio", "status", "detail", "remedy"} for check in report["checks"])
    assert 0.02 <= report["queue"]["driver.block_s"] * report["queue"]["driver.kernel_buffers"] <= 0.2

    details = {(check["radio"], check["check"]): check["detail"] for check in report["checks"]}
    assert details["device-1", "clock"].endswith("the clocks are separate")
    assert "-5.00 ppm" in details["device-1", "reference"]
    assert "up to 4 devices, and the bench has 2" in details[None, "clock"]
    figures = (
        r"MSE (\S+) dB against (\S+) predicted, downlink reported; with separate clocks.* cost (\S+) dB$"
    )
    measured_db, predicted_db, cost_db = map(float, re.search(figures, details[None, "run"]).groups())
    assert measured_db < -35 and cost_db < 3
    assert measured_db < predicted_db + 2

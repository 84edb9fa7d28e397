"""From `hil init` to a measured MSE, each command a process of its own, on the virtual radios of `stock`.

The doctor's `run` check starts the loop as `hil run` does, so that start-up is not repeated here.
"""

import json
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest

from hil.config import load_config
from hil.radio.iio.connection import Connection
from hil.radio.safety import named_radios
from tests.support.virtual_radios import require_libiio

TRIES = 3
CHECKS = {
    *("libraries", "safety", "reachable", "firmware", "serial", "model", "channels", "reference"),
    *("timebase", "rate", "clock", "lo", "ports", "run", "queue"),
}


@pytest.fixture
def bench_file(hil_command, tmp_path):
    require_libiio()
    world = ["stock", "--set", "sim.antennas=2", "--set", "sim.devices=2"]
    command = [sys.executable, "-m", "hil", "sim", *world, "--iiod", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as emulator:
        try:
            path = tmp_path / "bench.toml"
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


def examine_beside_a_stopwatch(hil_command, bench_file):
    """Return the doctor's result, and the emulator's least speed over any half second meanwhile."""
    uri, readings = load_config(bench_file).access_point.uri, []
    with ThreadPoolExecutor(1) as pool, Connection(uri, 30) as link, link.control("timing") as context:
        clock = context.find_device("ad9361-phy").debug_attrs["virtual_time_s"]
        doctor = pool.submit(hil_command, "doctor", bench_file, "--transmit", "--json", timeout=300)
        while wait([doctor], timeout=0.25).not_done:
            readings.append((float(clock.value), time.monotonic()))
    virtual_s, wall_s = np.subtract(readings[2:], readings[:-2]).T
    return doctor.result(), np.min(virtual_s / wall_s)


def blames_the_emulator(report, least_speed):
    """Only `rate` failed, and it saw no slower a stream than the emulator's own clock did."""
    failed = [check for check in report["checks"] if check["status"] == "failed"]
    seen = [re.match(r"0\.\d\d", check["detail"]) for check in failed if check["check"] == "rate"]
    return 0 < len(failed) == len(seen) and all(each and least_speed < float(each[0]) + 0.02 for each in seen)


def test_the_file_from_init_passes_the_doctor_and_runs(hil_command, bench_file):
    store_a_correction(load_config(bench_file).devices[0].uri)
    for _ in range(TRIES):
        doctor, least_speed = examine_beside_a_stopwatch(hil_command, bench_file)
        report = json.loads(doctor.stdout)
        if not blames_the_emulator(report, least_speed):
            break
    else:
        pytest.skip(f"this computer is too busy: the emulator fell to {least_speed:.2f} of real time")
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

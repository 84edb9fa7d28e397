"""A lab's own radio: `open_with`, the example driver, and the contract as another project meets it."""

import re
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
import tomli_w

import hil
from hil.config import load_config
from hil.doctor import examine
from hil.testbed.radios import Radios
from hil.testbed.simulator import Simulation
from tests.support.bench import decibels
from tests.support.own_radios import EXAMPLES

DRIVERS = "tests.support.own_radios"
WORLD = {"sim.antennas": 2, "sim.devices": 2, "sim.latency_s": 0.02}
QUICK = {"control.margin_s": 0.0, "frame.data_symbols": 1024}
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def simulation():
    with Simulation(load_config("desk", WORLD)) as running:
        yield running


@pytest.fixture
def bench_file(simulation, tmp_path):
    """The example's, on this simulator and with any driver."""

    def write(driver="own_radio:ZmqRadio"):
        text = (EXAMPLES / "own_radio.toml").read_text().replace("tcp://127.0.0.1:5560", simulation.address)
        (path := tmp_path / "bench.toml").write_text(
            text.replace("own_radio:ZmqRadio", driver) + "\n[control]\nmargin_s = 0.0\n"
        )
        return path

    return write


def run_contract(path, folder, *arguments):
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--hil-radios",
        path,
        "-p",
        "no:cacheprovider",
        "-p",
        "no:hypothesispytest",  # its summary would take a second to import Hypothesis
        *arguments,
    ]
    return subprocess.run(command, capture_output=True, text=True, cwd=folder, timeout=200)


@pytest.mark.slow
def test_the_example_passes_the_contract_outside_the_clone(bench_file, tmp_path):
    (tmp_path / "own_radio.py").write_text((EXAMPLES / "own_radio.py").read_text())
    (tmp_path / "test_of_their_own.py").write_text("def test_theirs(): assert False")
    result = run_contract(bench_file(), tmp_path)
    assert re.search(r"\b26 passed", result.stdout) and result.returncode == 0, result.stdout


@pytest.mark.slow
def test_the_contract_finds_a_drivers_faults(bench_file):
    chosen = "device and (alike or mute_drops or transmit_gain or identities)"
    result = run_contract(bench_file(f"{DRIVERS}:Sloppy"), ROOT, "-k", chosen)
    assert re.search(r"3 failed, 1 passed", result.stdout), result.stdout


def test_the_example_runs_the_loop_and_passes_the_doctor(bench_file, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    findings = {each.check: each for each in examine(load_config(bench_file(), QUICK), transmit=True)}
    assert {check for check, each in findings.items() if each.status != "ok"} == {"libraries", "queue"}
    measured_db, predicted_db = map(
        float, re.search(r"MSE (\S+) dB against (\S+)", findings["run"].detail).groups()
    )
    assert measured_db < min(-35, predicted_db + 1)


def test_nothing_above_the_seam_goes_by_the_ad9361s_gains_and_boards_may_be_mixed(tmp_path):
    def entry(driver, address):
        return {"open_with": f"{DRIVERS}:{driver}", "uri": f"{sim.address}/{address}", "max_power_dbm": 0.0}

    def run(first, second, device, **keys):
        document = {
            "link": {"power_dbm": 0.0},
            "safety": {"path_loss_db": 32.0},
            "access_point": {"boards": [entry(first, "0#0"), entry(second, "0#1") | keys]},
            "devices": [entry(device, k) | {"name": f"d{k}"} for k in (1, 2)],
        }
        (tmp_path / "bench.toml").write_text(tomli_w.dumps(document))
        with hil.Testbed(tmp_path / "bench.toml", QUICK) as bench:
            results = []
            summary = bench.run(12, results.append)
        assert summary.valid_rounds == 12
        return decibels(summary.measured_mse), decibels(results[-1].signals.noise_w)

    with Simulation(load_config("desk", WORLD | {"sim.antennas": 4, "sim.access_point_boards": 2})) as sim:
        plain_db, plain_noise_db = run("Board", "Board", "Board")
        mixed_db, mixed_noise_db = run("OtherScales", "Board", "OtherScales", rx_gain_db=36.0)
    assert mixed_db == pytest.approx(plain_db, abs=0.5)
    assert mixed_noise_db == pytest.approx(plain_noise_db, abs=1)


@pytest.mark.parametrize(
    ("driver", "error", "words"),
    [
        ("absent", hil.InputError, "has no 'absent'"),
        ("raises", hil.RadioError, "failed in opening .OSError: 'no such USB device'"),
        ("returns_nothing", hil.InputError, "returned a NoneType with no now"),
        ("unknown_level", hil.InputError, "must report finite levels"),
        ("other_carrier", hil.InputError, "must report .*link.carrier_hz"),
        ("no_antennas", hil.InputError, "must report 1 to 256 antennas"),
        ("text_for_a_lead", hil.InputError, "is no hil.RadioInfo"),
        ("negative_lead", hil.InputError, "must report a lead of 0 or more"),
        ("reversed_gains", hil.InputError, "must report each gain range as .least, most"),
        ("NanCaptures", hil.RadioError, "failed in capture.*finite"),
        ("many_antennas", hil.InputError, "could put .* into the receiver of device-1"),
        ("ShortCaptures", hil.RadioError, "failed in capture.*shaped"),
        ("NoGainBack", hil.RadioError, "must return the gain that it set"),
    ],
)
def test_a_faulty_driver_gets_a_plain_error(bench_file, driver, error, words):
    overrides = {"access_point.open_with": f"{DRIVERS}:{driver}", "devices.0.rx_damage_dbm": -5.0}
    with pytest.raises(error, match=words), hil.Testbed(bench_file(f"{DRIVERS}:Board"), overrides) as bench:
        bench.run_round()


def test_an_own_radio_needs_a_limit_and_the_stated_serial(bench_file):
    path = bench_file(f"{DRIVERS}:Board")
    with pytest.raises(hil.InputError, match="device-1 has no max_power_dbm"):
        hil.Testbed(path, {"devices.0.max_power_dbm": None})
    with (
        hil.Testbed(path, {"access_point.serial": "mine"}) as bench,
        pytest.raises(hil.InputError, match="serial 'mine'"),
    ):
        bench.run_round()


def test_a_radio_that_opens_on_the_air_is_muted_at_once(bench_file, simulation):
    with closing(Radios(load_config(bench_file(f"{DRIVERS}:OpensOnTheAir"))).open(1)):
        assert simulation.truth.air_power_w(leakage=False)[1] == 0


SCRIPT = """
import sys
from concurrent.futures import ThreadPoolExecutor
import numpy as np
from hil.config import load_config
from hil.testbed.radios import Radios

radio = ThreadPoolExecutor().submit(Radios(load_config(sys.argv[1])).open, 1).result()
radio.set_tx_gain(-10)
radio.transmit(radio.now() + 100_000, np.full((1, 1000), 0.5, np.complex64))
print("queued", flush=True)
sys.stdin.readline()
"""


@pytest.mark.slow
@pytest.mark.parametrize("way_out", ["exit", "SIGTERM"])
def test_a_radio_that_is_never_closed_is_muted_on_the_way_out(bench_file, simulation, way_out):
    command = [sys.executable, "-c", SCRIPT, bench_file(f"{DRIVERS}:NeverMutesByItself")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=ROOT) as process:
        assert process.stdout.readline() == b"queued\n"
        assert simulation.truth.air_power_w(leakage=False)[1] > 0
        if way_out == "SIGTERM":
            process.send_signal(signal.SIGTERM)
            process.wait(30)
    assert simulation.truth.air_power_w(leakage=False)[1] == 0

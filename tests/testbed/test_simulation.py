import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest

from hil.config import load_config
from hil.errors import BenchError, InputError, RadioError
from hil.radio.protocol import RadioFlag
from hil.radio.simulated import SimulatedRadio
from hil.testbed.simulator import Simulation

TONE = 0.25 * np.exp(2j * np.pi * 0.2 * np.arange(2000))[None]


def simulate(preset="lab", **sim):
    overrides = {f"sim.{key}": value for key, value in sim.items()}
    return Simulation(load_config(preset, overrides | {"driver.timeout_s": 30.0}))


def uplink(simulation):
    access_point, device = simulation.open_radio(0), simulation.open_radio(1)
    access_point.set_rx_gain(50)
    device.set_tx_gain(0)
    lead = device.info.lead_samples
    assert not device.transmit(device.now() + lead, TONE)
    return access_point.capture(access_point.now() + lead, 2100)


def wait_for_end(process):
    for _ in range(400):
        with suppress(psutil.TimeoutExpired):
            process.wait(0.05)
        with suppress(psutil.NoSuchProcess):
            if process.status() != psutil.STATUS_ZOMBIE:
                continue
        return True
    return False


def test_truth_meter_and_samples_agree():
    with simulate("ideal", meter_error_db=0.0) as simulation:
        truth, capture = simulation.truth, uplink(simulation)
        gains, sent_w = truth.channels()[:, 0], 10**-2.3 / 16
        residual = capture.samples[:, :2000] - gains[:, None] * TONE * 10 ** (57 / 20)
        assert np.mean(np.abs(residual) ** 2) == pytest.approx(
            4 * 1e-10 * 1e5, rel=0.05
        )  # four samples a symbol
        assert truth.radiated_w(1, 0, 2000) == pytest.approx([sent_w])
        assert truth.received_w(0, 0, 2000) / sent_w == pytest.approx(np.abs(gains) ** 2, rel=1e-5)
        assert truth.energy()[1] == pytest.approx([0, sent_w * 2e-3, 0, 0, 0])
        assert simulation.meter.radiated_dbm(1, 0) == pytest.approx(10 * np.log10(sent_w) + 30, abs=1e-3)
        assert [len(chains.rx) for chains in truth.chains()] == [4, 1, 1, 1, 1]


def test_samples_are_the_same_without_the_truth_and_differ_by_seed():
    with simulate("free-running") as first, simulate("free-running", truth=False) as second:
        first.truth.energy()
        assert second.truth is None
        listening = [
            c for c in psutil.Process(second.pid).net_connections() if c.status == psutil.CONN_LISTEN
        ]
        assert [connection.laddr.ip for connection in listening] == ["127.0.0.1"]
        assert np.array_equal(uplink(first).samples, uplink(second).samples)
        assert first.meter.incident_dbm(0, 2) == second.meter.incident_dbm(0, 2)
        with Simulation(load_config("free-running", {"run.seed": 1})) as other:
            assert other.open_radio(0).info.identity != first.open_radio(0).info.identity
            assert not np.allclose(other.truth.channels(), first.truth.channels())


def test_a_file_sets_the_size_and_its_snapshots_repeat(tmp_path):
    snapshots = np.arange(1, 13).reshape(2, 2, 3) * (1e-3 + 1e-4j)
    np.save(tmp_path / "h.npy", snapshots)
    with simulate(channels=tmp_path / "h.npy") as simulation:
        assert (simulation.antennas, simulation.devices) == (2, 3)
        for expected in snapshots[[0, 1, 0]]:
            assert simulation.truth.channels() == pytest.approx(expected)
            simulation.scene.next_channel()
    with pytest.raises(InputError, match=r"sim\.channels gives 3, sim\.devices gives 4"):
        simulate(channels=tmp_path / "h.npy", devices=4)


def test_distances_repeat_and_the_scene_acts():
    with simulate(devices=3, distances_m=[1.0, 10.0], rician_factor=1e9) as simulation:
        simulation.scene.block(3, 20)
        assert np.abs(simulation.truth.channels()[0]) ** 2 == pytest.approx([1e-3, 1e-6, 1e-5], rel=1e-3)
        radio, before = simulation.open_radio(0), simulation.truth.chains()[0].tx
        simulation.scene.retune(0)
        assert not np.allclose(simulation.truth.chains()[0].tx, before)
        simulation.scene.interfere(0, 10, 0, 0.01)
        simulation.scene.slip(0, "overflow")
        assert radio.capture(radio.now(), 100).flags == {RadioFlag.CLIPPED, RadioFlag.OVERFLOW}
        with pytest.raises(InputError, match="past the limit"):
            radio.capture(radio.now(), 10**12)
        assert radio.take_slips() == {RadioFlag.OVERFLOW}


@pytest.mark.parametrize(
    ("sim", "words"),
    [({"interface": "iiod", "antennas": 3}, "1, 2 or 4"), ({"address": "not an address"}, "loopback")],
)
def test_impossible_set_ups_are_named(sim, words):
    with pytest.raises(InputError, match=words):
        simulate(**sim)


@pytest.mark.usefixtures("unforked_simulators")
def test_a_busy_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(BenchError, match="another port"):
        Simulation(load_config("ideal"), port=taken.getsockname()[1])


@pytest.mark.slow
@pytest.mark.usefixtures("unforked_simulators")
def test_a_dead_simulator_times_out_and_revives_like_a_power_cycle():
    with simulate() as simulation:
        stale, hasty = simulation.open_radio(0), SimulatedRadio(simulation.address, 1, timeout_s=1.0)
        count, channels, chains = stale.now(), simulation.truth.channels(), simulation.truth.chains()
        assert not simulation.revive()
        os.kill(simulation.pid, signal.SIGKILL)
        with pytest.raises(RadioError, match="did not answer"):
            hasty.now()
        hasty.close()
        assert simulation.revive()
        with pytest.raises(RadioError, match="restarted"):
            stale.now()
        assert abs(simulation.open_radio(0).now() - count) > 1e5
        assert np.array_equal(simulation.truth.channels(), channels)
        assert not np.allclose(simulation.truth.chains()[0].tx, chains[0].tx)


def suspend(process):
    process.suspend()
    while process.status() != psutil.STATUS_STOPPED:
        time.sleep(0.001)


def test_a_suspended_simulator_is_ended_by_the_first_timeout_or_by_a_revival():
    with simulate("ideal") as simulation:
        radio = simulation.open_radio(1)
        radio._link.timeout_s = 0.05
        suspend(psutil.Process(simulation.pid))
        with pytest.raises(RadioError, match="did not answer"):
            radio.now()
        assert simulation.has_ended(20) and simulation.revive()
        suspend(second := psutil.Process(simulation.pid))
        simulation.revive()
        assert wait_for_end(second)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux signals a child when its parent ends")
def test_a_suspended_simulator_does_not_outlive_a_killed_parent():
    command = [sys.executable, "-m", "hil", "sim", "ideal", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as parent:
        try:
            parent.stdout.readline()
            suspend(child := psutil.Process(parent.pid).children()[0])
        finally:
            parent.kill()
    try:
        assert wait_for_end(child)
    finally:
        with suppress(psutil.NoSuchProcess):
            child.kill()


@pytest.mark.slow
def test_the_most_devices_open_under_the_usual_limit_on_files_and_a_hard_limit_is_explained():
    script = """
import resource
from hil.config import load_config
from hil.limits import MAX_DEVICES
from hil.testbed.simulator import Simulation

config = load_config("ideal", {"sim.devices": MAX_DEVICES, "driver.timeout_s": 30.0})
usual = lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 2200))
usual()
with Simulation(config) as simulation:
    usual()
    with Simulation(load_config(config, {"sim.address": simulation.address})) as client:
        print(len([client.open_radio(index) for index in range(1 + MAX_DEVICES)]))
resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
Simulation(config)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert result.stdout == "1025\n", result.stderr
    assert re.search(r"InputError: sim.devices: 1025 .* open files.*ulimit", result.stderr)


@pytest.mark.usefixtures("unforked_simulators")
def test_iiod_radios_are_listed_and_revive_on_their_ports():
    with simulate("virtual-pluto", antennas=2, devices=1) as simulation:
        entries = simulation.radio_entries
        assert [(entry.board, entry.amplifier_gain_db) for entry in entries] == [
            ("pluto-2r2t", 50),
            ("pluto", 0),
        ]
        with pytest.raises(InputError, match="by URI"):
            simulation.open_radio(0)
        os.kill(simulation.pid, signal.SIGKILL)
        assert simulation.has_ended(20) and simulation.revive()
        with simulate(address=simulation.address) as client:
            assert client.radio_entries == entries


@pytest.mark.usefixtures("unforked_simulators")
def test_the_child_ignores_ctrl_c_and_ends_on_close():
    with simulate() as simulation:
        child = psutil.Process(simulation.pid)
        child.send_signal(signal.SIGINT)
        assert uplink(simulation).samples.any()
    assert not child.is_running()


@pytest.mark.slow
@pytest.mark.parametrize(("ending", "exit_code"), [(signal.SIGKILL, -9), (signal.SIGTERM, 130)])
def test_hil_sim_outlives_its_clients_and_leaves_no_orphan(ending, exit_code):
    command = [sys.executable, "-m", "hil", "sim", "ideal", "--set", "sim.devices=2", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as parent:
        try:
            address = json.loads(parent.stdout.readline())["address"]
            (child,) = psutil.Process(parent.pid).children()
            for _ in range(2):
                with simulate(address=address) as client:
                    assert (client.devices, client.pid) == (2, None)
                    assert not client.truth.air_power_w().any()
                    radio = client.open_radio(1)
                    radio.set_tx_gain(0)
                    radio.transmit(radio.now(), TONE)
                    assert client.truth.air_power_w()[1] > 0
            parent.send_signal(ending)
            assert parent.wait(20) == exit_code
            assert wait_for_end(child)
        finally:
            parent.kill()


def test_bursts_and_captures_in_one_request_are_what_they_are_alone():
    heard = []
    for at_once in (False, True):
        with simulate() as simulation:
            access_point, device = simulation.open_radio(0), simulation.open_radio(1)
            access_point.set_rx_gain(50)
            device.set_tx_gain(0)
            first = device.now() + device.info.lead_samples
            bursts = [(first - 1, TONE), (first, TONE), (first + 5000, 2 * TONE[:, :700])]
            first = access_point.now() + device.info.lead_samples
            windows = [(first, 2100), (first + 5000, 600)]
            flags = device.post_bursts(bursts)() if at_once else [device.transmit(*each) for each in bursts]
            pending = access_point.post_captures(windows) if at_once else None
            access_point.take_slips()  # a request between a post and its reply takes nothing from either
            heard.append(pending() if pending else [access_point.capture(*each) for each in windows])
            assert flags == [{"late"}, set(), set()]
    for alone, together in zip(*heard, strict=True):
        assert np.mean(np.abs(alone.samples) ** 2) > 1e-3
        np.testing.assert_array_equal(alone.samples, together.samples)


@pytest.mark.parametrize("windows", [[], [[0, 0]], [[0, 1.5]], [[0]], "0", [[0, 1]] * 65, [[0, 2**24]] * 3])
def test_bad_windows_are_refused(windows):
    with simulate("ideal", devices=1) as simulation, pytest.raises(InputError, match=r"windows|limit"):
        simulation.open_radio(1)._request("capture_many", windows=windows)


def test_the_truth_gives_the_energy_of_any_spans():
    with simulate("ideal", devices=1) as simulation:
        access_point, device = simulation.open_radio(0), simulation.open_radio(1)
        device.set_tx_gain(-7)
        first = device.now()
        for burst in range(3):
            device.transmit(first + burst * 100_000, (burst + 1) * TONE)
        access_point.capture(first + 300_000, 1)
        spans = [(first + 1000, first + 50_000), (first + 150_000, first + 300_000)]
        channels, _, (received_j, radiated_j) = simulation.truth.post_channels_and_energy(0.0, spans)()
    assert radiated_j == pytest.approx([0, (0.5 + 9) * 0.25**2 * 1e-3 * 2e-3], rel=1e-5)
    assert received_j == pytest.approx([np.sum(np.abs(channels) ** 2) * radiated_j[1], 0], rel=1e-5)


def test_a_retune_turns_the_bursts_that_are_queued_already():
    heard = []
    for retunes_first in (True, False):
        with simulate(converter_bits="none", tx_leakage_dbc="none") as simulation:
            access_point, device = simulation.open_radio(0), simulation.open_radio(1)
            device.set_tx_gain(0)
            if retunes_first:
                simulation.scene.retune(1)
            device.transmit(device.now() + device.info.lead_samples, TONE)
            if not retunes_first:
                simulation.scene.retune(1)
            heard.append(access_point.capture(access_point.now() + device.info.lead_samples, 2000).samples)
    np.testing.assert_allclose(*heard, atol=1e-7)


def test_ports_past_the_last_are_refused():
    with pytest.raises(InputError, match="lower port"):
        Simulation(load_config("ideal"), port=65535).close()


def test_the_channel_never_goes_back_and_a_closed_simulator_stays_closed():
    with simulate(devices=1, fading="per-round") as simulation:
        drawn = []
        for round_index in (2, 1, 2):
            simulation.move_channel_to(round_index)
            drawn.append(simulation.truth.channels())
    np.testing.assert_array_equal(drawn[0], drawn[2])
    with simulation:
        assert not simulation.revive()

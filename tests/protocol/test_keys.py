import shutil
import time

import pytest
import zmq

import hil
from hil.config import load_config
from hil.config.schema import Control
from hil.limits import MAX_DATA_SYMBOLS
from hil.protocol.codec import Envelope, encode
from hil.protocol.hub import Hub
from hil.protocol.keys import check_address, generate_keys, secure_device
from hil.testbed.simulator import Simulation
from tests.support.bench import free_address, is_near_optimal
from tests.support.remote import DeviceProcesses, write_bench_file


@pytest.fixture
def keys(tmp_path):
    generate_keys(tmp_path / "keys")
    return tmp_path / "keys"


def admitted_names(keys, peers):
    """Let each peer say hello to a keyed hub, until the one named "right" is in."""
    control = Control(address=free_address(), keys=str(keys))
    with Hub(control, peers) as hub, zmq.Context() as context:
        sockets = [context.socket(zmq.DEALER) for _ in peers]
        for socket, (name, folder) in zip(sockets, peers.items(), strict=True):
            socket.linger = 0
            if folder:
                secure_device(socket, folder)
            socket.connect(control.address)
            socket.send_multipart(encode(Envelope(device=name)))
        deadline_s = time.monotonic() + 20
        while not hub.link("right").reachable() and time.monotonic() < deadline_s:
            time.sleep(0.01)
        time.sleep(0.4)
        for socket in sockets:
            socket.close()
        return [name for name in peers if hub.link(name).reachable()]


def test_a_peer_with_no_key_or_a_wrong_key_is_refused(keys, tmp_path):
    generate_keys(tmp_path / "other")
    generate_keys(tmp_path / "stranger")
    shutil.copy(keys / "controller.key", tmp_path / "stranger")  # knows the controller's public key
    peers = {"keyless": None, "other": tmp_path / "other", "stranger": tmp_path / "stranger", "right": keys}
    assert admitted_names(keys, peers) == ["right"]


@pytest.mark.parametrize(
    ("mistake", "said"),
    [
        ("device.key_secret", "refused a device's key"),
        ("controller.key", "another controller's key"),
        ("no keys at the device", "only one of the two has keys"),
        ("no keys at the controller", "only one of the two has keys"),
    ],
)
def test_the_controller_says_once_which_key_it_refused(keys, tmp_path, caplog, mistake, said):
    generate_keys(tmp_path / "other")
    own = shutil.copytree(keys, tmp_path / "own")
    if (wrong := tmp_path / "other" / mistake).exists():
        shutil.copy(wrong, own)
    control = Control(address=free_address(), keys=None if mistake.endswith("controller") else str(keys))
    with Hub(control, ["a"]) as hub, zmq.Context() as context:
        deadline_s, attempts = time.monotonic() + 20, 0
        while attempts < 3 and time.monotonic() < deadline_s:
            with context.socket(zmq.DEALER) as socket:
                if not mistake.endswith("device"):
                    secure_device(socket, own)
                socket.connect(control.address)
                time.sleep(0.02)
            attempts += bool(hub.link("a").key_refusals)
    assert caplog.messages == hub.link("a").key_refusals
    assert [said in message for message in caplog.messages] == [True]


@pytest.mark.parametrize("address", ["tcp://0.0.0.0:5570", "tcp://*:5570", "tcp://bench.invalid:5570"])
def test_any_address_but_loopback_needs_keys(address):
    with pytest.raises(hil.InputError, match="hil keys"):
        check_address(Control(address=address))


@pytest.mark.parametrize("address", ["127.0.0.1:5570", "tcp://127.0.0.1", "tcp://127.0.0.1:99999", "ipc://x"])
def test_a_malformed_address_is_named(address):
    with pytest.raises(hil.InputError, match="tcp://HOST:PORT"):
        check_address(Control(address=address))


def test_the_keys_command_keeps_secrets_private_and_never_overwrites(hil_command, tmp_path):
    assert hil_command("keys", tmp_path / "keys").returncode == 0
    secret = tmp_path / "keys" / "controller.key_secret"
    before = secret.read_bytes()
    assert secret.stat().st_mode & 0o077 == 0
    assert hil_command("keys", tmp_path / "keys").returncode == 2
    assert secret.read_bytes() == before


def test_a_device_that_never_joins_is_named():
    overrides = {"devices": [{"name": "lost", "remote": True}], "control.join_timeout_s": 0.1}
    with (
        hil.Testbed("ideal", overrides | {"control.address": free_address()}) as bench,
        pytest.raises(hil.BenchError, match=r"lost is not ready.*hil device"),
    ):
        bench.run_round()


@pytest.mark.slow
def test_a_keyed_device_outlasts_a_keyless_controller_and_takes_the_longest_frame(keys, tmp_path):
    with Simulation(load_config("ideal", {"sim.devices": 1, "sim.antennas": 1})) as simulation:
        path = write_bench_file(
            tmp_path / "bench.toml", "ideal", simulation.address, ["a"], control={"keys": str(keys)}
        )
        with DeviceProcesses(path) as devices:
            devices.start("a")
            with zmq.Context() as context, context.socket(zmq.ROUTER) as keyless:
                keyless.linger = 0
                with keyless.get_monitor_socket(zmq.EVENT_ACCEPTED) as visits:
                    keyless.bind(load_config(path).control.address)
                    assert visits.poll(60_000)
                    time.sleep(0.3)
                    keyless.disable_monitor()
            with hil.Testbed(
                path, {"frame.data_symbols": MAX_DATA_SYMBOLS, "control.timeout_s": 30}
            ) as bench:
                assert is_near_optimal(bench.run_round())

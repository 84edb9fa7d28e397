import json

import numpy as np
import pytest
import zmq

from benchmarks.fuzz_servers import converse, fuzz_iiod, fuzz_zmq
from hil.config import load_config
from hil.testbed.simulator import Simulation
from sim_backend import wire


def header(**fields):
    return json.dumps({"version": 1} | fields).encode()


def test_samples_survive_the_wire():
    samples = np.arange(12).reshape(4, 3).T * (1 + 2j)
    frames = wire.encode(wire.Message({"op": "x"}, samples))
    assert np.array_equal(wire.decode([bytes(frame) for frame in frames]).samples, samples)


@pytest.mark.parametrize("kind", [zmq.REQ, zmq.DEALER])
def test_bad_messages_get_their_error_and_the_server_goes_on(kind):
    cases = [
        ([b"\x80\x04pickle"], "not JSON"),
        ([b"[]"], "not a JSON object"),
        ([header(version=2, op="describe")], "version 2"),
        ([header(op="describe", padding="x" * 70_000)], "past the limit"),
        ([header(op="channels")], "op must be"),  # the truth is not served here
        ([header(op="open", radio=5)], "from 0 to 4"),
        ([header(op="transmit", dtype="object", shape=[1, 1]), bytes(8)], "dtype"),
        ([header(op="transmit", dtype="complex64", shape=[10**9, 10**9]), bytes(8)], "shape"),
        ([header(op="describe"), b"a", b"b"], "3 frames"),
    ]
    with Simulation(load_config("ideal")) as simulation, zmq.Context.instance().socket(kind) as client:
        client.rcvtimeo, client.linger = 10_000, 0
        client.connect(simulation.address)
        for frames, words in cases:
            client.send_multipart(frames)
            assert words in client.recv_json()["error"]
        client.send(header(op="describe"))
        assert client.recv_json()["devices"] == 4


def test_bad_iiod_commands_get_their_errno_and_the_server_goes_on():
    cases = {
        b"ZPRINT": -22,
        b"A" * 3_000_000: -22,
        b"READ nothing name": -19,
        b"READ iio:device0 nothing": -2,
        b"OPEN iio:device2 999999999999 00000003": -12,
        b"OPEN iio:device2 64 000000ff": -22,
        b"READBUF iio:device2 256": -9,
        b"OPEN iio:device1 64 00000003": 0,
        b"OPEN iio:device1 32 00000003": -16,
        b"WRITEBUF iio:device1 99999999999": -22,
        b"WRITE iio:device0 ensm_mode 99999999999": -27,
    }
    with Simulation(load_config("virtual-pluto")) as simulation:
        replies = converse(simulation.uris[1], b"\r\n".join(cases), patience_s=30)
        assert [int(reply) for reply in replies.split()] == list(cases.values())
        assert converse(simulation.uris[1], b"READ ad9361-phy ensm_mode") == b"3\nfdd\n"


def test_fuzzed_zmq_messages_are_served_or_refused():
    outcomes = fuzz_zmq(1500, seed=0)
    assert min(outcomes["served"], outcomes["request"]) > 200
    assert not outcomes["internal"]


def test_fuzzed_iiod_commands_are_served_or_refused():
    outcomes = fuzz_iiod(600, seed=0)
    assert outcomes["connections answered"] == 60
    assert outcomes["refusals"] > 100

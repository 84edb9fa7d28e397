"""Feeds mangled messages to a simulator of its own, over ZMQ and over iiod.

python benchmarks/fuzz_servers.py [--cases N] [--seed S]
"""

import argparse
import json
import os
import random
import socket
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import zmq

from hil.config import load_config
from hil.testbed.simulator import Simulation

ODD_VALUES = [None, True, -1, 0, 1, 2, 0.5, -1e308, 1e308, 2**53, 2**64, 10**400, float("nan"), float("inf")]
ODD_VALUES += [
    "",
    "overflow",
    "complex128",
    "\ud800",
    "x" * 70_000,
    [],
    [[]],
    [0, 0],
    [[-(2**53), 2**53]],
    [[5, -5], [0, 0]],
    [True, 8],
    [2**62, 4],
    {},
]
ZMQ_REQUESTS = {
    "open": {},
    "now": {},
    "take_slips": {},
    "mute": {},
    "describe": {},
    "next_channel": {"steps": 2},
    "retune": {},
    "transmit": {"start": 0, "dtype": "complex64", "shape": [1, 8]},
    "capture": {"start": 0, "length": 300},
    "transmit_many": {"windows": [[0, 5], [9, 3]], "dtype": "complex64", "shape": [1, 8]},
    "capture_many": {"windows": [[0, 300], [500, 20]]},
    "set_tx_gain": {"gain_db": -3},
    "set_rx_gain": {"gain_db": 30},
    "radiated_dbm": {"port": 0},
    "incident_dbm": {"port": 0},
    "slip": {"kind": "underflow"},
    "interfere": {"power_dbm": -50, "delay_s": 0, "duration_s": 0.001},
    "block": {"loss_db": 3},
}
TRUTH_REQUESTS = {
    "channels": {"offset_hz": 1e5},
    "energy": {"spans": [[0, 300]]},
    "air_power_w": {},
    "chains": {},
    "radiated_w": {"start": 0, "length": 300},
    "received_w": {"start": 0, "length": 300},
}

ODD_WORDS = [
    b"",
    b"-1",
    b"0",
    b"1",
    b"3",
    b"nan",
    b"1e999",
    b"0x",
    b"9" * 30,
    b"ffffffff",
    b"\xff\0",
    b"A" * 2000,
]
ODD_WORDS += [
    b"iio:device0",
    b"iio:device1",
    b"iio:device2",
    b"CYCLIC",
    b"DEBUG",
    b"manual",
    b"tx_quad",
    b"3000000",
]
IIOD_WRITES = {
    b"iio:device0 OUTPUT altvoltage1 frequency": b"2400000000",
    b"iio:device0 OUTPUT altvoltage0 powerdown": b"1",
    b"iio:device0 OUTPUT voltage0 hardwaregain": b"-20",
    b"iio:device0 INPUT voltage0 hardwaregain": b"20",
    b"iio:device0 INPUT voltage0 gain_control_mode": b"manual",
    b"iio:device0 INPUT voltage0 sampling_frequency": b"2500000",
    b"iio:device0 INPUT out voltage_filter_fir_en": b"1",
    b"iio:device0 filter_fir_config": b"RX 3 GAIN 0 DEC 4\n" + b"1,1\n" * 16,
    b"iio:device0 calib_mode": b"auto",
    b"iio:device0 xo_correction": b"40000100",
    b"iio:device0 DEBUG loopback": b"1",
    b"iio:device1 OUTPUT altvoltage0 scale": b"0.5",
    b"iio:device2 DEBUG direct_reg_access": b"0x80000088 0x4",
}
IIOD_COMMANDS = [
    b"PRINT\r\n",
    b"VERSION\r\n",
    b"TIMEOUT 2500\r\n",
    b"GETTRIG iio:device2\r\n",
    b"SET iio:device2 BUFFERS_COUNT 2\r\n",
    b"CLOSE iio:device1\r\n",
    b"OPEN iio:device2 64 00000003\r\nREADBUF iio:device2 256\r\n",
    b"OPEN iio:device1 4 00000003\r\nWRITEBUF iio:device1 16\r\n0123456789abcdef",
    b"OPEN iio:device1 4 00000003 CYCLIC\r\nWRITEBUF iio:device1 16\r\n0123456789abcdef",
    *(b"READ %b\r\n" % place for place in IIOD_WRITES),
]


@contextmanager
def watched_simulation(preset: str, overrides: dict) -> Iterator[Simulation]:
    """Fails if the simulator dies, or prints anything: it prints every error that it did not expect."""
    with tempfile.TemporaryFile() as log:
        ours = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            simulation = Simulation(load_config(preset, {"driver.timeout_s": 30.0} | overrides))
        finally:
            os.dup2(ours, 2)
            os.close(ours)
        with simulation:
            try:
                yield simulation
                simulation.truth.energy()
            finally:
                log.seek(0)
                if complaints := log.read().decode():
                    raise AssertionError(complaints)


def mangle(rng: random.Random, data: bytes) -> bytes:
    place = rng.randrange(len(data) + 1)
    return data[:place] + rng.randbytes(rng.randrange(4)) + data[place + rng.choice((0, 1, 5, len(data))) :]


def zmq_case(rng: random.Random, header: dict) -> list[bytes]:
    frames = [np.full(8, 0.1, np.complex64).tobytes() if rng.random() < 0.5 else rng.randbytes(64)]
    frames *= rng.choice((0, 1, 1, 1, 1, 2)) if header["op"] == "transmit" else rng.random() < 0.05
    for key in rng.sample(sorted(header), rng.choice((0, 1, 1, 2))):
        header[key] = rng.choice(ODD_VALUES)
    text = json.dumps(header).encode()
    return [rng.choice([mangle(rng, text), b"[" * 60_000]) if rng.random() < 0.15 else text, *frames]


def fuzz_zmq(cases: int, seed: int) -> Counter:
    rng, outcomes = random.Random(seed), Counter()
    with watched_simulation("free-running", {}) as simulation, zmq.Context() as context:
        context.linger, context.rcvtimeo = 0, 30_000
        with context.socket(zmq.REQ) as bench, context.socket(zmq.REQ) as truth:
            bench.connect(simulation.address)
            truth.connect(simulation.truth_address)
            bench.send_json({"version": 1, "op": "open", "radio": 1})
            common = {"version": 1, "radio": 1, "session": bench.recv_json()["session"]}
            for _ in range(cases):
                endpoint, requests = (bench, ZMQ_REQUESTS) if rng.random() < 0.8 else (truth, TRUTH_REQUESTS)
                op = rng.choice(list(requests))
                header = common | {"op": op} | requests[op]
                if "start" in header:
                    bench.send_json(common | {"op": "now"})
                    header["start"] = bench.recv_json()["count"] + rng.randrange(-100_000, 200_000)
                endpoint.send_multipart(zmq_case(rng, header))
                outcomes[json.loads(endpoint.recv_multipart()[0]).get("kind", "served")] += 1
    return outcomes


def iiod_case(rng: random.Random) -> bytes:
    if rng.random() < 0.4:
        place, value = rng.choice(list(IIOD_WRITES.items()))
        value = rng.choice([value, value, mangle(rng, value), rng.choice(ODD_WORDS)])
        return b"WRITE %b %d\r\n%b\0" % (place, len(value) + 1, value)
    words = rng.choice(IIOD_COMMANDS).split(b" ")
    if rng.random() < 0.4:
        words[rng.randrange(len(words))] = rng.choice(ODD_WORDS)
    return mangle(rng, b" ".join(words)) if rng.random() < 0.2 else b" ".join(words)


def converse(uri: str, script: bytes, patience_s: float = 0.3) -> bytes:
    """Send everything, then read until the server hangs up or falls silent."""
    replies = b""
    address = "127.0.0.1", int(uri.rpartition(":")[2])
    with socket.create_connection(address, timeout=30) as connection, suppress(ConnectionError, TimeoutError):
        connection.sendall(script + b"\r\nEXIT\r\n")
        while data := connection.recv(1 << 16):
            replies += data
            connection.settimeout(patience_s)
    return replies


def fuzz_iiod(cases: int, seed: int) -> Counter:
    rng, outcomes = random.Random(seed), Counter()
    with watched_simulation("virtual-pluto", {"sim.devices": 1}) as simulation:
        for _ in range(cases // 10):
            uri = rng.choice(simulation.uris)
            replies = converse(uri, b"VERSION\r\n" + b"".join(iiod_case(rng) for _ in range(10)))
            outcomes["connections answered" if replies.startswith(b"0.25.") else "unanswered"] += 1
            outcomes["refusals"] += replies.count(b"\n-")
    return outcomes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=50_000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    print("ZMQ ", dict(fuzz_zmq(options.cases, options.seed)))
    print("iiod", dict(fuzz_iiod(options.cases, options.seed)))

"""Records a controller's messages to a remote device and to the simulator, and then the device's answers."""

import json
import threading
from contextlib import contextmanager

import numpy as np
import zmq

import hil
from hil.config import parse_overrides
from tests.released.record.files import save_transcript
from tests.released.support.processes import free_address, hil_process, set_flags, simulator
from tests.released.support.transcript import DEVICE, SESSION, Player, device_flags

_SETTINGS = {
    "run.seed": 4,
    "sim.latency_s": 0.005,  # so short that within a few rounds one frame carries both data and pilots
    "sim.antennas": 2,
    "sim.distances_m": "[5]",
    "frame.data_symbols": 256,
    "frame.encoding": "real",
    "devices": f'[{{name="{DEVICE}",remote=true}}]',
}
_ARGUMENTS = ["free-running", *set_flags(_SETTINGS)]
_ROUNDS = 7
_ONLY_READING = ("describe", "now", "radiated_dbm", "incident_dbm")
_LONGEST_CAPTURE, _KEPT_SAMPLES = 2000, 512
_SAMPLE_STEP = 2.0**-8


def record():
    messages = _overhear()
    messages += _mistreated([message for message in messages if message[0]["to"] == "device"])
    steps, samples, bursts_at = [], {}, []
    with Player(_ARGUMENTS) as player:
        hello = player.start_device()
        for number, (step, sent) in enumerate(messages):
            reply, received = player.play(step, sent)
            bursts_at += [order["at"] for order in _orders(step) if order["kind"].startswith("send_")]
            steps.append(step | {"reply": reply} if step["to"] == "device" else step)
            if sent is not None:
                samples[f"sent {number}"] = sent
            if received is not None and any(_holds(step["send"], at) for at in bursts_at):
                samples[f"reply {number}"] = received
    save_transcript("control", _ARGUMENTS, steps, samples, hello=hello)


def _orders(step):
    return step["send"].get("batch", {}).get("orders", [])


def _holds(capture, sample_index):
    return capture["start"] <= sample_index < capture["start"] + capture["length"]


def _mistreated(messages):
    """The last message repeated, an overtaken one, and a malformed one."""
    data = next(message for message in messages if _orders(message[0])[0]["kind"] == "send_data")
    malformed = messages[-1][0]["send"] | {"batch": {"orders": [{"kind": "no_such_kind"}]}}
    return [messages[-1], data, ({"to": "device", "send": malformed}, None)]


def _overhear():
    """All that the controller sends in its start-up and its rounds, as (step, samples)."""
    heard, control_address = [], free_address()
    with (
        simulator(*_ARGUMENTS) as sim,
        _relays(sim["address"], control_address, heard) as (sim_relay, control_relay),
        hil_process("device", *_ARGUMENTS, *device_flags(sim["address"], control_relay)),
    ):
        overrides = parse_overrides(_ARGUMENTS[2::2])
        overrides |= {"sim.address": sim_relay, "control.address": control_address, "control.timeout_s": 60}
        with hil.Testbed(_ARGUMENTS[0], overrides) as bench:
            assert bench.run(_ROUNDS).valid_rounds == _ROUNDS
    messages = []
    for to, (header, *frame) in heard:
        send = json.loads(header)
        if to == "bench" and "session" in send:
            send["session"] = SESSION
        samples = np.frombuffer(frame[0], "<c8").reshape(send.get("shape", -1)) if frame else None
        if send.get("op") not in _ONLY_READING:
            messages += [({"to": to, "send": each}, own) for each, own in _by_window(send, samples)]
    return [_smaller(*message) for message in messages]


def _by_window(send, samples):
    """A `transmit_many` or `capture_many` as one request for each of its windows."""
    if "windows" not in send:
        yield send, samples
        return
    single = {key: send[key] for key in send if key != "windows"} | {"op": send["op"].removesuffix("_many")}
    for start, length in send["windows"]:
        if samples is None:
            yield single | {"start": start, "length": length}, None
        else:
            burst, samples = samples[:, :length], samples[:, length:]
            yield single | {"start": start, "shape": burst.shape}, burst


def _smaller(step, samples):
    """Rounds the access point's bursts, so that they compress, and keeps only the end of a long capture."""
    send = step["send"]
    if send.get("op") == "transmit":
        samples = np.round(samples / _SAMPLE_STEP) * _SAMPLE_STEP
    elif send.get("op") == "capture" and send["length"] > _LONGEST_CAPTURE:
        send = send | {"start": send["start"] + send["length"] - _KEPT_SAMPLES, "length": _KEPT_SAMPLES}
    return step | {"send": send}, samples


@contextmanager
def _relays(sim_address, control_address, heard):
    """Gives an address to use in place of each of the two, and notes in `heard` what the controller sends."""
    stop, context = threading.Event(), zmq.Context()
    controller, device = context.socket(zmq.ROUTER), context.socket(zmq.ROUTER)
    to_sim, to_controller = context.socket(zmq.DEALER), context.socket(zmq.DEALER)
    addresses = [f"tcp://127.0.0.1:{s.bind_to_random_port('tcp://127.0.0.1')}" for s in (controller, device)]
    to_sim.connect(sim_address)
    to_controller.connect(control_address)

    def relay():
        peer = None
        while not stop.is_set():
            for socket in zmq.select([to_controller, controller, to_sim, device], [], [], 0.05)[0]:
                frames = socket.recv_multipart()
                if socket is controller:
                    heard.append(("bench", frames[2:]))
                    to_sim.send_multipart(frames)
                elif socket is to_sim:  # `describe` would lead the controller past the relay
                    frames[2] = frames[2].replace(sim_address.encode(), addresses[0].encode())
                    controller.send_multipart(frames)
                elif socket is to_controller:
                    heard.append(("device", frames))
                    device.send_multipart([peer, *frames])
                else:
                    peer = frames[0]
                    to_controller.send_multipart(frames[1:])

    thread = threading.Thread(target=relay)
    thread.start()
    try:
        yield addresses
    finally:
        stop.set()
        thread.join()
        context.destroy(linger=0)

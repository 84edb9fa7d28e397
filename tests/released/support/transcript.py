"""Plays recorded messages over real sockets, using nothing of the project's own codecs.

A step has `to` ("bench", "truth" or "device"), the header to `send`, and the recorded `reply`. Samples are in
an .npz file beside the steps, under "sent N" and "reply N" for step N.
"""

import json
from contextlib import ExitStack

import numpy as np
import zmq

from tests.released.support.frozen import frozen
from tests.released.support.processes import hil_process, set_flags, simulator

SESSION = "<session>"  # the simulator's, which is new at every start
DEVICE = "far"
_PATIENCE_MS = 120_000


def load(name, release):
    """The simulator's arguments, the steps, and their samples."""
    transcript = frozen(f"{name}.json", release)
    with np.load(release / f"{name}.npz") as samples:
        return transcript["sim"], transcript["steps"], dict(samples)


def relative_error(released, today):
    """Of the samples' amplitude, over a whole frame."""
    assert (today.shape, today.dtype) == (released.shape, released.dtype)
    return np.linalg.norm(today - released) / (np.linalg.norm(released) or 1.0)


def device_flags(sim_address, control_address):
    settings = {"sim.address": sim_address, "control.address": control_address, "control.timeout_s": 120}
    return ["--name", DEVICE, *set_flags(settings)]


class Player(ExitStack):
    """A client of a new `hil sim` and, after `start_device`, the controller of a `hil device`."""

    def __init__(self, arguments, socket_type=zmq.REQ):
        super().__init__()
        self._arguments, self._socket_type = arguments, socket_type
        self._session = SESSION

    def __enter__(self):
        with ExitStack() as stack:
            self._sim = stack.enter_context(simulator(*self._arguments))
            self._context = zmq.Context()
            stack.callback(self._context.destroy, linger=0)
            self._context.rcvtimeo = _PATIENCE_MS
            self._sockets = {name: self._context.socket(self._socket_type) for name in ("bench", "truth")}
            self._sockets["bench"].connect(self._sim["address"])
            self._sockets["truth"].connect(self._sim["truth_address"])
            self.push(stack.pop_all())
        return self

    def start_device(self):
        """Returns its hello."""
        router = self._sockets["device"] = self._context.socket(zmq.ROUTER)
        router.bind("tcp://127.0.0.1:*")
        flags = device_flags(self._sim["address"], router.last_endpoint.decode())
        self._device = self.enter_context(hil_process("device", *self._arguments, *flags))
        self._peer, self._hello = self._from_device()
        return self._hello

    def play(self, step, samples=None):
        """Returns the reply's header, and its samples or None."""
        header = json.dumps(step["send"]).replace(SESSION, self._session).encode()
        frames = [header] if samples is None else [header, samples.tobytes()]
        return (self._order(frames), None) if step["to"] == "device" else self._request(step["to"], frames)

    def _request(self, endpoint, frames):
        self._sockets[endpoint].send_multipart(frames)
        header, *rest = self._sockets[endpoint].recv_multipart()
        reply = json.loads(header)
        self._session = reply.get("session", self._session)
        changing = {"session": self._session} | {key: self._sim[key] for key in ("address", "truth_address")}
        reply |= {key: f"<{key}>" for key, value in changing.items() if reply.get(key) == value}
        if not rest:
            return reply, None
        [frame] = rest
        return reply, np.frombuffer(frame, np.dtype(reply["dtype"]).newbyteorder("<")).reshape(reply["shape"])

    def _order(self, frames):
        self._sockets["device"].send_multipart([self._peer, *frames])
        for _ in range(100):  # an idle device says hello at least every 2 s
            if (answer := self._from_device()[1]) != self._hello:
                return answer
        raise AssertionError(f"The device did not answer {frames[0]}.")

    def _from_device(self):
        for _ in range(_PATIENCE_MS // 100):
            if self._sockets["device"].poll(100):
                peer, header = self._sockets["device"].recv_multipart()
                return peer, json.loads(header)
            assert self._device.poll() is None, "The device has ended."
        raise AssertionError("The device is silent.")

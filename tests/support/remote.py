"""Devices as real `hil device` processes, and a relay that mistreats their orders."""

import contextlib
import json
import os
import subprocess
import sys
import threading

import tomli_w
import zmq

from tests.support.bench import free_address


def yield_the_cores(patch):
    """Processes started under `patch` give way to the other worker's, whose radios may run in real time."""

    class NiceProcess(subprocess.Popen):  # a class, since libraries that load meanwhile take it for one
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            os.setpriority(os.PRIO_PROCESS, self.pid, 10)

    patch.setattr(subprocess, "Popen", NiceProcess)


class DeviceProcesses(contextlib.ExitStack):
    def __init__(self, bench_file):
        super().__init__()
        self.bench_file = bench_file
        self.running = {}

    def start(self, name, *assignments, values=None, cwd=None):
        command = [sys.executable, "-m", "hil", "device", str(self.bench_file), "--name", name]
        for assignment in assignments:
            command += ["--set", assignment]
        command += [] if values is None else ["--values", str(values)]
        process = self.running[name] = subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=cwd)
        self.callback(process.wait)
        self.callback(process.kill)
        return process


def write_bench_file(path, preset, simulator_address, names, **tables):
    document = {"preset": preset, "devices": [{"name": name, "remote": True} for name in names]} | tables
    document["sim"] = tables.get("sim", {}) | {"address": simulator_address}
    document["control"] = {"address": free_address(), "join_timeout_s": 90.0} | tables.get("control", {})
    path.write_text(tomli_w.dumps(document))
    return path


class Relay:
    """Stands between one device and the controller.

    `treat(frames)` gets the next data order and returns the messages to deliver in its place. Those that it
    puts in `held` go out just before the order after it.
    """

    def __init__(self, controller_address):
        self.address = free_address()
        self.treat = None
        self.held = []
        self.data_orders = []
        self.reports = []
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(controller_address,))
        self._thread.start()

    def close(self):
        self._stop.set()
        self._thread.join()

    def _run(self, controller_address):
        with zmq.Context() as context, context.socket(zmq.ROUTER) as near, context.socket(zmq.DEALER) as far:
            near.linger = far.linger = 0
            near.bind(self.address)
            far.connect(controller_address)
            peer = None
            while not self._stop.is_set():
                ready = zmq.select([near, far], [], [], 0.05)[0]
                if near in ready:
                    peer, *frames = near.recv_multipart()
                    self.reports += json.loads(frames[0]).get("reports", [])
                    with contextlib.suppress(zmq.Again):
                        far.send_multipart(frames, zmq.DONTWAIT)
                if far in ready:
                    for frames in self._pass_on(far.recv_multipart()):
                        near.send_multipart([peer, *frames])

    def _pass_on(self, frames):
        released, self.held = self.held, []
        if len(frames) == 1:
            return [*released, frames]
        self.data_orders.append(frames)
        treat, self.treat = self.treat, None
        return treat(frames) if treat else [frames]

"""A long recorded run on `lab`, with rounds in flight and a random fault after about one round in fifty.

Usage: python benchmarks/soak.py [ROUNDS]

One device runs as its own process, behind a relay that loses, delays and repeats its messages. Exits with 1
if a check fails.
"""

import faulthandler
import json
import logging
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import psutil

import hil

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support.bench import free_address, on_order, pass_time, simulation_of
from tests.support.remote import DeviceProcesses, Relay, write_bench_file

NAMES = ["a", "b", "c", "remote"]
DAMAGED_RATIO = 1.25  # measured over predicted; 4,096 symbols scatter it by about 0.025
HANG_S = 120


class Faults:
    def __init__(self, bench: hil.Testbed, devices: DeviceProcesses, relay: Relay) -> None:
        self._generator = np.random.default_rng(7)
        self._bench, self._devices, self._relay = bench, devices, relay
        self._simulation = simulation_of(bench)
        self._is_armed = False
        self.injected: Counter[str] = Counter()
        self._odds: dict[Callable[[], None], float] = {
            self.slip: 30,
            self.interference: 30,
            self.jammed_device: 8,
            self.late_orders: 8,
            self.lost_message: 5,
            self.late_message: 5,
            self.repeated_messages: 5,
            self.device_hangs: 4,
            self.device_dies: 3,
            self.simulator_dies: 2,
        }

    def maybe_arm(self) -> None:
        if self._is_armed or self._generator.random() >= 0.02:
            return
        odds = np.array(list(self._odds.values()))
        fault = list(self._odds)[self._generator.choice(odds.size, p=odds / odds.sum())]

        def strike(_order: object) -> None:
            self._is_armed = False
            self.injected[fault.__name__] += 1
            fault()

        self._is_armed = True
        on_order(
            self._bench, self._generator.choice(["send_pilot", "listen", "measure", "send_data"]), strike
        )

    def slip(self) -> None:
        self._simulation.scene.slip(
            int(self._generator.integers(5)), str(self._generator.choice(["overflow", "underflow"]))
        )

    def interference(self) -> None:
        uniform = self._generator.uniform
        self._simulation.scene.interfere(0, uniform(-90, -50), uniform(0, 0.118), 10 ** uniform(-3.5, -0.5))

    def jammed_device(self) -> None:
        uniform = self._generator.uniform
        self._simulation.scene.interfere(
            int(self._generator.integers(1, 5)), uniform(-70, -15), 0, uniform(0.1, 1)
        )

    def late_orders(self) -> None:
        pass_time(self._bench, 0.03)

    def lost_message(self) -> None:
        self._relay.treat = lambda _: []

    def late_message(self) -> None:
        self._relay.treat = lambda frames: self._relay.held.append(frames) or []

    def repeated_messages(self) -> None:
        old = self._relay.data_orders[-1]
        self._relay.treat = lambda frames: [old, frames, frames]

    def device_hangs(self) -> None:
        process = self._devices.running["remote"]
        process.send_signal(signal.SIGSTOP)
        threading.Timer(2, process.send_signal, [signal.SIGCONT]).start()

    def device_dies(self) -> None:
        self._devices.running["remote"].kill()
        self._devices.start("remote", f"control.address={self._relay.address}")

    def simulator_dies(self) -> None:
        os.kill(self._simulation.pid, signal.SIGKILL)


def memory_mb() -> float:
    own = psutil.Process()
    return sum(process.memory_info().rss for process in [own, *own.children(recursive=True)]) / 2**20


def soak(rounds: int, folder: Path) -> bool:
    control = {"address": free_address(), "timeout_s": 1.0}
    overrides = {f"control.{key}": value for key, value in control.items()} | {"record.iq_rounds": 5}
    overrides["devices"] = [{"name": name, "remote": name == "remote"} for name in NAMES]
    mse, ratio, memory = np.full(rounds, np.nan), np.full(rounds, np.nan), {}
    began_s = time.monotonic()
    with ExitStack() as stack:
        bench = stack.enter_context(hil.Testbed("lab", overrides | {"run.rounds": rounds}))
        path = write_bench_file(
            folder / "device.toml", "lab", simulation_of(bench).address, NAMES, control=control
        )
        relay = stack.enter_context(closing(Relay(control["address"])))
        devices = stack.enter_context(DeviceProcesses(path))
        devices.start("remote", f"control.address={relay.address}")
        record, faults = (
            stack.enter_context(hil.Recorder(bench, folder / "run")),
            Faults(bench, devices, relay),
        )

        def on_round(result: hil.RoundResult) -> None:
            faulthandler.dump_traceback_later(HANG_S, exit=True)
            record(result)
            del relay.reports[:], relay.data_orders[:-1]
            if result.valid:
                index = result.index
                mse[index], ratio[index] = result.measured_mse, result.measured_mse / result.predicted_mse
                if index >= rounds // 10 and (index % 50 == 0 or not memory):
                    memory["end"] = memory_mb()
                    memory.setdefault("tenth", memory["end"])
                faults.maybe_arm()

        faulthandler.dump_traceback_later(HANG_S, exit=True)
        bench.run(rounds, on_round)
        faulthandler.cancel_dump_traceback_later()
    replay = [sys.executable, "-m", "hil", "replay", str(folder / "run"), "--json"]
    replayed = json.loads(subprocess.run(replay, capture_output=True, check=True).stdout)
    first_db, last_db = (
        10 * np.log10(np.nanmean(part)) for part in (mse[: rounds // 10], mse[-rounds // 10 :])
    )
    damaged = np.flatnonzero((ratio > DAMAGED_RATIO) | (mse > 1.5 * np.nanmedian(mse)))
    print(f"{rounds} rounds in {time.monotonic() - began_s:.0f} s; injected {dict(faults.injected)}")
    print(f"stored {replayed['rounds']}, valid {replayed['valid_rounds']}, flagged {replayed['faults']}")
    print(f"{replayed['air_s']:.0f} s on the air, with an air use of {replayed['air_use']:.2f}")
    print(f"damaged yet valid: {damaged.tolist()}; worst measured over predicted {np.nanmax(ratio):.2f}")
    print(f"MSE in the first tenth {first_db:.2f} dB, in the last {last_db:.2f} dB")
    print(
        f"memory of all processes after a tenth {memory['tenth']:.0f} MB, at the end {memory['end']:.0f} MB"
    )
    steady = abs(first_db - last_db) < 0.15 and abs(memory["end"] / memory["tenth"] - 1) < 0.1
    return replayed["rounds"] == rounds and not damaged.size and steady


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not soak(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000, Path(scratch)))

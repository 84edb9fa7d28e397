"""Time in each stage of a `lab` round and peak memory, as the bench and the frame grow.

Usage: python benchmarks/scale.py

The stages are the access point's own work. Rounds a second include the simulator's and the devices'.
"""

import resource
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import hil
from hil.access.coherent import CoherentAccess
from hil.access_point.design.designer import Designer
from hil.access_point.slots.pilots import PilotSlot

CASES = ((4, 4, 4096, 200), (4, 4, 40960, 30), (8, 16, 4096, 30), (40, 40, 4096, 20), (16, 64, 4096, 20))
STAGES = {
    "estimate": (PilotSlot, "receive"),
    "design": (Designer, "design"),
    "refit": (CoherentAccess, "precode"),
    "combine": (CoherentAccess, "detect"),
}


def time_calls(owner: object, name: str, times_s: list[float]) -> None:
    function = getattr(owner, name)

    def timed(*arguments: object) -> object:
        began_s = time.perf_counter()
        result = function(*arguments)
        times_s.append(time.perf_counter() - began_s)
        return result

    setattr(owner, name, staticmethod(timed) if owner is CoherentAccess else timed)


def peak_mb(pid: int) -> float:
    [line] = [
        line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith("VmHWM")
    ]
    return int(line.split()[1]) / 1024


def measure(antennas: int, devices: int, symbols: int, rounds: int) -> str:
    times_s: dict[str, list[float]] = defaultdict(list)
    for stage, method in STAGES.items():
        time_calls(*method, times_s[stage])
    overrides = {"sim.antennas": antennas, "sim.devices": devices, "frame.data_symbols": symbols}
    with hil.Testbed("lab", overrides) as bench:
        began_s = time.perf_counter()
        bench.run_round()
        started_s = time.perf_counter()
        summary = bench.run(rounds)
        round_s = (time.perf_counter() - started_s) / rounds
        memory_mb = (
            peak_mb(bench._radios.simulation.pid) + resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        )
    median_ms = {name: 1000 * float(np.median(times)) for name, times in times_s.items()}
    gap_db = 10 * np.log10(summary.measured_mse / summary.optimal_mse)
    cells = [
        f"{antennas}×{devices}, {symbols}",
        f"{started_s - began_s:.1f} s",
        *(f"{median_ms[stage]:.1f}" for stage in STAGES),
        f"{1 / round_s:.1f}",
        f"{1e9 * round_s / ((antennas + devices) * symbols):.0f}",
        f"{memory_mb:.0f} MB",
        f"{gap_db:.2f} dB, {summary.valid_rounds}/{rounds}",
    ]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    headings = [
        "M×K, symbols",
        "Start-up",
        *STAGES,
        "Rounds/s",
        "ns/symbol/antenna",
        "Memory",
        "Gap, valid",
    ]
    print(f"| {' | '.join(headings)} |\n|{'---|' * len(headings)}")
    for case in CASES:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh_process:
            print(fresh_process.submit(measure, *case).result(), flush=True)

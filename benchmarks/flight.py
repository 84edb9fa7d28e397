"""The pipeline's air use, error and speed, each against its goal.

python benchmarks/flight.py air [PRESET] [--seeds N] [--speed S]   air use and MSE, against depth 1
python benchmarks/flight.py drift [--seeds N]                      the same where phases or channels move
python benchmarks/flight.py values [PRESET] [--speed S]            the air time of a million real values
python benchmarks/flight.py speed [--against COMMIT]               rounds a second, against another commit
python benchmarks/flight.py cpu [--speed S] [--against COMMIT]     CPU time for a second of air, likewise

`air`, `values` and `cpu` run at a Pluto's latency. `--speed` is `sim.speed`, for the emulated radios.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import hil

ROOT = Path(__file__).parents[1]
LATENCY_S = 0.26  # the driver's own, with its default queue
ROUNDS = 200
TURNS = 15
CPU_REPEATS = 5
DRIFTING = [
    ("free-running", {}),
    ("free-running", {"sim.latency_s": LATENCY_S}),
    ("free-running", {"link.charge_fraction": 0.9}),
    ("lab", {"sim.doppler_hz": 0.2}),
    ("lab", {"sim.doppler_hz": 0.2, "run.scheme": "time-division"}),
]

# These scripts run in both trees, so they use public names alone.
TIMED_RUNS = f"""
import sys, time, hil
with hil.Testbed("lab") as bench:
    for _ in sys.stdin:
        began_s = time.perf_counter()
        summary = bench.run({ROUNDS})
        print(summary.valid_rounds / (time.perf_counter() - began_s), flush=True)
"""
# Each run opens the bench anew: its idle streams would otherwise compete with the other tree's run.
CPU_RUNS = """
import sys, time, hil
for _ in sys.stdin:
    with hil.Testbed("virtual-pluto", {{"sim.speed": {speed}}}) as bench:
        bench.run_round()
        began_s, summary = time.process_time(), bench.run({rounds})
        cpu_s = time.process_time() - began_s
    print(cpu_s, summary.air_s, summary.air_use, summary.valid_rounds, flush=True)
"""


def decibels(ratio: float) -> float:
    return 10 * np.log10(ratio)


def at_plutos_latency(preset: str, speed: float, **keys: object) -> hil.Testbed:
    own = {"sim.speed": speed} if preset == "virtual-pluto" else {"sim.latency_s": LATENCY_S}
    return hil.Testbed(preset, own | {f"run.{key}": value for key, value in keys.items()})


def air(arguments: argparse.Namespace) -> None:
    print("seed  in flight  valid  air s  air use  over optimal dB  MSE dB")
    uses, differences_db = [], []
    for seed in range(arguments.seeds):
        summaries = []
        for in_flight in (None, 1):
            with at_plutos_latency(
                arguments.preset, arguments.speed, seed=seed, in_flight=in_flight
            ) as bench:
                summaries.append(summary := bench.run(ROUNDS))
            print(
                f"{seed:4}{in_flight or 'fill':>11}{summary.valid_rounds:7}{summary.air_s:7.1f}"
                f"{summary.air_use:9.3f}{decibels(summary.measured_mse / summary.optimal_mse):17.2f}"
                f"{decibels(summary.measured_mse):8.2f}",
                flush=True,
            )
        uses.append(summaries[0].air_use)
        differences_db.append(decibels(summaries[0].measured_mse / summaries[1].measured_mse))
    print(f"air use {min(uses):.3f} to {max(uses):.3f} (goal 0.75)")
    print(f"MSE over one at a time {min(differences_db):+.3f} to {max(differences_db):+.3f} dB (goal ±0.1)")


def drift(arguments: argparse.Namespace) -> None:
    """Means over the seeds, of 60 rounds each."""
    for preset, keys in DRIFTING:
        print(preset, keys)
        for in_flight in (None, 1):
            figures = []
            for seed in range(arguments.seeds):
                with hil.Testbed(preset, keys | {"run.seed": seed, "run.in_flight": in_flight}) as bench:
                    run = bench.run(60)
                figures.append((decibels(run.measured_mse / run.optimal_mse), run.air_use, run.valid_rounds))
            over_db, air_use, valid = np.mean(figures, axis=0)
            print(
                f"  in flight {in_flight or 'fill':>4}: {over_db:.2f} dB over optimal, "
                f"air use {air_use:.2f}, {valid:.1f} rounds valid",
                flush=True,
            )


def values(arguments: argparse.Namespace) -> None:
    vectors, results = np.random.default_rng(0).normal(size=(4, 1_000_000)), []
    with at_plutos_latency(arguments.preset, arguments.speed) as bench:
        mean = bench.aggregate(vectors, lambda result: results.append((result.air_s, result.valid)))
    air_s, valid = np.sum(results, axis=0)
    surprise = np.mean((mean - vectors.mean(axis=0)) ** 2) / bench.last_aggregation.predicted_mse
    print(f"{air_s:.2f} s of air (goal 6.5), {valid:.0f} of {len(results)} rounds valid")
    print(f"measured over predicted error {surprise:.3f}")


def cpu(arguments: argparse.Namespace) -> None:
    """Each tree's process holds the controller, four devices and the driver. The emulator is not counted.

    A host that cannot keep up leaves the air idle, which flatters the CPU time for a second of air. If the
    air use is low, go by the time a round, or lower --speed.
    """
    against = arguments.against or "289227b"
    runs = run_alternately(CPU_RUNS.format(speed=arguments.speed, rounds=2 * ROUNDS), against, CPU_REPEATS)
    cpu_s, air_s, air_use, valid_rounds = runs.T
    print("CPU seconds for a second of air (goal 0.45)")
    print_comparison(cpu_s / air_s, against, goal_ratio=0.8)
    print("CPU milliseconds a round")
    print_comparison(1000 * cpu_s / (2 * ROUNDS), against, goal_ratio=0.8)
    for tree, uses, valid in zip(("this tree", against), air_use, valid_rounds, strict=True):
        print(f"{tree}: least air use {uses.min():.2f}, fewest valid rounds {valid.min():.0f}")


def speed(arguments: argparse.Namespace) -> None:
    against = arguments.against or "25e4b80"
    runs = run_alternately(TIMED_RUNS, against, 1 + TURNS)[1:]  # the first run holds the start-up
    print_comparison(runs.T[0], against, goal_ratio=2)


def run_alternately(script: str, against: str, repeats: int) -> np.ndarray:
    """Run `script` in this tree and in commit `against`, alternately, so that a busy spell slows both alike.

    The script prints a line of figures for each line that it reads. Returns (repeats, trees, figures).
    """
    archive = subprocess.run(["git", "archive", against], cwd=ROOT, stdout=subprocess.PIPE, check=True)
    with tempfile.TemporaryDirectory() as other, ExitStack() as stack:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(other, filter="data")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        command = [sys.executable, "-c", script]
        runners = [
            stack.enter_context(
                subprocess.Popen(command, env=os.environ | {"PYTHONPATH": tree}, cwd=tree, **pipes)
            )
            for tree in (str(ROOT), other)
        ]
        return np.array([[run_once(runner) for runner in runners] for _ in range(repeats)])


def run_once(runner: subprocess.Popen) -> list[float]:
    runner.stdin.write("\n")
    if not (figures := runner.stdout.readline().split()):
        sys.exit("A run failed, with the error above. If emulated radios lost samples, lower --speed.")
    return [float(figure) for figure in figures]


def print_comparison(figures: np.ndarray, against: str, goal_ratio: float) -> None:
    ours, theirs = figures
    for label, row in (("this tree", ours), (against, theirs), (f"ratio (goal {goal_ratio})", ours / theirs)):
        print(f"{label:16} median {np.median(row):6.2f}, from {row.min():.2f} to {row.max():.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    jobs = {job.__name__: job for job in (air, drift, values, cpu, speed)}
    parser.add_argument("job", choices=jobs)
    parser.add_argument("preset", nargs="?", default="lab")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--speed", type=float, default=1.0)
    parser.add_argument("--against", help="default: 289227b for cpu, 25e4b80 for speed")
    arguments = parser.parse_args()
    jobs[arguments.job](arguments)


if __name__ == "__main__":
    main()

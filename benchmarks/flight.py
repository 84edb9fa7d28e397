"""What rounds in flight give, each against its goal.

python benchmarks/flight.py air [PRESET] [--seeds N] [--speed S]   air use and MSE, against one at a time
python benchmarks/flight.py drift [--seeds N]                      the same where phases or channels move
python benchmarks/flight.py values [PRESET] [--speed S]            the air time of a million real values
python benchmarks/flight.py cpu [--speed S]                        CPU time for each second of air
python benchmarks/flight.py speed [--against COMMIT]               rounds a second, against another commit

`air`, `values` and `cpu` run at a Pluto's latency. `--speed` is `sim.speed`, for the emulated radios.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

import hil

ROOT = Path(__file__).parents[1]
LATENCY_S = 0.26  # the driver's own, with its default queue
ROUNDS = 200
TURNS = 15
DRIFTING = [
    ("free-running", {}),
    ("free-running", {"sim.latency_s": LATENCY_S}),
    ("free-running", {"link.charge_fraction": 0.9}),
    ("lab", {"sim.doppler_hz": 0.2}),
    ("lab", {"sim.doppler_hz": 0.2, "run.scheme": "time-division"}),
]

# Runs in each tree, on public names alone: one timed run for each line that it is given.
TIMED_RUNS = f"""
import sys, time, hil
with hil.Testbed("lab") as bench:
    for _ in sys.stdin:
        began_s = time.perf_counter()
        summary = bench.run({ROUNDS})
        print(summary.valid_rounds / (time.perf_counter() - began_s), flush=True)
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
    """This process holds the controller, the four devices and the driver. The emulator is not counted."""
    with at_plutos_latency("virtual-pluto", arguments.speed) as bench:
        bench.run_round()
        for _ in range(5):
            began_s, summary = time.process_time(), bench.run(2 * ROUNDS)
            cpu_s = time.process_time() - began_s
            print(
                f"{cpu_s / summary.air_s:.2f} s of CPU a second of air (goal 0.5), "
                f"{1000 * cpu_s / summary.rounds:.1f} ms a round, at an air use of {summary.air_use:.2f}, "
                f"{summary.valid_rounds} of {summary.rounds} valid",
                flush=True,
            )


def speed(arguments: argparse.Namespace) -> None:
    """The two trees take turns, so that a busy spell slows both alike."""
    archive = subprocess.run(["git", "archive", arguments.against], cwd=ROOT, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as other:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(other, filter="data")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        runners = [
            subprocess.Popen(
                [sys.executable, "-c", TIMED_RUNS], env=os.environ | {"PYTHONPATH": tree}, cwd=tree, **pipes
            )
            for tree in (str(ROOT), other)
        ]
        rates = []
        for _ in range(1 + TURNS):
            rates.append([])
            for runner in runners:
                runner.stdin.write("\n")
                rates[-1].append(float(runner.stdout.readline()))
        for runner in runners:
            runner.communicate()
    ours, theirs = np.transpose(rates[1:])  # the first turn holds the start-up
    for label, figures in (
        ("this tree", ours),
        (arguments.against, theirs),
        ("ratio (goal 2)", ours / theirs),
    ):
        print(f"{label:15} median {np.median(figures):6.2f}, from {figures.min():.2f} to {figures.max():.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    jobs = {job.__name__: job for job in (air, drift, values, cpu, speed)}
    parser.add_argument("job", choices=jobs)
    parser.add_argument("preset", nargs="?", default="lab")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--speed", type=float, default=1.0)
    parser.add_argument("--against", default="25e4b80")
    arguments = parser.parse_args()
    jobs[arguments.job](arguments)


if __name__ == "__main__":
    main()

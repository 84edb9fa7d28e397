"""Averages four long vectors on `lab`: the error against its prediction, and the time against the length."""

import argparse
import time

import numpy as np
import psutil

import hil

# Each length does the same work in all, and in turn, so that a busy spell slows them alike.
TURNS = (0.25, 0.5, 0.25, 1.0, 0.25, 0.5, 0.25)


def clocks_s() -> np.ndarray:
    """Wall time, and the CPU time of this process and its simulator, which a busy machine disturbs less."""
    simulator_s = sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children())
    return np.array([time.perf_counter(), time.process_time() + simulator_s])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--length", type=int, default=1_000_000, help="values in each vector")
    parser.add_argument("--repeats", type=int, default=3, help="passes over all the lengths")
    arguments = parser.parse_args()

    values = np.random.default_rng(0).normal(20.0, 3.0, (4, arguments.length))
    timings, rows = {share: [] for share in TURNS}, {}
    with hil.Testbed("lab") as bench:
        bench.run(3)  # start-up and calibration are not timed
        for share in TURNS * arguments.repeats:
            vectors = values[:, : round(share * arguments.length)]
            started = clocks_s()
            mean = bench.aggregate(vectors)
            timings[share].append(clocks_s() - started)
            rows[share] = bench.last_aggregation, np.mean((mean - vectors.mean(axis=0)) ** 2)

    seconds = {share: np.mean(times, axis=0) for share, times in timings.items()}
    print("   values  rounds  measured MSE  predicted MSE  ratio  wall s  of full  CPU s  of full")
    for share, (result, measured) in rows.items():
        (wall_s, cpu_s), (wall_share, cpu_share) = seconds[share], seconds[share] / seconds[1.0]
        print(
            f"{result.mean.size:9}{result.rounds:8}{measured:14.5f}{result.predicted_mse:15.5f}"
            f"{measured / result.predicted_mse:7.3f}{wall_s:8.2f}{wall_share:9.2f}"
            f"{cpu_s:7.2f}{cpu_share:9.2f}"
        )


if __name__ == "__main__":
    main()

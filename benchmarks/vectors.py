"""Averages four long vectors on `lab`: the error against its prediction, and the time against the length."""

import argparse
import time

import numpy as np

import hil

SHARES = (0.25, 0.5, 1.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--length", type=int, default=1_000_000, help="values in each vector")
    parser.add_argument("--repeats", type=int, default=3, help="timings of each length; the least counts")
    arguments = parser.parse_args()

    values = np.random.default_rng(0).normal(20.0, 3.0, (4, arguments.length))
    seconds, rows = dict.fromkeys(SHARES, np.inf), {}
    with hil.Testbed("lab") as bench:
        bench.run(3)  # start-up and calibration are not timed
        for share in SHARES * arguments.repeats:  # in turn, so that a busy spell slows every length
            vectors = values[:, : round(share * arguments.length)]
            started = time.perf_counter()
            mean = bench.aggregate(vectors)
            seconds[share] = min(seconds[share], time.perf_counter() - started)
            rows[share] = bench.last_aggregation, np.mean((mean - vectors.mean(axis=0)) ** 2)

    print("   values  rounds  measured MSE  predicted MSE  ratio  seconds  share of full time")
    for share, (result, measured) in rows.items():
        print(
            f"{result.mean.size:9}{result.rounds:8}{measured:14.5f}{result.predicted_mse:15.5f}"
            f"{measured / result.predicted_mse:7.3f}{seconds[share]:9.2f}"
            f"{seconds[share] / seconds[1.0]:20.2f}"
        )


if __name__ == "__main__":
    main()

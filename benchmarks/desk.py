"""`desk` through pyadi-iio, and over the range of desks that it must start on.

Usage: python benchmarks/desk.py {pluto-2r2t,fmcomms5,starts} [--seeds N] [--speed X]
"""

import argparse
from itertools import product

import numpy as np

import hil

BENCHES = {
    "pluto-2r2t": {"sim.interface": "iiod", "sim.antennas": 2},
    "fmcomms5": {"sim.interface": "iiod"},
}
ISOLATIONS_DB = (15, 20, 35, 50)
LAYOUTS_M = ([0.5] * 4, [0.5, 1.0, 2.5, 5.0], [5.0] * 4)


def run(overrides: dict, rounds: int) -> hil.Summary:
    with hil.Testbed("desk", overrides) as bench:
        return bench.run(rounds)


def describe(summaries: list[hil.Summary]) -> str:
    valid = sum(each.valid_rounds for each in summaries) / sum(each.rounds for each in summaries)
    measured, predicted, optimal = 10 * np.log10(
        np.array([[each.measured_mse, each.predicted_mse, each.optimal_mse] for each in summaries], float).T
    )
    gap, surprise = measured - optimal, measured - predicted
    return (
        f"{valid:.1%} valid, {measured.mean():.2f} dB; "
        f"over optimal {gap.mean():+.2f} ({gap.min():+.2f} to {gap.max():+.2f}), "
        f"over predicted {surprise.mean():+.2f} ({surprise.min():+.2f} to {surprise.max():+.2f})"
    )


def starts(seeds: int) -> None:
    for isolation_db, distances_m in product(ISOLATIONS_DB, LAYOUTS_M):
        summaries, world = [], {"sim.isolation_db": isolation_db, "sim.distances_m": distances_m}
        for seed in range(seeds):
            try:
                summaries.append(run(world | {"run.seed": seed}, rounds=8))
            except hil.BenchError as error:
                print(f"  seed {seed}: {error}")
        figures = describe(summaries) if summaries else ""
        print(f"{isolation_db} dB, {distances_m} m: {len(summaries)} of {seeds} start; {figures}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=[*BENCHES, "starts"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--speed", type=float, default=1.0, help="of the emulated radios")
    arguments = parser.parse_args()
    if arguments.job == "starts":
        starts(arguments.seeds)
        return
    world = BENCHES[arguments.job] | {"sim.speed": arguments.speed}
    summaries = [run(world | {"run.seed": seed}, rounds=30) for seed in range(arguments.seeds)]
    print(f"{arguments.job}, {arguments.seeds} seeds of 30 rounds: {describe(summaries)}")


if __name__ == "__main__":
    main()

"""`Testbed.aggregate`: each option's error against its prediction, and time and memory against the length.

Usage: python benchmarks/aggregate.py {options,layers,subset,gain,length} [--seeds N]
"""

import argparse
import tempfile
import time
import tracemalloc

import numpy as np
import psutil

import hil

REAL, TURNS, WEAK = {"frame.encoding": "real"}, {"frame.access": "orthogonal"}, {"link.power_dbm": 10}
BENCHES = (("lab", {}), ("lab", WEAK), ("stock", REAL), ("stock", {}), ("stock", REAL | TURNS))
WEIGHTS, LONG = [8, 4, 2, 1], 40_000
# Options, how many values a device has in each call, and how many calls a seed makes.
OPTIONS = {
    "plain": ({}, LONG, 1),
    "weights": ({"weights": WEIGHTS}, LONG, 1),
    "devices": ({"devices": ["device-3", "device-1"]}, LONG, 1),
    "unbiased": ({"unbiased": True}, LONG, 1),
    "value_range": ({"value_range": (1, 9)}, LONG, 1),
    "value_range, 200 values": ({"value_range": (1, 9)}, 200, 10),
    "value_range, 1 value": ({"value_range": (1, 9)}, 1, 30),
    "sum": ({"function": "sum", "weights": WEIGHTS}, LONG, 1),
    "geometric-mean": ({"function": "geometric-mean"}, LONG, 1),
    "majority": ({"function": "majority"}, LONG, 1),
    "histogram": ({"function": "histogram", "value_range": (1, 9)}, LONG // 16, 1),
    "median": ({"function": "median", "value_range": (1, 9)}, LONG // 16, 1),
    "max": ({"function": "max", "value_range": (1, 9)}, LONG // 16, 1),
}


def db(ratio: np.ndarray | float) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(ratio)


def spread(values: np.ndarray, digits: int = 2) -> str:
    return f"{np.mean(values):+.{digits}f} ({np.min(values):+.{digits}f} to {np.max(values):+.{digits}f})"


def alike(rng: np.random.Generator, devices: int, count: int) -> np.ndarray:
    """As gradients are: half of each device's variance is common to all."""
    return (rng.standard_normal(count) + rng.standard_normal((devices, count))) / np.sqrt(2)


def options(seeds: int) -> None:
    for preset, overrides in BENCHES:
        errors = {name: np.zeros((seeds, 2)) for name in OPTIONS}
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            with hil.Testbed(preset, overrides | {"run.seed": seed}) as bench:
                for name, (given, count, calls) in OPTIONS.items():
                    for _ in range(calls):
                        values = alike(rng, len(given.get("devices", bench.devices)), count)
                        bench.aggregate(values if name == "majority" else (5 + values).clip(1, 9), **given)
                        found = bench.last_aggregation
                        errors[name][seed] += np.array([found.measured_mse, found.predicted_mse]) / calls
        print(preset, overrides, "\n  measured over predicted in dB: of all seeds, and their range; the MSE")
        for name, pairs in errors.items():
            (measured, predicted), each = pairs.mean(axis=0), db(pairs[:, 0] / pairs[:, 1].clip(1e-300))
            ratio = db(measured / predicted) if predicted else np.nan
            print(
                f"  {name:26}{ratio:+6.2f} ({each.min():+.2f} to {each.max():+.2f})  {measured:.3g}",
                flush=True,
            )


def layers(seeds: int) -> None:
    shapes, scales = [(64, 96), (96,), (96, 32), (32,), (32, 10), (10,)], np.logspace(-4, 0, 6)
    for preset, overrides in BENCHES[:4]:
        widths_db = []
        for seed in range(seeds):
            rng, errors, sizes = np.random.default_rng(seed), np.zeros(len(shapes)), np.zeros(len(shapes))
            with hil.Testbed(preset, overrides | {"run.seed": seed}) as bench:
                for _ in range(10):
                    rows = [
                        s * alike(rng, 4, np.prod(each)).reshape(4, *each)
                        for each, s in zip(shapes, scales, strict=True)
                    ]
                    found = bench.aggregate([[layer[k] for layer in rows] for k in range(4)])
                    errors += [np.mean((a - b.mean(axis=0)) ** 2) for a, b in zip(found, rows, strict=True)]
                    sizes += [np.mean(layer.mean(axis=0) ** 2) for layer in rows]
            widths_db.append(np.ptp(db(errors / sizes)))
        print(preset, overrides, "worst layer over best, in dB:", spread(np.array(widths_db)), flush=True)


def subset(seeds: int) -> None:
    """Two near devices and two that are 15 dB weaker. The smaller bench has the near two's very channels."""
    for preset, overrides, near_db in (("lab", {}, -50), ("stock", REAL, -34), ("stock", {}, -34)):
        rows = []
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            gains = 10 ** ((near_db - np.array([0, 3, 15, 18])) / 20) / np.sqrt(2)
            channels, values = rng.standard_normal((4, 8)).view(complex) * gains, alike(rng, 4, 250_000)
            errors = []
            for devices in (4, 2):
                with tempfile.TemporaryDirectory() as folder:
                    np.save(path := f"{folder}/channels.npy", channels[:, :devices])
                    with hil.Testbed(preset, overrides | {"run.seed": seed, "sim.channels": path}) as bench:
                        for taking_part in (devices, 2):
                            bench.aggregate(values[:taking_part], devices=bench.devices[:taking_part])
                            errors.append(bench.last_aggregation.measured_mse)
            rows.append((errors[0], errors[1], errors[1] / errors[3]))
        for name, column in zip(
            ("all four", "the near two", "over their own bench"), db(np.array(rows)).T, strict=True
        ):
            print(f"{preset} {overrides}, {name}: {spread(column)} dB", flush=True)


def gain(seeds: int) -> None:
    for preset, overrides in (*BENCHES, ("lab", WEAK | REAL), ("lab", WEAK | TURNS)):
        gains = np.zeros((seeds, 2))
        for seed in range(seeds):
            values = alike(np.random.default_rng(seed), 4, 250_000)
            true = values.mean(axis=0)
            with hil.Testbed(preset, overrides | {"run.seed": seed}) as bench:
                gains[seed] = [
                    bench.aggregate(values, unbiased=each) @ true / (true @ true) for each in (True, False)
                ]
        print(
            preset,
            overrides,
            "unbiased",
            spread(gains[:, 0], 3),
            "and not",
            spread(gains[:, 1], 3),
            flush=True,
        )


def cpu_s() -> float:
    """Of this process and its simulator, which a busy machine disturbs less than the wall time."""
    return time.process_time() + sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children())


def length(_seeds: int) -> None:
    values, rows = np.random.default_rng(0).standard_normal((4, 10_000_000), np.float32), {}
    with hil.Testbed("lab") as bench:
        bench.run(3)  # start-up and calibration are not timed
        for count in (1_000_000, 10_000_000):
            started_s = cpu_s()
            bench.aggregate(values[:, :count])
            seconds = cpu_s() - started_s
            tracemalloc.start()  # it slows the run, so it has one of its own
            bench.aggregate(values[:, :count])
            rows[count] = np.array([seconds, tracemalloc.get_traced_memory()[1] / 1e6])
            tracemalloc.stop()
            print(f"{count:>10,} values: {seconds:.1f} s of CPU, {rows[count][1]:.0f} MB beyond the values")
    print(
        "ten million over one: {:.1f} in time, {:.1f} in memory".format(*rows[10_000_000] / rows[1_000_000])
    )


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (options, layers, subset, gain, length)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    jobs[arguments.job](arguments.seeds)

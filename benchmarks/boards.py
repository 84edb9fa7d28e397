"""An access point of several boards, and the broadcast over the air, beside the plain bench.

Usage: python benchmarks/boards.py {arrays,broadcast,bench-file} [--seeds N]
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import hil
from hil.units import SAMPLES_PER_SYMBOL

REAL = {"frame.encoding": "real"}
ARRAYS = (
    ("desk", {}, 2),
    ("desk", {"sim.antennas": 8}, 4),
    ("stock", REAL, 2),
    ("stock", REAL, 4),
    ("stock", {}, 2),
)
BROADCASTS = (("lab", {}), ("desk", {}), ("stock", REAL), ("stock", {}))


def run(preset: str, overrides: dict, seeds: int, rounds: int = 30) -> dict[str, np.ndarray]:
    rows, harvests_db = [], []
    for seed in range(seeds):
        results: list[hil.RoundResult] = []
        with hil.Testbed(preset, overrides | {"run.seed": seed}) as bench:
            summary = bench.run(rounds, results.append)
        powers_w = [[(each.received_w, each.designed_w) for each in result.devices] for result in results]
        received_w, designed_w = np.sum(powers_w, axis=0).T
        true_j = np.sum(
            [[each.true_received_j or 0 for each in result.devices] for result in results], axis=0
        )
        link, data_samples = bench.config.link, SAMPLES_PER_SYMBOL * bench.config.frame.data_symbols
        charge_s = link.charge_fraction / (1 - link.charge_fraction) * data_samples / link.sample_rate_hz
        harvests_db.append(10 * np.log10(true_j / charge_s / designed_w))
        ratios = (
            summary.measured_mse,
            summary.measured_mse / summary.optimal_mse,
            summary.measured_mse / summary.predicted_mse,
            true_j.sum() / charge_s / designed_w.sum(),
            received_w.sum() / designed_w.sum(),
        )
        round_ms = 1e3 * np.median([result.air_s for result in results])
        rows.append((*10 * np.log10(ratios), summary.valid_rounds / rounds, round_ms))
    names = (
        "mse",
        "over optimal",
        "over predicted",
        "true harvest",
        "reported harvest",
        "valid",
        "round, ms",
    )
    return dict(zip(names, np.array(rows).T, strict=True)) | {
        "each device's true harvest": np.array(harvests_db)
    }


def spread(values: np.ndarray) -> str:
    return f"{values.mean():+.2f} ({values.min():+.2f} to {values.max():+.2f})"


def compare(title: str, plain: dict[str, np.ndarray], other: dict[str, np.ndarray]) -> None:
    print(f"{title}: costs {spread(other['mse'] - plain['mse'])} dB")
    for name in other:
        print(f"  {name:28}{spread(plain[name]):28}{spread(other[name])}", flush=True)


def hil_json(*arguments: object) -> dict:
    command = [sys.executable, "-m", "hil", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, capture_output=True, check=False).stdout)


def bench_file(preset: str, seed: int, folder: Path) -> None:
    """From `hil init`, on two emulated 2r2t Plutos and two devices."""
    path, program = folder / f"{preset}-{seed}.toml", [sys.executable, "-m", "hil"]
    subprocess.run([*program, "init", path, "--boards", "2"], check=True, stdout=subprocess.DEVNULL)
    world = ["--set", "sim.access_point_boards=2", "--set", "sim.devices=2", "--seed", str(seed)]
    with subprocess.Popen(
        [*program, "sim", preset, *world, "--iiod", "--json"], stdout=subprocess.PIPE
    ) as sim:
        try:
            served = json.loads(sim.stdout.readline())
            uris = iter(served["board_uris"] + served["uris"][1:])
            text = re.sub(r'(?m)^uri = "[^"]*"', lambda _: f'uri = "{next(uris)}"', path.read_text())
            path.write_text(re.sub(r"# (\w+_loss_db)", r"\1", text))
            doctor, summary = hil_json("doctor", path, "--transmit"), hil_json("run", path)
        finally:
            sim.terminate()
    failed = [
        f"{each['radio']} {each['check']}: {each['detail']}"
        for each in doctor["checks"]
        if each["status"] == "failed"
    ]
    measured_db, predicted_db = 10 * np.log10([summary["measured_mse"], summary["predicted_mse"]])
    print(
        f"{preset}, seed {seed}: doctor {failed or 'passes'};",
        f"{summary['valid_rounds']} of {summary['rounds']} valid,",
        f"{measured_db:.2f} dB against {predicted_db:.2f} predicted",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["arrays", "broadcast", "bench-file"])
    parser.add_argument("--seeds", type=int, default=10)
    job, seeds = (arguments := parser.parse_args()).job, arguments.seeds
    for preset, world, boards in ARRAYS if job == "arrays" else ():
        array = world | {"sim.access_point_boards": boards}
        compare(f"{preset} {world} on {boards} boards", run(preset, world, seeds), run(preset, array, seeds))
    if job == "broadcast":
        air = {"control.broadcast": "air"}
        for preset, world in BROADCASTS:
            compare(
                f"{preset} {world} over the air", run(preset, world, seeds), run(preset, world | air, seeds)
            )
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(seeds if job == "bench-file" else 0):
            for preset in ("desk", "stock"):
                bench_file(preset, seed, Path(folder))


if __name__ == "__main__":
    main()

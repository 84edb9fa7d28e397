"""What each correction is worth, and what latency and oscillator quality cost.

Usage: python benchmarks/coherence.py corrections
       python benchmarks/coherence.py latency PLOT.png

Every figure is the mean over seeds of measured over optimal MSE in dB, over all rounds that were measured,
flagged or not.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat

import numpy as np
from matplotlib.figure import Figure

import hil
from hil.config.schema import Corrections

LATENCIES_MS = (10, 25, 50, 100, 200, 400)
OSCILLATORS = {
    "shared clock (lab): 1°/√s": ("lab", {}),
    "free, good: 3°/√s, 0.1 Hz/√s": (
        "free-running",
        {"sim.phase_walk_deg": 3, "sim.frequency_wander_hz": 0.1},
    ),
    "free (free-running): 10°/√s, 0.5 Hz/√s": ("free-running", {}),
    "free, poor: 30°/√s, 2 Hz/√s": ("free-running", {"sim.phase_walk_deg": 30, "sim.frequency_wander_hz": 2}),
}
SEEDS, ROUNDS = 5, 20


def gap_db(preset: str, overrides: dict, seed: int) -> tuple[float, int]:
    results: list[hil.RoundResult] = []
    with hil.Testbed(preset, overrides | {"run.seed": seed}) as bench:
        summary = bench.run(ROUNDS, results.append)
    measured = [result for result in results if result.measured_mse is not None]
    ratio = sum(result.measured_mse for result in measured) / sum(result.optimal_mse for result in measured)
    return 10 * np.log10(ratio), summary.valid_rounds


def over_seeds(pool: ProcessPoolExecutor, preset: str, overrides: dict) -> tuple[float, float]:
    """The mean gap, and the share of valid rounds."""
    gaps, valid = zip(*pool.map(gap_db, repeat(preset), repeat(overrides), range(SEEDS)), strict=True)
    return float(np.mean(gaps)), sum(valid) / (SEEDS * ROUNDS)


def print_corrections(pool: ProcessPoolExecutor) -> None:
    print("| Turned off | `lab` | `free-running` |\n|---|---|---|")
    for name in (None, *Corrections.model_fields):
        cells = [f"`{name}`" if name else "nothing"]
        for preset in ("lab", "free-running"):
            gap, valid = over_seeds(pool, preset, {f"corrections.{name}": False} if name else {})
            cells.append(f"{gap:.2f} dB" + (f" ({valid:.0%} valid)" if valid < 1 else ""))
        print(f"| {' | '.join(cells)} |", flush=True)


def plot_latency(pool: ProcessPoolExecutor, path: str) -> None:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for label, (preset, overrides) in OSCILLATORS.items():
        points = [over_seeds(pool, preset, overrides | {"sim.latency_s": ms / 1000}) for ms in LATENCIES_MS]
        print(label, [f"{gap:.1f} dB, {valid:.0%}" for gap, valid in points], flush=True)
        axes.semilogx(LATENCIES_MS, [gap for gap, _ in points], "o-", label=label)
    axes.axhline(3, color="grey", linestyle=":", label="twice the optimal MSE")
    axes.set_xticks(LATENCIES_MS, map(str, LATENCIES_MS))
    axes.minorticks_off()
    axes.set(
        xlabel="Latency from capture to transmission (ms)",
        ylabel="Measured over optimal MSE (dB)",
        ylim=(0, 26),
    )
    axes.set_title("Do you need a shared clock? Simulated radios, 4 × 4, 30 dBm")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small", loc="upper left")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as workers:
        match sys.argv[1:]:
            case ["corrections"]:
                print_corrections(workers)
            case ["latency", plot_path]:
                plot_latency(workers, plot_path)
            case _:
                sys.exit(__doc__)

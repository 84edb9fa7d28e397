"""Each preset's measured error against its goals, and how well calibration holds the powers.

Usage: python benchmarks/presets.py [SEEDS] [PRESET]...
"""

import sys

import numpy as np

import hil
from hil.protocol.faults import Faults

GOALS_DB = {"ideal": (0.5, 0.2), "lab": (1.0, 0.5), "free-running": (0.8, 0.5), "virtual-pluto": (1.5, 0.5)}
ROUNDS = 30


def decibels(ratio: np.ndarray) -> np.ndarray:
    return 10 * np.log10(ratio)


def run_seed(preset: str, seed: int) -> dict[str, float]:
    results: list[hil.RoundResult] = []
    with hil.Testbed(preset, {"run.seed": seed}) as bench:
        summary = bench.run(ROUNDS, results.append)
        link = bench.config.link
        charge_s = 4 * bench.config.frame.data_symbols / link.sample_rate_hz
        # The design's S, radiated once more on its own, for the simulator to total.
        transceiver, truth = bench._controller.prepare().transceiver, bench._radios.simulation.truth
        before_j = truth.energy()[1][0]
        covariance = next(result for result in results if result.valid).signals.covariance
        length = round(charge_s * link.sample_rate_hz)
        transceiver.wait_until(
            transceiver.send_energy(covariance[None], length, Faults()) + 2 * length, Faults()
        )
        radiated_w = (truth.energy()[1][0] - before_j) / charge_s
    designed_w, received_j, radiated_j = (
        np.sum(
            [[getattr(device, key) for device in result.devices] for result in results if result.valid],
            axis=0,
        )
        for key in ("designed_w", "true_received_j", "true_radiated_j")
    )
    return {
        "valid": summary.valid_rounds / ROUNDS,
        "measured": decibels(summary.measured_mse),
        "optimal": decibels(summary.optimal_mse),
        "gap": decibels(summary.measured_mse / summary.optimal_mse),
        "surprise": decibels(summary.measured_mse / summary.predicted_mse),
        "beam": np.abs(decibels(received_j / (designed_w * charge_s))).max(),
        "device": decibels(radiated_j / (link.efficiency * received_j)).max(),
        "power": decibels(radiated_w) + 30 - link.power_dbm,
    }


def main() -> None:
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 10
    for preset in sys.argv[2:] or ("ideal", "lab", "free-running"):
        runs = [run_seed(preset, seed) for seed in range(seeds)]
        mean, worst = (
            {key: pick([run[key] for run in runs]) for key in runs[0]} for pick in (np.mean, np.max)
        )
        gap_goal, surprise_goal = GOALS_DB[preset]
        print(f"{preset}: {seeds} seeds of {ROUNDS} rounds, {mean['valid']:.1%} valid (goal 95%)")
        print(f"  measured {mean['measured']:.2f} dB, optimal {mean['optimal']:.2f} dB")
        print(f"  measured over optimal   {mean['gap']:+.2f} dB (goal {gap_goal}), worst {worst['gap']:+.2f}")
        print(f"  measured over predicted {mean['surprise']:+.2f} dB (goal ±{surprise_goal})")
        print(
            f"  worst of any seed and device (goal 0.3 dB): harvest off the design {worst['beam']:.2f}, "
            f"radiated over harvest {worst['device']:+.2f}, radiated over P {worst['power']:+.2f}"
        )


if __name__ == "__main__":
    main()

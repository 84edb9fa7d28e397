"""What moving phases and channels cost: the goals for bare radios, the map, the limits, and each correction.

Usage: python benchmarks/coherence.py {goals,iiod,schemes,limits,corrections} [--seeds N] [--speed X]
       python benchmarks/coherence.py map --out PLOT.png

A gap is measured over optimal MSE in dB, over all rounds that were measured, flagged or not.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import product, repeat

import numpy as np
from matplotlib.figure import Figure

import hil
from hil.config.schema import Corrections

ENCODINGS = ("complex", "real")
DESK_M = [1.0, 1.5, 1.5, 2.0]
POOR = {"sim.clock_error_ppm": 25.0, "sim.frequency_wander_hz": 0.5, "sim.phase_walk_deg": 10.0}
# Each setting, and its goals with complex and with real encoding.
GOALS = {
    "`desk`": ("desk", {}, (1.5, 1.5)),
    "`stock`": ("stock", {}, (3, 1.5)),
    "`stock` with no power meter": ("stock", {"sim.meter": False}, (None, None)),
    "`stock`, 8 devices": ("stock", {"sim.distances_m": 2 * DESK_M}, (None, 2.5)),
    "`free-running`'s oscillators on `desk`": ("desk", POOR, (None, 3)),
    "`free-running`": ("free-running", {}, (0.8, 0.8)),
    "`lab` at 1 Hz of Doppler": ("lab", {"sim.doppler_hz": 1.0}, (4, 2.5)),
}
SCHEMES = ("joint", "coherence:wrapper", "coherence:refitted_wrapper", "coherence:opted_out", "time-division")
SCHEME_SETTINGS = (("stock", {}), ("stock", {"sim.doppler_hz": 0.3}))
# Each limit's preset, key, values and rounds.
LIMITS = (
    ("lab", "sim.doppler_hz", (0.2, 0.5, 2.0, 5.0), 30),
    ("stock", "sim.doppler_hz", (0.1, 0.3, 1.0), 30),
    ("lab", "sim.delay_spread_s", (100e-9, 250e-9, 500e-9, 1e-6), 20),
    ("stock", "sim.delay_spread_s", (10e-9, 30e-9, 100e-9), 20),
    ("free-running", "frame.data_symbols", (200_000,), 2),
    ("stock", "frame.data_symbols", (200_000,), 2),
)
OSCILLATORS = {
    "A shared clock (desk)": ("desk", {}),
    "Stock Plutos (stock)": ("stock", {}),
    "Poor oscillators (free-running's)": ("desk", POOR),
}
DEVICES_AN_ANTENNA, DISTANCE_FACTORS = (1, 2, 4), (4.0, 2.0, 1.0)


@dataclass(frozen=True)
class Outcome:
    """Each array has an entry for each seed."""

    valid: np.ndarray  # share of the rounds
    measured_db: np.ndarray
    gap_db: np.ndarray
    surprise_db: np.ndarray  # measured over predicted
    phase_share: np.ndarray  # of the error budget

    def __str__(self) -> str:
        gap, surprise = self.gap_db, self.surprise_db
        return (
            f"gap {gap.mean():.2f} ({gap.min():.2f} to {gap.max():.2f}, median {np.median(gap):.2f}), "
            f"over predicted {surprise.mean():+.2f} ({surprise.min():+.2f} to {surprise.max():+.2f}), "
            f"MSE {self.measured_db.mean():.1f} dB, {self.valid.mean():.1%} valid; phase is "
            f"{self.phase_share.mean():.0%}, and {self.phase_share[gap.argmax()]:.0%} on the worst seed"
        )


def wrapper(problem: hil.Problem) -> hil.Design:
    """A user's scheme that designs as `joint` does."""
    link = problem.power_w, problem.noise_w, problem.efficiency, problem.charge_fraction
    return hil.solve(problem.uplink, *link, problem.downlink)


refitted_wrapper, opted_out = partial(wrapper), partial(wrapper)
refitted_wrapper.combiner_refit, opted_out.combiner_refit = True, False


def run_seed(preset: str, overrides: dict, rounds: int, seed: int) -> list[float]:
    results: list[hil.RoundResult] = []
    with hil.Testbed(preset, overrides | {"run.seed": seed}) as bench:
        summary = bench.run(rounds, results.append)
    measured, optimal, predicted, phase = np.mean(
        [
            (each.measured_mse, each.optimal_mse, each.predicted_mse, each.error_budget["phase"])
            for each in results
            if each.measured_mse is not None
        ],
        axis=0,
    )
    in_db = 10 * np.log10([measured, measured / optimal, measured / predicted])
    return [summary.valid_rounds / rounds, *in_db, phase / measured]


class Runner:
    def __init__(self, pool: ProcessPoolExecutor, seeds: int) -> None:
        self._pool, self._seeds = pool, range(seeds)

    def __call__(self, preset: str, overrides: dict, rounds: int = 30) -> Outcome:
        rows = self._pool.map(run_seed, repeat(preset), repeat(overrides), repeat(rounds), self._seeds)
        return Outcome(*np.array(list(rows)).T)


def print_goals(run: Runner, goals: dict) -> None:
    for name, (preset, overrides, goals_db) in goals.items():
        for encoding, goal_db in zip(ENCODINGS, goals_db, strict=True):
            outcome = run(preset, overrides | {"frame.encoding": encoding})
            print(f"{name}, {encoding}, goal {goal_db or 'none'}: {outcome}", flush=True)


def print_schemes(run: Runner) -> None:
    for (preset, overrides), encoding, scheme in product(SCHEME_SETTINGS, ENCODINGS, SCHEMES):
        outcome = run(preset, overrides | {"frame.encoding": encoding, "run.scheme": scheme})
        print(f"{preset} {overrides}, {encoding}, {scheme}: {outcome}", flush=True)


def print_limits(run: Runner) -> None:
    for preset, key, values, rounds in LIMITS:
        for value in values:
            for encoding in ENCODINGS:
                outcome = run(preset, {key: value, "frame.encoding": encoding}, rounds)
                print(f"{preset}, {key} = {value}, {encoding}: {outcome}", flush=True)


def print_corrections(run: Runner) -> None:
    print("| Turned off | `lab` | `free-running` |\n|---|---|---|")
    for name in (None, *Corrections.model_fields):
        cells = [f"`{name}`" if name else "nothing"]
        for preset in ("lab", "free-running"):
            outcome = run(preset, {f"corrections.{name}": False} if name else {}, 20)
            valid = outcome.valid.mean()
            cells.append(f"{outcome.gap_db.mean():.2f} dB" + (f" ({valid:.0%} valid)" if valid < 1 else ""))
        print(f"| {' | '.join(cells)} |", flush=True)


def plot_map(run: Runner, path: str) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplots(1, len(OSCILLATORS), sharex=True, sharey=True)
    for axes, (title, (preset, oscillators)) in zip(panels, OSCILLATORS.items(), strict=True):
        for colour, crowding in enumerate(DEVICES_AN_ANTENNA):
            for encoding, style in zip(ENCODINGS, ("x--", "o-"), strict=True):
                points = []
                for factor in DISTANCE_FACTORS:
                    world = {"sim.distances_m": [factor * each for each in crowding * DESK_M]}
                    outcome = run(preset, oscillators | world | {"frame.encoding": encoding}, 20)
                    print(f"{title}, {crowding} an antenna, {encoding}, x{factor}: {outcome}", flush=True)
                    points.append((np.mean(outcome.measured_db - outcome.gap_db), outcome.gap_db.mean()))
                label = f"{crowding} device{'s' * (crowding > 1)} an antenna, {encoding}"
                axes.plot(*np.transpose(points), style, color=f"C{colour}", markersize=5, label=label)
        axes.set_title(title, fontsize="medium")
        axes.grid(alpha=0.3)
    panels[0].invert_xaxis()
    panels[0].set(ylabel="Measured over optimal MSE (dB)", ylim=(0, None))
    panels[0].legend(fontsize="small", loc="upper left")
    figure.supxlabel("Optimal MSE (dB): the link grows stronger to the right", fontsize="medium")
    figure.suptitle("Do you need a shared clock? Simulated radios, 4 antennas, 260 ms of latency")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=["goals", "iiod", "schemes", "limits", "corrections", "map"])
    parser.add_argument("--seeds", type=int, help="5 for the limits and corrections, and 10 for the rest")
    parser.add_argument("--speed", type=float, default=0.5, help="of the emulated radios")
    parser.add_argument("--out", default="map.png")
    arguments = parser.parse_args()
    job = arguments.job
    with ProcessPoolExecutor(1 if job == "iiod" else 2) as pool:  # the emulator needs a core of its own
        run = Runner(pool, arguments.seeds or (5 if job in ("limits", "corrections") else 10))
        emulated = {"sim.interface": "iiod", "sim.speed": arguments.speed}
        jobs = {
            "goals": lambda: print_goals(run, GOALS),
            "iiod": lambda: print_goals(run, {"`stock` through pyadi-iio": ("stock", emulated, (3, 1.5))}),
            "schemes": lambda: print_schemes(run),
            "limits": lambda: print_limits(run),
            "corrections": lambda: print_corrections(run),
            "map": lambda: plot_map(run, arguments.out),
        }
        jobs[job]()


if __name__ == "__main__":
    main()

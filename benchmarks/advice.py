"""Follows the advice on spoilt benches, and sets what it gained beside what it promised.

Usage: python benchmarks/advice.py [SEEDS]
"""

import sys
from pathlib import Path

import hil
from hil.units import to_db

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.support.spoilt_benches import SPOILT, promise_in, settings_in

ROUNDS = 16


def run(preset: str, overrides: dict) -> tuple[float, str]:
    with hil.Testbed(preset, overrides) as bench:
        summary = bench.run(ROUNDS)
    return to_db(sum(summary.error_budget.values())), summary.advice


for _, preset, overrides in SPOILT:
    print(preset, overrides)
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 5):
        before_db, advice = run(preset, overrides | {"run.seed": seed})
        after_db, _ = run(preset, overrides | {"run.seed": seed} | settings_in(advice))
        promise = promise_in(advice)
        said = f"{'up to ' * promise.is_best_case}{promise.gain_db:g}" if promise else "no figure"
        print(f"  {before_db - after_db:5.1f} dB, promised {said}: {settings_in(advice)}", flush=True)

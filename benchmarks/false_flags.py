"""How often `stock` flags a round although nothing disturbs it, as the radios' IQ image grows.

Usage: python benchmarks/false_flags.py [ROUNDS]

Each line is 10 seeds of that many rounds. Exits with 1 if a round is flagged `interference`.
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import hil

SEEDS = range(10)
BOARDS, IMAGES_DBC, ENCODINGS = (1, 2), (-45, -35, -30), ("complex", "real")


def faults_of(overrides: dict, rounds: int, seed: int) -> Counter[str]:
    with hil.Testbed("stock", overrides | {"run.seed": seed}) as bench:
        return Counter(bench.run(rounds).faults)


def main(rounds: int) -> bool:
    false_flags = 0
    with ProcessPoolExecutor(2) as pool:
        for boards, image_dbc, encoding in product(BOARDS, IMAGES_DBC, ENCODINGS):
            overrides = {
                "sim.access_point_boards": boards,
                "sim.iq_image_dbc": image_dbc,
                "frame.encoding": encoding,
            }
            faults = sum(pool.map(partial(faults_of, overrides, rounds), SEEDS), Counter())
            false_flags += faults["interference"]
            print(f"{overrides}: of {rounds * len(SEEDS)} rounds, flagged {dict(faults)}", flush=True)
    return not false_flags


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if len(sys.argv) > 1 else 200))

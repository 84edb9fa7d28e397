"""A user's script, for any release from 289227b on: `python -P controller.py BENCH_FILE`.

It has the remote device "shelf" take part in each kind of round, and prints what was measured as JSON.
"""

import json
import sys
from dataclasses import asdict

import numpy as np

import hil

ROUNDS = 6
SETTINGS = {
    "pipelined": {},
    "real, broadcast over the air": {"frame.encoding": "real", "control.broadcast": "air"},
    "orthogonal": {"frame.access": "orthogonal"},
}


def main(path):
    summaries = {}
    for name, overrides in SETTINGS.items():
        with hil.Testbed(path, overrides) as bench:
            summaries[name] = asdict(bench.run(ROUNDS))
    with hil.Testbed(path) as bench:  # the device's source adds the step to the payload
        payload = np.random.default_rng(0).standard_normal(3000)
        error = bench.aggregate_held(payload, step=5, devices=["shelf"]) - (payload + 5)
        held = {"mse": np.mean(error**2), "predicted_mse": bench.last_aggregation.predicted_mse}
    print(json.dumps({"source": hil.__file__, "summaries": summaries, "held": held}))


if __name__ == "__main__":
    main(sys.argv[1])

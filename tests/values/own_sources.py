"""A device's function, which does what the payload asks of it by the name of its folder."""

import os
import time
from pathlib import Path

import numpy as np


def values_of(name, step, size):
    common, own = (np.random.default_rng([step, *key.encode()]).standard_normal(size) for key in ("", name))
    return {"small": (1e-3 * own[:300]).astype(np.float32), "large": [common + 0.3 * own]}


def update(step, payload):
    name = Path.cwd().name
    match payload.get(name):
        case "raise":
            raise KeyError("no batch \x1b[2J")
        case "hang":
            Path("hanging").write_text(str(os.getpid()))
            time.sleep(600)
        case "die":
            os._exit(3)
        case "short":
            return values_of(name, step, payload["size"] - 1)
        case "nan":
            return {"small": [0.0, np.nan]}
        case "nothing":
            return None
        case "sum":
            return payload["model"].sum()
    return values_of(name, step, payload["size"])

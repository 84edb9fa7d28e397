"""Runs every command that has --json on small settings, and outlines what it prints and stores."""

import csv
import json
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np

from hil.sweep import paper
from tests.released.support.frozen import outline
from tests.released.support.processes import hil_json, set_flags, simulator
from tests.released.support.python_api import SMALL_BENCH, UPLINK

_BENCH = ["lab", *set_flags(SMALL_BENCH)]
_SWEEP = ["--vary", "link.power_dbm=20", "--draws", 2, "--workers", 1]


def _run(folder, settings=None):
    printed = hil_json("run", *_BENCH, *set_flags(settings or {}), "--rounds", 2, "--out", folder)
    designs = np.load(folder / "designs.npy")
    return _stored(folder) | {
        "--json": outline(printed),
        "replay --json": outline(hil_json("replay", folder)),
        "designs.npy": outline({name: designs[name] for name in designs.dtype.names}),
        "symbols.npz": outline(dict(np.load(folder / "iq/000000-symbols.npz"))),
    }


def _run_values(folder):
    np.save(folder / "values.npy", np.arange(30).reshape(3, 10) * (1 + 1j))
    printed = hil_json("run", *_BENCH, "--values", folder / "values.npy", "--out", folder / "run")
    return {"--json": outline(printed), "mean.npy": outline(np.load(folder / "run/mean.npy"))}


def _compare(_folder):
    return {"--json": outline(hil_json("compare", *_BENCH, "--rounds", 1))}


def _solve(folder):
    np.save(folder / "h.npy", UPLINK)
    return {"--json": outline(hil_json("solve", folder / "h.npy"))}


def _sweep(folder):
    printed = hil_json("sweep", *_BENCH, *_SWEEP, "--measured", "--set", "run.rounds=1", "--out", folder)
    return {"--json": outline(printed)} | _stored(folder)


def _figures(folder):
    """The whole figures take minutes, so only the first is made, with one point."""
    small = replace(paper.EXPERIMENTS[0], values=(10,), draws=1)
    with patch.object(paper, "EXPERIMENTS", [small]):
        printed = hil_json("figures", "--out", folder, "--workers", 1)
    return {"--json": outline(printed), "files": _files(folder)}


def _calibrate(folder):
    printed = hil_json("calibrate", *_BENCH, "--out", folder / "calibration.json")
    return {"--json": outline(printed)} | _stored(folder)


def _estimate(folder):
    generator = np.random.default_rng(0)
    pilot = np.exp(2j * np.pi * generator.random(200))
    capture = generator.normal(0, 0.001, (1000, 2)).view(complex)[:, 0]
    capture[400:600] += 0.5 * pilot
    np.save(folder / "pilot.npy", pilot)
    np.save(folder / "capture.npy", capture)
    options = ["--pilot", folder / "pilot.npy", "--sample-rate", 1e6]
    return {"--json": outline(hil_json("estimate", folder / "capture.npy", *options))}


def _doctor(_folder):
    return {"--json": outline(hil_json("doctor", "lab"))}


def _sim(_folder):
    with simulator("virtual-pluto") as printed:
        return {"--json": outline(printed)}


def _files(folder):
    return {str(path.relative_to(folder)): "file" for path in sorted(folder.rglob("*")) if path.is_file()}


def _stored(folder):
    """The folder's files, the keys of those in JSON, and the columns of its tables by position."""
    found = {"files": _files(folder)}
    for name in found["files"]:
        if name.endswith((".json", "000000.sigmf-meta")):
            kinds = outline(json.loads((folder / name).read_text("utf-8")))
            # Which packages a run lists is not promised, and test_config.py holds the configuration's keys.
            found[name] = {k: v for k, v in kinds.items() if ".versions." not in k and ".config." not in k}
        elif name.endswith(".csv"):
            with (folder / name).open(encoding="utf-8") as table:
                found[name] = {column: f"column {n}" for n, column in enumerate(next(csv.reader(table)))}
    return found


OUTPUTS = {
    "run": _run,
    "run --values": _run_values,
    "run, real and orthogonal": partial(
        _run, settings={"frame.encoding": "real", "frame.access": "orthogonal"}
    ),
    "compare": _compare,
    "solve": _solve,
    "sweep": _sweep,
    "figures": _figures,
    "calibrate": _calibrate,
    "estimate": _estimate,
    "doctor": _doctor,
    "sim": _sim,
}

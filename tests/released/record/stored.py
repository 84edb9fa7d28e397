"""Records what users store: two finished sweeps, a run in each version of the folder, and a bench file."""

from contextlib import chdir

import numpy as np

from hil.cli.main import app
from hil.config import load_config
from tests.released.record.files import save
from tests.released.support.frozen import NEWEST
from tests.released.support.processes import hil_json

_SWEEPS = {
    "sweep-formula": "--vary link.power_dbm=10,30 --scheme joint --scheme isotropic --draws 3 --seed 5",
    "sweep-measured": (
        "--vary sim.phase_walk_deg=1,10 --measured --draws 2 --seed 5 --set run.rounds=3 --set sim.antennas=2"
        ' --set frame.data_symbols=512 --set devices=[{name="desk"},{name="shelf"}]'
    ),
}
_RUN = (
    "--rounds 2 --seed 7 --set sim.antennas=2 --set sim.devices=2 --set frame.data_symbols=256"
    " --set record.iq_rounds=0"
)
_SMALL = "--seed 7 --set sim.devices=2 --set sim.antennas=1 --set record.iq_rounds=1"
_RUNS_WITH_IQ = {
    # Real symbols, and a phase that moves fast enough for several segments and combiners.
    "run-v2": "free-running --rounds 2 --set frame.encoding=real --set link.sample_rate_hz=521e3"
    " --set sim.phase_walk_deg=40 --set frame.data_symbols=5000",
    "run-v3": "lab --rounds 2 --set frame.access=orthogonal --set frame.data_symbols=256",
    "run-values": "lab --values values.npy --weights 2,1 --set frame.data_symbols=256",
}


def record():
    sweeps = {}
    for name, options in _SWEEPS.items():
        command = ["sweep", *options.split(), "--workers", "1"]
        sweeps[name] = {"command": command, "printed": hil_json(*command, "--out", NEWEST / name)}
        for plot in (NEWEST / name).glob("plot.*"):  # large, and drawn anew whenever the folder is opened
            plot.unlink()
    save("sweeps.json", sweeps)
    hil_json("run", *_RUN.split(), "--out", NEWEST / "run")
    _record_runs_with_iq()
    app(["init", str(NEWEST / "bench.toml")], standalone_mode=False)
    files = ("bench.toml", "run/config.toml")
    save("loaded-files.json", {name: load_config(NEWEST / name).model_dump() for name in files})


def _record_runs_with_iq():
    with chdir(NEWEST):
        np.save("values.npy", np.random.default_rng(0).normal(20.0, 3.0, (2, 1000)).astype(np.float32))
        for name, options in _RUNS_WITH_IQ.items():
            hil_json("run", *options.split(), *_SMALL.split(), "--out", name)
    path = NEWEST / "run-values/values.json"  # it names the values' file by a path of this computer
    path.write_text(path.read_text("utf-8").replace(f"{NEWEST}/", ""), "utf-8")
    save("replays.json", {name: hil_json("replay", NEWEST / name) for name in _RUNS_WITH_IQ})

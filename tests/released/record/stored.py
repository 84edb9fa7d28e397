"""Records what users store: two finished sweeps, a run, and a bench file."""

from hil.cli.main import app
from hil.config import load_config
from tests.released.record.files import save
from tests.released.support.frozen import RELEASED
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


def record():
    sweeps = {}
    for name, options in _SWEEPS.items():
        command = ["sweep", *options.split(), "--workers", "1"]
        sweeps[name] = {"command": command, "printed": hil_json(*command, "--out", RELEASED / name)}
        (RELEASED / name / "plot.png").unlink()  # large, and drawn anew whenever the folder is opened
    save("sweeps.json", sweeps)
    hil_json("run", *_RUN.split(), "--out", RELEASED / "run")
    app(["init", str(RELEASED / "bench.toml")], standalone_mode=False)
    files = ("bench.toml", "run/config.toml")
    save("loaded-files.json", {name: load_config(RELEASED / name).model_dump() for name in files})

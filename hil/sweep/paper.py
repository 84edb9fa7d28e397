"""The paper's three figures, each from one sweep or two."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hil.host.files import write_whole
from hil.sweep.folder import MANIFEST, PLOTS, refuse_to_overwrite
from hil.sweep.panels import draw_gap, draw_mse
from hil.sweep.plan import SweepPlan, make_plan
from hil.sweep.plot import caption, finish, new_figure
from hil.sweep.results import SweepRow

SCHEMES = ("joint", "alternating", "isotropic", "time-division", "time-division-equal")
_SLOW_SCHEME = "alternating"
_LEGEND = {"alternating": "alternating (the paper's algorithm)"}
_POWERS_DBM = (10, 15, 20, 25, 30, 35, 40)


@dataclass(frozen=True)
class Experiment:
    """Every scheme runs on the same `draws`. With `fast_draws`, all but the slow one also run on more."""

    name: str
    title: str
    key: str
    values: tuple[int, ...]
    overrides: dict[str, Any]
    draws: int
    fast_draws: int | None = None

    def plans(self) -> dict[str, SweepPlan]:
        """By the name of each one's folder."""
        runs: dict[str, tuple[tuple[str, ...], int]] = {self.name: (SCHEMES, self.draws)}
        if self.fast_draws:
            fast = tuple(scheme for scheme in SCHEMES if scheme != _SLOW_SCHEME)
            runs[f"{self.name}-fast"] = fast, self.fast_draws
        return {
            folder: make_plan({self.key: self.values}, schemes, "ideal", self.overrides, draws, False)
            for folder, (schemes, draws) in runs.items()
        }

    def files(self, out: Path) -> dict[str, Path]:
        """The figure's images, by suffix."""
        return {suffix: out / f"paper-{self.name}.{suffix}" for suffix in PLOTS}


EXPERIMENTS = (
    Experiment(
        "power",
        "MSE against power: 4 antennas, 4 devices at 10 m",
        "link.power_dbm",
        _POWERS_DBM,
        {},
        draws=50,
    ),
    Experiment(
        "devices",
        "MSE against the number of devices: 40 antennas, 20 dBm, all at 10 m",
        "sim.devices",
        (4, 10, 20, 30, 40),
        {"sim.antennas": 40, "link.power_dbm": 20},
        draws=4,
        fast_draws=100,
    ),
    Experiment(
        "near-far",
        "MSE against power: 4 antennas, devices at 5, 10, 15 and 20 m",
        "link.power_dbm",
        _POWERS_DBM,
        {"sim.distances_m": [5, 10, 15, 20]},
        draws=50,
    ),
)


def check_folder(out: Path) -> None:
    """A PDF or SVG without its sweep beside it is the user's own. A PNG is replaced, as in release 0.1.0."""
    for experiment in EXPERIMENTS:
        manifest, files = out / experiment.name / MANIFEST, experiment.files(out)
        if not manifest.is_file():
            refuse_to_overwrite((files["pdf"], files["svg"]), str(manifest))


def write_figure(experiment: Experiment, results: dict[str, list[SweepRow]], out: Path) -> None:
    """`results` holds the rows of each of the experiment's plans. A panel never mixes numbers of draws."""
    every = results[experiment.name]
    most = results.get(f"{experiment.name}-fast", every)
    with new_figure(1, 2) as (figure, ((left, right),)):
        draw_mse(left, experiment.key, most)
        curves = draw_gap(right, experiment.key, every)
        curves = {_LEGEND.get(name, name): curve for name, curve in curves.items()}
        note = caption(every)
        if most is not every:
            left.set_title(f"{experiment.fast_draws} draws, without {_SLOW_SCHEME}")
            right.set_title(f"the first {experiment.draws} of those draws, every scheme")
            note = (
                f"The paper's algorithm is slow at this size, so it has fewer draws. {caption(most + every)}"
            )
        images = finish(figure, experiment.title, curves, f"By formula, on ideal radios. {note}")
    for suffix, image in images.items():
        write_whole(experiment.files(out)[suffix], image)

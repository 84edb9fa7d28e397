"""Simultaneous and orthogonal access side by side, on the same radios."""

from dataclasses import dataclass
from statistics import median

from hil.config import Config, with_overrides
from hil.errors import BenchError
from hil.observers.events import Observer
from hil.results import RoundResult
from hil.testbed.testbed import Testbed
from hil.units import SAMPLES_PER_SYMBOL

_MAX_CHARGE_FRACTION = 0.99  # as the key allows
_EQUAL_TIME_RATIO = 1.05  # rounds within this ratio count as equally long
_MAX_TRIES = 5  # each may halve the extra charge, so the last has as little as a sixteenth


@dataclass(frozen=True)
class AccessRow:
    """MSEs are over the valid rounds. Times and energies are a round's, and energies those of all devices."""

    access: str
    devices: int
    charge_fraction: float
    rounds: int
    valid_rounds: int
    measured_mse: float | None
    predicted_mse: float | None
    optimal_mse: float | None
    round_s: float  # the median, which leaves out the rounds that fill the pipeline
    harvested_j: float
    spent_j: float
    power_calibrated: bool


def compare_access(config: Config, observer: Observer) -> list[AccessRow]:
    """The third row is simultaneous again, and spends the air time that it saves on a longer charge."""
    simultaneous, orthogonal = (
        _row(with_overrides(config, {"frame.access": access}), observer)
        for access in ("simultaneous", "orthogonal")
    )
    extra_s = max(0.0, orthogonal.round_s - simultaneous.round_s)
    for _ in range(_MAX_TRIES):
        equal_time = _row(_with_longer_charge(config, extra_s), observer)
        if equal_time.round_s <= _EQUAL_TIME_RATIO * orthogonal.round_s:
            break
        # After a long charge the air idles, so that the data goes out on a fresh beacon.
        extra_s = max(extra_s - (equal_time.round_s - orthogonal.round_s), extra_s / 2)
    return [simultaneous, orthogonal, equal_time]


def _with_longer_charge(config: Config, extra_s: float) -> Config:
    link = config.link
    data_s = config.frame.data_symbols * SAMPLES_PER_SYMBOL / link.sample_rate_hz
    ratio = link.charge_fraction / (1 - link.charge_fraction) + extra_s / data_s
    fraction = min(ratio / (1 + ratio), _MAX_CHARGE_FRACTION)
    return with_overrides(config, {"frame.access": "simultaneous", "link.charge_fraction": fraction})


def _row(config: Config, observer: Observer) -> AccessRow:
    times_s: list[float] = []

    def keep_air_time(result: RoundResult) -> None:
        if result.valid and result.air_s is not None:
            times_s.append(result.air_s)

    with Testbed(config) as bench:
        bench._observer = observer
        run = bench.run(on_round=keep_air_time)
    if not times_s:
        raise BenchError(
            f"Every {config.frame.access} round was flagged: {', '.join(run.faults)}. Try `hil run` first."
        )
    return AccessRow(
        config.frame.access,
        len(run.devices),
        config.link.charge_fraction,
        run.rounds,
        run.valid_rounds,
        run.measured_mse,
        run.predicted_mse,
        run.optimal_mse,
        median(times_s),
        sum(device.harvested_j for device in run.devices) / run.rounds,
        sum(device.spent_j for device in run.devices) / run.rounds,
        run.power_calibrated,
    )

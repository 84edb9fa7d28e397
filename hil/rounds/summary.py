"""A run's figures, gathered round by round in constant memory."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from hil.rounds.budget import ADVICE
from hil.rounds.results import RoundResult


@dataclass(frozen=True)
class DeviceSummary:
    name: str
    harvested_j: float  # over all rounds; on a nominal scale unless the power is calibrated
    spent_j: float
    unpowered_rounds: int
    missed_rounds: int  # the average was taken without it


@dataclass(frozen=True)
class Summary:
    """MSEs are linear means over the valid rounds, and None where there are none."""

    rounds: int
    valid_rounds: int
    measured_mse: float | None
    predicted_mse: float | None
    optimal_mse: float | None  # needs the simulator's truth
    error_budget: dict[
        str, float
    ]  # over the valid rounds or, if most were flagged, over all that were measured
    fix_first: str | None  # the largest part of the budget
    faults: dict[str, int]  # rounds flagged with each cause
    devices: list[DeviceSummary]
    simulated: bool
    power_calibrated: bool
    air_s: float | None = None  # the rounds' time on the access point's counter, if all of them state it
    air_use: float | None = None  # the share of it that carried charge or data
    downlink: str | None = None  # "reciprocal" or "reported": how the last round's beam was aimed
    absent_boards: dict[str, int] = field(default_factory=dict)  # rounds that went without each board

    @property
    def advice(self) -> str | None:
        return ADVICE.get(self.fix_first or "")


class _Means:
    def __init__(self) -> None:
        self._sums: defaultdict[str, float] = defaultdict(float)
        self._counts: Counter[str] = Counter()

    def add(self, values: dict[str, float | None] | dict[str, float]) -> None:
        for name, value in values.items():
            if value is not None:
                self._sums[name] += value
                self._counts[name] += 1

    def result(self) -> dict[str, float]:
        return {name: total / self._counts[name] for name, total in self._sums.items()}


class Tally:
    def __init__(self) -> None:
        self.rounds = self.valid_rounds = 0
        self._mse, self._valid_budget, self._whole_budget = _Means(), _Means(), _Means()
        self._faults: Counter[str] = Counter()
        self._absent_boards: Counter[str] = Counter()
        self._devices: dict[str, DeviceSummary] = {}
        self._timed_rounds, self._air_s, self._used_s = 0, 0.0, 0.0

    def add(self, result: RoundResult) -> None:
        self.rounds += 1
        self._faults.update({str(fault.cause) for fault in result.faults})
        self._absent_boards.update(result.absent_boards)
        self._whole_budget.add(result.error_budget or {})
        if result.air_s is not None and result.air_use is not None:
            self._timed_rounds += 1
            self._air_s += result.air_s
            self._used_s += result.air_s * result.air_use
        if result.valid:
            self.valid_rounds += 1
            self._valid_budget.add(result.error_budget or {})
            self._mse.add(
                {
                    "measured": result.measured_mse,
                    "predicted": result.predicted_mse,
                    "optimal": result.optimal_mse,
                }
            )
        for device in result.devices:
            so_far = self._devices.get(device.name, DeviceSummary(device.name, 0.0, 0.0, 0, 0))
            self._devices[device.name] = DeviceSummary(
                device.name,
                so_far.harvested_j + device.harvested_j,
                so_far.spent_j + device.spent_j,
                so_far.unpowered_rounds + device.unpowered,
                so_far.missed_rounds + (result.measured_mse is not None and not device.averaged),
            )

    def summary(self, *, simulated: bool, power_calibrated: bool, downlink: str | None = None) -> Summary:
        mse = self._mse.result()
        budget = (self._valid_budget if 2 * self.valid_rounds >= self.rounds else self._whole_budget).result()
        is_timed = self._timed_rounds == self.rounds and self._air_s > 0
        return Summary(
            rounds=self.rounds,
            valid_rounds=self.valid_rounds,
            measured_mse=mse.get("measured"),
            predicted_mse=mse.get("predicted"),
            optimal_mse=mse.get("optimal"),
            error_budget=budget,
            fix_first=max(budget, key=budget.__getitem__, default=None),
            faults=dict(sorted(self._faults.items())),
            devices=list(self._devices.values()),
            simulated=simulated,
            power_calibrated=power_calibrated,
            air_s=self._air_s if is_timed else None,
            air_use=self._used_s / self._air_s if is_timed else None,
            downlink=downlink,
            absent_boards=dict(sorted(self._absent_boards.items())),
        )

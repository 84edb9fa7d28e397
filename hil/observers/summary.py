"""A run's figures, gathered round by round in constant memory."""

from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field, replace

from hil.config import Config
from hil.observers.advice import Estimates, Evidence, Snapshot, advise
from hil.protocol.faults import Fault
from hil.results import RoundResult

_ROUNDS_FOR_ADVICE = 8  # the advice averages over their channels, as one draw of a fading link would mislead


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
    # Over the valid rounds or, if most were flagged, over all that were measured.
    error_budget: dict[str, float]
    fix_first: str | None  # the largest part of the budget
    faults: dict[str, int]  # rounds flagged with each cause
    devices: list[DeviceSummary]
    simulated: bool
    power_calibrated: bool
    air_s: float | None = None  # the rounds' time by the access point's clock, if all of them state it
    air_use: float | None = None  # the share of it that carried charge or data
    downlink: str | None = None  # "reciprocal" or "reported": how the last round's beam was aimed
    absent_boards: dict[str, int] = field(default_factory=dict)  # rounds that went without each board
    advice: str | None = None  # what to change first, and the gain to expect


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
        self._mse, self._valid_budget, self._measured_budget = _Means(), _Means(), _Means()
        self._faults: Counter[str] = Counter()
        self._faults_by_radio: Counter[Fault] = Counter()
        self._snapshots: deque[Snapshot] = deque(maxlen=_ROUNDS_FOR_ADVICE)
        self._absent_boards: Counter[str] = Counter()
        self._devices: dict[str, DeviceSummary] = {}
        self._timed_rounds, self._air_s, self._used_s = 0, 0.0, 0.0

    def add(self, result: RoundResult, estimates: Estimates | None = None) -> None:
        """`estimates` stand in for the signals of a stored round."""
        if signals := result.signals:
            estimates = signals.uplink, signals.downlink, signals.noise_w
        if result.valid and estimates and (snapshot := Snapshot.of(result.devices, estimates)).device_indices:
            self._snapshots.append(snapshot)
        self.rounds += 1
        self._faults_by_radio.update(result.faults)
        self._faults.update({str(fault.cause) for fault in result.faults})
        self._absent_boards.update(result.absent_boards)
        self._measured_budget.add(result.error_budget or {})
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
        """Without advice, which takes a few calls of the solver."""
        mse = self._mse.result()
        budget = (
            self._valid_budget if 2 * self.valid_rounds >= self.rounds else self._measured_budget
        ).result()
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

    def advised_summary(
        self, config: Config, *, seeded: bool, power_calibrated: bool, downlink: str | None
    ) -> Summary:
        """`seeded` is false for the rounds of a user's own values."""
        summary = self.summary(
            simulated=config.simulated, power_calibrated=power_calibrated, downlink=downlink
        )
        flagged = self.rounds - self.valid_rounds
        evidence = Evidence(
            config,
            summary.error_budget,
            list(self._snapshots),
            self.rounds,
            flagged,
            self._faults_by_radio,
            seeded,
        )
        return replace(summary, advice=advise(evidence))

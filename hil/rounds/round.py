"""One round: its own state and faults, and its six steps."""

from collections.abc import Generator
from enum import Enum, auto

from hil.access_point.access_point import AccessPoint
from hil.access_point.aggregation import DataPart
from hil.access_point.charging import ChargePart
from hil.access_point.frame import Part
from hil.access_point.planning import Planner
from hil.access_point.sounding import PilotPart
from hil.access_point.transceiver import FRAME_GAP_SAMPLES
from hil.access_point.view import DeviceView
from hil.config.schema import ACCESS_POINT
from hil.phy.combining import is_interfered, measured_mse
from hil.protocol.faults import Cause, Faults
from hil.protocol.messages import Report
from hil.rounds.budget import (
    combined_echo_power,
    error_terms,
    expected_phase_power,
    found_phase_power,
    timing_powers,
)
from hil.rounds.results import DeviceFigures, RoundResult, Signals
from hil.units import ComplexArray


class Stage(Enum):
    """Which of its parts a round has come to."""

    PILOTS = auto()
    CHARGE = auto()
    DATA = auto()


def frame_samples(access_point: AccessPoint, data_symbols: int) -> int:
    """The length of a frame that holds all three parts of a round, from one frame's start to the next."""
    beacon = access_point.transceiver.waveforms.beacon_samples
    pilots = PilotPart.samples(access_point, len(access_point.devices))
    charge = ChargePart.samples(access_point.charge_samples)
    return DataPart.samples(data_symbols) + beacon + pilots + charge + beacon + FRAME_GAP_SAMPLES


class Round:
    """Averages `symbols`, (devices, n) and of at most unit power, over the air."""

    def __init__(
        self, access_point: AccessPoint, planner: Planner, index: int, symbols: ComplexArray
    ) -> None:
        self._access_point, self._planner = access_point, planner
        self.index, self._symbols, self.data_symbols = index, symbols, symbols.shape[1]
        self._ticket = access_point.new_ticket()
        self._steps = self._six_steps()
        self.stage = Stage.PILOTS
        self.faults = Faults()
        self.parts: list[Part] = []
        self.result: RoundResult | None = None
        for device in access_point.devices:
            if cause := device.why_unfit:
                self.faults.flag(device.name, cause)

    def advance(self) -> None:
        """Go on to the next part, once the last has been collected. After the data comes the result."""
        next(self._steps, None)

    def close(self) -> None:
        """Let go of its captures now. They are large, and its steps and parts refer back to it."""
        self._steps.close()
        self.parts = []

    def _six_steps(self) -> Generator[None, None, None]:
        """Each `yield` waits for that part to go on the air and be collected."""
        access_point, faults, ticket, index = self._access_point, self.faults, self._ticket, self.index
        # 1. Sound
        pilots = PilotPart(access_point, faults, ticket)
        self._begin(Stage.PILOTS, pilots)
        yield
        if pilots.must_repeat:
            pilots = PilotPart(access_point, faults, ticket)
            self._begin(Stage.PILOTS, pilots)
            yield
        # 2. Design
        plan = self._planner.design(access_point)
        # 3. Charge
        charge = ChargePart(access_point, faults, plan.covariance, access_point.charge_samples, ticket, index)
        self._begin(Stage.CHARGE, charge)
        yield
        plan = self._planner.fit_to_harvest(access_point, plan, charge.heard)
        # 4. Broadcast, and 5. Aggregate
        data = DataPart(pilots, plan, self._symbols, index, on_queued=self._predict)
        self._begin(Stage.DATA, data)
        yield
        # 6. Measure
        self.result = self._measure(pilots, charge, data)

    def cut_short(self) -> RoundResult:
        devices = tuple(
            DeviceFigures(
                device.name,
                device.lock.state,
                False,
                False,
                harvested_j=self._harvested_j(device),
                spent_j=self._spent_j(device),
            )
            for device in self._access_point.devices
        )
        return RoundResult(self.index, tuple(sorted(self.faults)), devices)

    def _begin(self, stage: Stage, part: Part) -> None:
        self.stage = stage
        self.parts.append(part)

    def _predict(self, data: DataPart) -> None:
        self._timing_power = timing_powers(self._access_point, data.slots)
        self._echo_power = combined_echo_power(data)
        phase = expected_phase_power(data)
        self._predicted_mse = sum(error_terms(data, phase, self._timing_power, self._echo_power).values())

    def _measure(self, pilots: PilotPart, charge: ChargePart, data: DataPart) -> RoundResult:
        """The only place where the estimate meets the known symbols."""
        terms = error_terms(
            data, found_phase_power(data), self._timing_power, self._echo_power, data.reception.clipped_share
        )
        noise_power = self._access_point.transceiver.noise.through(data.combiner) / data.divisor**2
        expected_in_nulls = noise_power, terms["timing"], terms["echoes"]
        if not data.reception.flags and is_interfered(data.combined, *expected_in_nulls):
            self.faults.flag(ACCESS_POINT, Cause.INTERFERENCE)
        if not self.faults:
            self._access_point.phase_forecaster.learn(data.forecast_var, data.phase_left, data.has_sent)
        if not data.averaged.any():
            return self.cut_short()
        mse = measured_mse(data.combined.estimate, self._symbols[data.averaged])
        return RoundResult(
            index=self.index,
            faults=tuple(sorted(self.faults)),
            devices=self._device_figures(charge, data),
            measured_mse=mse,
            predicted_mse=self._predicted_mse,
            error_budget=terms | {"unexplained": mse - sum(terms.values())},
            signals=self._signals(pilots, data),
        )

    def _device_figures(self, charge: ChargePart, data: DataPart) -> tuple[DeviceFigures, ...]:
        figures, designed_w = [], data.plan.received_w
        for k, device in enumerate(self._access_point.devices):
            harvest = charge.heard.get(device) or Report()
            is_powered = harvest.available_w > 0 and data.plan.uplink[:, k].any()
            figures.append(
                DeviceFigures(
                    name=device.name,
                    lock=device.lock.state,
                    averaged=bool(data.averaged[k]),
                    unpowered=bool(data.averaged[k] and not is_powered),
                    designed_w=float(designed_w[k]),
                    received_w=harvest.received_w,
                    phase_error_rad=float(data.phase_error_rad[k]),
                    harvested_j=self._harvested_j(device),
                    spent_j=self._spent_j(device),
                )
            )
        return tuple(figures)

    def _harvested_j(self, device: DeviceView) -> float:
        return sum((part.heard[device].harvested_j for part in self.parts if device in part.heard), 0.0)

    def _spent_j(self, device: DeviceView) -> float:
        return sum((part.sent[device].spent_j for part in self.parts if device in part.sent), 0.0)

    def _signals(self, pilots: PilotPart, data: DataPart) -> Signals:
        transceiver, plan = self._access_point.transceiver, data.plan
        return Signals(
            uplink=plan.uplink,
            downlink=plan.downlink,
            noise_w=transceiver.noise.per_antenna_w.copy(),
            covariance=plan.covariance,
            coefficients=plan.coefficients,
            combiner=data.combiner,
            symbols=self._symbols,
            estimate=data.combined.estimate,
            subcarrier=transceiver.waveforms.subcarrier,
            pilots=pilots.recording,
            data=data.recording,
        )

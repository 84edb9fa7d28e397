"""Step 3: the energy beam, then a beacon. Each device reports what it harvested."""

import numpy as np

from hil.access_point.access_point import AccessPoint, Reports
from hil.access_point.slots.frame import Frame, Slot, SlotResult
from hil.access_point.slots.lengths import AFTER_CHARGE_SAMPLES
from hil.access_point.tracking import DeviceState
from hil.protocol.faults import Faults
from hil.protocol.messages import NO_SEQUENCE_NUMBER, Measure, Report
from hil.radio.frontend import Burst, Reception
from hil.units import ComplexArray, RealArray

_QUIET_SAMPLES = 160  # before the beam: a device takes the power there for its noise, and subtracts it
# The data is sent on the frequency that a device has after the charge. Beacons a whole latency apart give an
# old one, and may slip a cycle. So a charge that follows a longer silence opens with a beacon too.
OLDEST_BEACON_S = 0.04


class ChargeSlot(Slot):
    """Without `round_index` it belongs to no round, and only fills the stores."""

    def __init__(
        self,
        frame: Frame,
        faults: Faults,
        samples: ComplexArray,
        sequence_number: int = NO_SEQUENCE_NUMBER,
        round_index: int | None = None,
        sounded_at: int = 0,
    ) -> None:
        super().__init__(frame, faults, sequence_number)
        self._sounded_at, length, opening_at = sounded_at, samples.shape[1], None
        if round_index is not None:
            opening_at = frame.opening_beacon(OLDEST_BEACON_S * self.access_point.transceiver.rate_hz)
        frame.clear_of_beacon(_QUIET_SAMPLES)
        at = frame.reserve(length + AFTER_CHARGE_SAMPLES)
        frame.bursts.append(Burst(at, samples, length))
        self._command = Measure(
            ticket=sequence_number,
            round=round_index,
            at=at,
            length=length,
            beacon_at=frame.beacon(),
            opening_beacon_at=opening_at,
        )
        self.end = frame.free_at

    def listen_command(self, device: DeviceState) -> Measure:
        return self._command

    def receive(self, acks: Reports, reports: Reports, reception: Reception | None) -> SlotResult:
        rate_hz, length = self.access_point.transceiver.rate_hz, self._command.length
        for device, report in reports.items():
            is_beamed_at = self._command.round is not None and self.access_point.targets[device.index] > 0
            if is_beamed_at and report.received_w > 0 and not report.faults:
                device.energy.take_charge(harvester_efficiency(report, length / rate_hz))
                device.motion.take_change(report.channel_change, (self.end - self._sounded_at) / rate_hz)
        return SlotResult(self, acks, reports, reception, payload_samples=length)


def harvester_efficiency(report: Report, duration_s: float) -> float:
    return min(1.0, report.harvested_j / (report.received_w * duration_s)) if report.received_w else 0.0


def available_power_w(access_point: AccessPoint, reports: Reports) -> RealArray:
    """The most that each device's |b|² may be, from the reports on a charge."""
    return np.array(
        [
            reports[each].available_w if each in reports and each.locked else 0.0
            for each in access_point.devices
        ]
    )

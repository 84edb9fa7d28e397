"""Step 3: the energy beam, then a beacon. Each device reports what it harvested."""

from hil.access_point.access_point import AccessPoint, Reports
from hil.access_point.frame import Layout, Part
from hil.access_point.view import DeviceView
from hil.phy.waveforms import slot_samples
from hil.protocol.faults import Faults
from hil.protocol.messages import NO_TICKET, Measure, Report
from hil.radio.frontend import Burst, Reception
from hil.units import ComplexArray

_ECHO_SAMPLES = slot_samples(48)  # between the beam and the beacon, which is 10 dB weaker
_QUIET_SAMPLES = 160  # before the beam: a device takes the power there for its noise, and subtracts it
# The data is sent on the frequency that a device has after the charge. Beacons a whole latency apart give
# an old one, and may miscount the turns. So a charge that follows a longer silence opens with a beacon too.
OLDEST_BEACON_S = 0.04


class ChargePart(Part):
    """Without `round_index`, it is a charge that belongs to no round, and only fills the stores."""

    def __init__(
        self,
        access_point: AccessPoint,
        faults: Faults,
        covariance: ComplexArray,
        length: int,
        ticket: int = NO_TICKET,
        round_index: int | None = None,
        sounded_at: int = 0,
    ) -> None:
        super().__init__(access_point, faults, ticket)
        self._waveform = access_point.transceiver.energy_samples(covariance, length)
        self._length, self._round_index, self._sounded_at = length, round_index, sounded_at

    @staticmethod
    def samples(length: int) -> int:
        """Its length, without the beacon."""
        return length + _ECHO_SAMPLES

    @property
    def payload_samples(self) -> int:
        return self._length

    def place(self, layout: Layout) -> None:
        wants_pair = self._round_index is not None and self.access_point.all_take_batches
        most_age = OLDEST_BEACON_S * self.access_point.transceiver.rate_hz
        self._opening_at = layout.opening_beacon(most_age) if wants_pair else None
        layout.clear_of_beacon(_QUIET_SAMPLES)
        self._at = layout.reserve(self.samples(self._length))
        layout.bursts.append(Burst(self._at, self._waveform, self._length))
        self._beacon_at = layout.beacon()

    def report_order(self, device: DeviceView) -> Measure:
        return Measure(
            ticket=self.ticket,
            round=self._round_index,
            at=self._at,
            length=self._length,
            beacon_at=self._beacon_at,
            opening_beacon_at=self._opening_at,
        )

    def take_heard(self, reports: Reports, reception: Reception | None) -> None:
        self.heard = reports
        since_sounding_s = (self.end - self._sounded_at) / self.access_point.transceiver.rate_hz
        for device, report in reports.items():
            is_aimed_at = self._round_index is not None and self.access_point.targets[device.index] > 0
            if is_aimed_at and report.received_w > 0 and not report.faults:
                device.energy.take_charge(self.efficiency(report))
                device.motion.take_change(report.channel_change, since_sounding_s)

    def efficiency(self, report: Report) -> float:
        """Harvested over received."""
        rate_hz = self.access_point.transceiver.rate_hz
        return min(1.0, report.harvested_j * rate_hz / (report.received_w * self._length))

"""Step 1, and any pilots after data: a beacon, a pilot from each device in turn, and the channel estimates.

Device k's pilot arrives through  h_k·√p_k·exp(jε_k).  Its power p_k is in the device's acknowledgement, and
the error ε_k in its predicted phase is in its report on the beacon.
"""

import cmath
from collections.abc import Callable, Sequence

from hil.access_point.access_point import Reports
from hil.access_point.slots.frame import Frame, Slot, SlotResult
from hil.access_point.tracking import DeviceState
from hil.access_point.tracking.channel import PilotEstimate
from hil.config.schema import ACCESS_POINT
from hil.phy.bursts import GUARD_SAMPLES, MARGIN_SAMPLES, uplink_window
from hil.phy.estimation import mean_power
from hil.protocol.faults import Cause, Faults
from hil.protocol.messages import Command, Listen, SendPilot
from hil.radio.frontend import Reception
from hil.results import Annotation


class PilotSlot(Slot):
    """Time division keeps the pilots orthogonal, whatever their timing and power.

    Pilots are `paid` for from the harvest. Calibration's are not, and change no tracked channel. A second
    beacon follows them, or the oscillators' error variance would hide the synthesisers' phase walk.
    """

    def __init__(
        self,
        frame: Frame,
        faults: Faults,
        sequence_number: int,
        devices: Sequence[DeviceState],
        power_w: Callable[[DeviceState], float],
        paid: bool = True,
    ) -> None:
        super().__init__(frame, faults, sequence_number)
        lengths = self.access_point.lengths
        pilot_samples = self.access_point.transceiver.waveform.pilot_samples
        self._paid, self._beacons_at = paid, [frame.beacon()]
        first_at = frame.reserve(lengths.pilots(len(devices))) + MARGIN_SAMPLES
        self._commands = {
            device: SendPilot(
                ticket=sequence_number,
                at=first_at + position * lengths.pilot_spacing,
                advance_samples=device.channel.advance_samples,
                ranging=False,
                power_w=power_w(device),
                level_w=device.energy.level_w,
                paid=paid,
            )
            for position, device in enumerate(devices)
        }
        self.window = uplink_window(first_at, max(0, len(devices) * lengths.pilot_spacing - GUARD_SAMPLES))
        self.annotations = tuple(
            Annotation(f"pilot {device.name}", command.at - self.window[0], pilot_samples)
            for device, command in self._commands.items()
        )
        if not paid:
            self._beacons_at.append(frame.beacon())
        self.end = frame.free_at

    def send_commands(self) -> dict[DeviceState, Command]:
        return dict(self._commands)

    def listen_command(self, device: DeviceState) -> Listen:
        return Listen(
            ticket=self.sequence_number, stage="sounding", beacons_at=self._beacons_at, wants_downlink=True
        )

    def receive(self, acks: Reports, reports: Reports, reception: Reception | None) -> SlotResult:
        assert reception is not None
        pilots = {} if reception.flags - {Cause.CLIPPED} else self._estimate(acks, reports, reception)
        if self._paid:
            self._track(pilots, acks, reports)
        clean = (device for device, pilot in pilots.items() if not pilot.was_disturbed)
        estimates = {device: estimate for device in clean if (estimate := device.channel.estimate)}
        return SlotResult(self, acks, reports, reception, pilots=pilots, estimates=estimates)

    def _estimate(
        self, acks: Reports, reports: Reports, reception: Reception
    ) -> dict[DeviceState, PilotEstimate]:
        """Fit each pilot that arrived whole, and flag those that did not."""
        transceiver, pilots = self.access_point.transceiver, {}
        quiet = transceiver.sync.quiet_symbols(reception.samples, reception.start)
        if not (is_quiet := transceiver.noise.follow(quiet, mean_power(reception.samples))):
            self.faults.flag(ACCESS_POINT, Cause.INTERFERENCE)
        for device, report in reports.items():
            sent_w = acks[device].sent_w if device in acks else 0.0
            if not sent_w or Cause.LATE in report.faults or not device.locked:
                continue
            command = self._commands[device]
            fit = transceiver.waveform.fit_pilot(reception, command.at, transceiver.noise.symbol_w)
            if fit.is_broken and not reception.flags:
                self.faults.flag(device.name, Cause.BROKEN_PILOT)
                if is_quiet:  # or the interference explains it, and its timing is sound
                    device.channel.note_broken_pilot()
                continue
            scale = cmath.rect(sent_w**-0.5, -report.phase_error_rad)
            pilots[device] = PilotEstimate(
                uplink=fit.channel * scale,
                error_var=fit.error_var / sent_w,
                time_s=command.at / transceiver.rate_hz,
                oscillator_var=report.phase_spread_var,
                advance_samples=command.advance_samples,
                delay_samples=fit.delay_samples,
                delay_var=fit.delay_var,
                isi=fit.isi and fit.isi.scaled(scale),
                was_disturbed=not is_quiet or bool(reception.flags or report.faults),
            )
        return pilots

    def _track(self, pilots: dict[DeviceState, PilotEstimate], acks: Reports, reports: Reports) -> None:
        access_point, walk = self.access_point, self.access_point.uplink_walk
        for device, report in reports.items():
            if (pilot := pilots.get(device)) and not pilot.was_disturbed:
                if device.phase.has_jumped(pilot, walk):
                    self.faults.flag(device.name, Cause.PHASE_JUMP)
                elif step_rad := device.phase.step_rad(pilot, device.channel.estimate, walk):
                    device.channel.rotate_uplink(step_rad)
            averages = access_point.config.corrections.channel_averaging or pilot is None
            gain_changed = device in acks and acks[device].gain_changed
            device.channel.take_pilot(pilot, report, self.end, keeps_past=averages and not gain_changed)
        for device in access_point.retunes.retuned(reports):
            self.faults.flag(device.name, Cause.PHASE_JUMP)

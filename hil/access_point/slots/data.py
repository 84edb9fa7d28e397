"""Step 5: a group's devices send at once, a beacon follows, and the access point captures the sum."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hil.access_point.access_point import Reports
from hil.access_point.design.round_design import RoundDesign
from hil.access_point.slots.frame import Frame, Slot, SlotResult
from hil.access_point.slots.payload import Segment
from hil.access_point.tracking import DeviceState
from hil.access_point.transceiver import FRAME_GAP_SAMPLES
from hil.config.schema import ACCESS_POINT
from hil.phy.bursts import MARGIN_SAMPLES, uplink_window
from hil.protocol.faults import Cause
from hil.protocol.messages import Command, Listen, SendAsBroadcast, SendData
from hil.radio.frontend import Reception
from hil.results import Annotation
from hil.units import RealArray

_REFUSALS = frozenset({Cause.LATE, Cause.STALE_ORDER, Cause.MISSED_BROADCAST})
# An earlier beacon opens the data if it is no older than this share of the data's length.
_OLDEST_OPENING_BEACON = 0.25


@dataclass(frozen=True, eq=False)
class Transmission:
    """A data slot as the devices have acknowledged it. Arrays have an entry for every device."""

    segment: Segment
    design: RoundDesign  # with a zero coefficient for a device that will not send
    at: int
    averaged: np.ndarray  # whether the average is over that device, as far as this slot shows
    symbol_power: RealArray
    phase_var: RealArray  # of the phase that the device has predicted for its burst
    pilots_follow: bool


class DataSlot(Slot):
    """The round's data slot `number`. With `booked_at`, the devices have had b and that time over the air."""

    def __init__(
        self,
        frame: Frame,
        sounding: Slot,
        round_index: int,
        segment: Segment,
        design: RoundDesign,
        *,
        number: int,
        is_last: bool,
        pilots_follow: bool,
        booked_at: int | None,
    ) -> None:
        super().__init__(frame, sounding.faults, sounding.sequence_number)
        self._sounded_at = sounding.end
        self._round_index = round_index
        self._segment = segment
        self._design = design
        self._number, self._is_last, self._booked_at = number, is_last, booked_at
        self.awaits_pilots, lengths, opening_at = pilots_follow, self.access_point.lengths, None
        length = lengths.data(segment.count)
        if booked_at is None or frame.free_at + lengths.before_data <= booked_at:
            opening_at = frame.opening_beacon(FRAME_GAP_SAMPLES + _OLDEST_OPENING_BEACON * length)
            frame.clear_of_beacon(FRAME_GAP_SAMPLES)
        if booked_at is not None:
            frame.reserve(max(0, booked_at - frame.free_at))
        self._at = frame.reserve(length)
        self._beacons_at = [at for at in (opening_at, frame.beacon()) if at is not None]
        burst_samples = self.access_point.transceiver.waveform.data_samples(segment.count)
        self.window = uplink_window(self._at, burst_samples)
        self.annotations, self.end = (Annotation("data", MARGIN_SAMPLES, burst_samples),), frame.free_at

    def send_commands(self) -> dict[DeviceState, Command]:
        senders = self.access_point.senders_in(self._segment.group)
        if senders and self._booked_at not in (None, self._at):  # too late for the time that they know
            self.faults.flag(ACCESS_POINT, Cause.LATE)
            return {}
        return {device: self._send_command(device) for device in senders}

    def transmission(self, acks: Reports) -> Transmission:
        access_point, segment = self.access_point, self._segment
        phase_var, has_sent = np.zeros(len(access_point.devices)), np.zeros(len(access_point.devices), bool)
        # A device that is out of reach counts, and its value is all error. One of another group counts too,
        # unless its own slot shows otherwise.
        counts = [each.out_of_reach or each.index not in segment.group for each in access_point.devices]
        averaged = (access_point.targets > 0) & counts
        for device, ack in acks.items():
            if device.locked and _REFUSALS.isdisjoint(ack.faults):
                k = device.index
                averaged[k], has_sent[k], phase_var[k] = True, ack.sent_w > 0, ack.predicted_phase_var
        design = replace(self._design, coefficients=self._design.coefficients * has_sent)
        power = averaged * segment.payload.powers(segment.stretch)
        return Transmission(segment, design, self._at, averaged, power, phase_var, self.awaits_pilots)

    def listen_command(self, device: DeviceState) -> Listen:
        return Listen(
            ticket=self.sequence_number,
            stage="closing" if self._is_last else "midway",
            beacons_at=self._beacons_at,
        )

    def receive(self, acks: Reports, reports: Reports, reception: Reception | None) -> SlotResult:
        for device in self.access_point.devices:
            if cause := device.why_unfit:  # it may have dropped out in another round's slot
                self.faults.flag(device.name, cause)
        if self._is_last:
            self._flag_step_changes(reports)
        has_data = any(ack.sent_w > 0 for ack in acks.values())
        payload_samples = has_data * self.access_point.transceiver.waveform.payload_samples(
            self._segment.count
        )
        estimates = {device: estimate for device in reports if (estimate := device.channel.estimate)}
        return SlotResult(self, acks, reports, reception, payload_samples, estimates=estimates)

    def _send_command(self, device: DeviceState) -> SendData | SendAsBroadcast:
        advances = self.access_point.config.corrections.timing_advance
        fields: dict[str, Any] = {
            "ticket": self.sequence_number,
            "advance_samples": device.channel.advance_samples if advances else 0.0,
            "piece": self._number,  # the wire's name for a segment
            "is_last": self._is_last,
            **self._segment.payload.command_fields(device.index, self._segment.stretch),
        }
        if self._booked_at is not None:
            return SendAsBroadcast(**fields)
        [b] = self._design.coefficients[:, device.index].tolist()  # a command holds one subcarrier's
        return SendData(round=self._round_index, at=self._at, coefficient=(b.real, b.imag), **fields)

    def _flag_step_changes(self, reports: Reports) -> None:
        span_s = (self.end - self._sounded_at) / self.access_point.transceiver.rate_hz
        for device, report in reports.items():
            keeps_moving = device.motion.keeps_moving_over(span_s)
            if device.locked and device.channel.detect_step_change(
                report.channel_change, self._sounded_at, self.end, keeps_moving
            ):
                self.faults.flag(device.name, Cause.PHASE_JUMP)

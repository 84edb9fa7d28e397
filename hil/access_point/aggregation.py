"""Steps 4 and 5: handing out the coefficients, then capturing and combining the simultaneous frames."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hil.access_point.access_point import AccessPoint, Reports
from hil.access_point.frame import Layout, Part
from hil.access_point.hindsight import MOMENT_WEIGHTS, MOMENTS, look_back
from hil.access_point.outlook import Outlook
from hil.access_point.pieces import Piece
from hil.access_point.plan import RoundPlan
from hil.access_point.recording import Annotation, Recording
from hil.access_point.sounding import PilotPart
from hil.access_point.transceiver import FRAME_GAP_SAMPLES, uplink_window
from hil.access_point.view import DeviceView
from hil.config.schema import ACCESS_POINT
from hil.phy.combining import MARGIN_SAMPLES, combine
from hil.phy.waveforms import frame_slots, slot_samples
from hil.protocol.faults import Cause, Fault
from hil.protocol.messages import Listen, SendAsBroadcast, SendData
from hil.radio.frontend import Reception
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray, RealArray

_REFUSALS = frozenset({Cause.LATE, Cause.STALE_ORDER, Cause.MISSED_BROADCAST})
# An earlier beacon opens the data if it is no older than this share of the data's length.
_OLDEST_OPENING_BEACON = 0.25
_LEAST_GAIN_FROM_VARYING = 0.01  # of the error, or one combiner serves the whole frame


class DataPart(Part):
    """A piece of data, between two beacons. `on_queued` is called once its senders have acknowledged.

    With `booked_at`, the devices have had their coefficients and that time over the air.
    """

    def __init__(
        self,
        pilots: Part,
        plan: RoundPlan,
        outlook: Outlook,
        piece: Piece,
        on_queued: Callable[["DataPart"], None],
        booked_at: int | None = None,
    ) -> None:
        super().__init__(pilots.access_point, pilots.faults, pilots.ticket)
        self._sounded_at, self._on_queued = pilots.end, on_queued
        self.plan, self.outlook, self.piece, self.booked_at = plan, outlook, piece, booked_at
        self.devices = self.access_point.senders_in(piece.turn)
        self.count = piece.count
        self.slots = frame_slots(self.count)

    @staticmethod
    def samples(data_symbols: int) -> int:
        """Its length, without the beacons."""
        return slot_samples(frame_slots(data_symbols)) + MARGIN_SAMPLES

    @staticmethod
    def opening_samples(access_point: AccessPoint) -> int:
        """The most that comes before it: a beacon, and quiet."""
        return access_point.transceiver.beacon_samples + FRAME_GAP_SAMPLES

    @property
    def payload_samples(self) -> int:
        return self.count * SAMPLES_PER_SYMBOL if self.has_sent.any() else 0

    @property
    def divisor(self) -> int:
        return max(1, int(self.averaged.sum()))

    @property
    def combiner(self) -> ComplexArray:
        """As applied in its middle."""
        return self.combiners[len(self.combiners) // 2]

    @property
    def gains(self) -> ComplexArray:
        """Each device's at the combiner's output, on average."""
        return MOMENT_WEIGHTS @ self.hindsight.arrivals.gains(self.combiners)

    @property
    def gain_var(self) -> RealArray:
        """The doubt about those gains, as far as the estimate depends on it."""
        encoding, sent_w = self.access_point.encoding, np.abs(self.as_sent.coefficients) ** 2
        by_channel = self.hindsight.error_var * sent_w * np.vdot(self.combiner, self.combiner).real
        return encoding.noise_share * by_channel + self.hindsight.arrivals.phase_var * encoding.power(
            1j * self.gains
        )

    @property
    def ready_at(self) -> int:
        return self.next_part.end if isinstance(self.next_part, PilotPart) else self.end

    def place(self, layout: Layout) -> None:
        length, opening_at = self.samples(self.count), None
        if (
            self.booked_at is None
            or layout.free_at + self.opening_samples(self.access_point) <= self.booked_at
        ):
            opening_at = layout.opening_beacon(FRAME_GAP_SAMPLES + _OLDEST_OPENING_BEACON * length)
            layout.clear_of_beacon(FRAME_GAP_SAMPLES)
        if self.booked_at is not None:
            layout.reserve(max(0, self.booked_at - layout.free_at))
        self._at = layout.reserve(length)
        self._beacons_at = [at for at in (opening_at, layout.beacon()) if at is not None]
        self.window = uplink_window(self._at, self.slots)

    def send_order(self, device: DeviceView) -> SendData | SendAsBroadcast | None:
        advances = self.access_point.config.corrections.timing_advance
        fields: dict[str, Any] = {
            "ticket": self.ticket,
            "advance_samples": device.channel.advance_samples if advances else 0.0,
            "piece": self.piece.number,
            "is_last": self.piece.is_last,
            **self.piece.load.order_fields(device.index, self.piece.stretch),
        }
        if self.booked_at is None:
            b = self.plan.coefficients[device.index]
            return SendData(round=self.piece.round_index, at=self._at, coefficient=(b.real, b.imag), **fields)
        if self._at != self.booked_at:  # it is too late for the time that the devices know
            self.faults.flag(ACCESS_POINT, Cause.LATE)
            return None
        return SendAsBroadcast(**fields)

    def take_sent(self, reports: Reports) -> None:
        self.sent, everyone = reports, self.access_point.devices
        forecast_var = np.zeros(len(everyone))  # of each device's phase, now that it knows its time
        self.has_sent = np.zeros(len(everyone), bool)
        # Which devices the average is over. One that is out of reach counts, and its value is all error.
        # One that has another turn counts too, unless that turn shows otherwise.
        counts = [each.out_of_reach or self.piece.turn not in (None, each.index) for each in everyone]
        self.averaged = (self.access_point.targets > 0) & counts
        for device, report in reports.items():
            if device.locked and _REFUSALS.isdisjoint(report.faults):
                k = device.index
                self.averaged[k], self.has_sent[k] = True, report.sent_w > 0
                forecast_var[k] = report.predicted_phase_var
        self.outlook = replace(self.outlook, oscillator_var=forecast_var)
        self.as_sent = replace(self.plan, coefficients=self.plan.coefficients * self.has_sent)
        self.symbol_power = self.averaged * self.piece.load.powers(self.piece.stretch)
        self._on_queued(self)

    def report_order(self, device: DeviceView) -> Listen:
        stage = "closing" if self.piece.is_last else "midway"
        return Listen.model_validate({"ticket": self.ticket, "stage": stage, "beacons_at": self._beacons_at})

    def take_heard(self, reports: Reports, reception: Reception | None) -> None:
        assert reception is not None
        self.heard, self.reception = reports, reception
        for device in self.access_point.devices:
            if cause := device.why_unfit:  # it may have dropped out in another round's part
                self.faults.flag(device.name, cause)
        if self.piece.is_last:
            self._watch_for_leaps(reports)
        self._before = {device: seen for device in reports if (seen := device.channel.sighting)}
        annotation = Annotation("data", MARGIN_SAMPLES, self.slots * SAMPLES_PER_SYMBOL)
        self.recording = Recording(reception.start, reception.samples, (annotation,))

    def combine(self, divisor: int) -> None:
        """Once the pilots that follow it, if any, have been collected too."""
        transceiver, reception, after = self.access_point.transceiver, self.reception, {}
        if isinstance(pilots := self.next_part, PilotPart):
            after = pilots.sightings
            jumps = (Fault(Cause.PHASE_JUMP, device.name) for device in self.heard)
            self.faults.update(jump for jump in jumps if jump in pilots.faults)  # it may lie within the data
        times_s = (reception.start + MOMENTS * reception.samples.shape[1]) / transceiver.rate_hz
        self.hindsight = look_back(
            self.access_point,
            self.as_sent,
            times_s,
            self.heard,
            self.outlook.oscillator_var,
            self._before,
            after,
        )
        self.combiners = self._choose_combiners()
        self.combined = combine(
            reception.samples, reception.start, transceiver.waveforms, self.combiners, divisor, self.count
        )

    def _watch_for_leaps(self, reports: Reports) -> None:
        span_s = (self.end - self._sounded_at) / self.access_point.transceiver.rate_hz
        for device, report in reports.items():
            keeps_moving = device.motion.keeps_moving_over(span_s)
            if device.locked and device.channel.take_closing(
                report.channel_change, self._sounded_at, self.end, keeps_moving
            ):
                self.faults.flag(device.name, Cause.PHASE_JUMP)

    def _choose_combiners(self) -> ComplexArray:
        """One for each of `MOMENTS`, or only the middle one."""
        arrivals = self.hindsight.arrivals
        varying = self.as_sent.combiners_for(arrivals)
        steady = varying[len(varying) // 2][None]
        if not self.plan.following.tracks_each_device:
            return steady
        by_varying, by_steady = (MOMENT_WEIGHTS @ arrivals.error_power(each) for each in (varying, steady))
        return varying if by_varying < (1 - _LEAST_GAIN_FROM_VARYING) * by_steady else steady

"""Steps 4 and 5: handing out the coefficients, then capturing and combining the simultaneous frames."""

from collections.abc import Callable

import numpy as np

from hil.access_point.access_point import Reports
from hil.access_point.frame import Layout, Part
from hil.access_point.phase import PhaseErrors
from hil.access_point.planning import RoundPlan
from hil.access_point.recording import Annotation, Recording
from hil.access_point.transceiver import uplink_window
from hil.access_point.view import DeviceView
from hil.phy.combining import MARGIN_SAMPLES, combine
from hil.phy.estimation import mean_power
from hil.phy.refit import CombinerRefit
from hil.phy.waveforms import frame_slots, slot_samples
from hil.protocol.faults import Cause
from hil.protocol.messages import Listen, SendData
from hil.radio.frontend import Reception
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray

_REFUSALS = frozenset({Cause.LATE, Cause.STALE_ORDER})
# A device puts a moving channel's turn down to its oscillator, yet that turns the uplink the other way. The
# turn's variance is some ten times the change in the channel's shape, and undoing it wrongly doubles it.
_DOUBT_OVER_CHANGE = 20


class DataPart(Part):
    """All devices at once, then a beacon. `on_queued` is called once the devices have acknowledged."""

    def __init__(
        self,
        pilots: Part,
        plan: RoundPlan,
        symbols: ComplexArray,
        round_index: int,
        on_queued: Callable[["DataPart"], None],
    ) -> None:
        super().__init__(pilots.access_point, pilots.faults, pilots.ticket)
        self._sounded_at = pilots.end
        self.plan, self.symbols = plan, symbols
        self.slots = frame_slots(symbols.shape[1])
        self._round_index, self._on_queued = round_index, on_queued

    @staticmethod
    def samples(data_symbols: int) -> int:
        """Its length, without the beacon."""
        return slot_samples(frame_slots(data_symbols)) + MARGIN_SAMPLES

    @property
    def payload_samples(self) -> int:
        return self.symbols.shape[1] * SAMPLES_PER_SYMBOL if self.has_sent.any() else 0

    @property
    def divisor(self) -> int:
        return max(1, int(self.averaged.sum()))

    def place(self, layout: Layout) -> None:
        self._at = layout.reserve(self.samples(self.symbols.shape[1]))
        self._beacon_at = layout.beacon()
        self.window = uplink_window(self._at, self.slots)

    def send_order(self, device: DeviceView) -> SendData:
        coefficient = self.plan.coefficients[device.index]
        advances = self.access_point.config.corrections.timing_advance
        return SendData(
            ticket=self.ticket,
            round=self._round_index,
            at=self._at,
            advance_samples=device.channel.advance_samples if advances else 0.0,
            coefficient=(coefficient.real, coefficient.imag),
            symbols=self.symbols[device.index],
        )

    def take_sent(self, reports: Reports) -> None:
        self.sent, everyone = reports, self.access_point.devices
        self.forecast_var = np.zeros(len(everyone))  # of each device's phase, by its own account
        middle_s = (self.start + self.end) / 2 / self.access_point.transceiver.rate_hz
        # Of each uplink's turn since its pilots, which neither end sees in time.
        self.turn_var = np.array(
            [each.turn.var_at(middle_s, self.access_point.uplink_walk) for each in everyone]
        )
        self.has_sent = np.zeros(len(everyone), bool)
        # Which devices the average is over. One that is out of reach counts, and its value is all error.
        self.averaged = np.array([device.out_of_reach for device in everyone])
        for device, report in reports.items():
            if device.locked and _REFUSALS.isdisjoint(report.faults):
                k = device.index
                self.averaged[k], self.has_sent[k] = True, report.sent_w > 0
                self.forecast_var[k] = report.predicted_phase_var
        self.symbol_power = self.averaged * np.array([mean_power(row) for row in self.symbols])
        self.refit = self._prepare_refit()
        self._on_queued(self)

    def report_order(self) -> Listen:
        return Listen(ticket=self.ticket, stage="closing", beacons_at=[self._beacon_at])

    def take_heard(self, reports: Reports, reception: Reception | None) -> None:
        assert reception is not None
        self.heard, self.reception = reports, reception
        transceiver = self.access_point.transceiver
        for device in self.access_point.devices:
            if cause := device.why_unfit:  # it may have dropped out in another round's part
                self.faults.flag(device.name, cause)
        for device, report in reports.items():
            if device.locked and device.channel.take_closing(
                report.channel_change, self._sounded_at, self.end
            ):
                self.faults.flag(device.name, Cause.PHASE_JUMP)
        self._undo_phases()
        self.combined = combine(
            reception.samples,
            reception.start,
            transceiver.waveforms,
            self.combiner,
            self.divisor,
            self.symbols.shape[1],
        )
        annotation = Annotation("data", MARGIN_SAMPLES, self.slots * SAMPLES_PER_SYMBOL)
        self.recording = Recording(reception.start, reception.samples, (annotation,))

    def _prepare_refit(self) -> CombinerRefit | None:
        corrections, plan = self.access_point.config.corrections, self.plan
        if not (plan.is_refitted and corrections.combiner_refit and corrections.common_phase):
            return None
        coefficients = plan.coefficients * self.has_sent
        doubt = plan.error_var + [device.channel.echo_gain for device in self.access_point.devices]
        noise_w = self.access_point.transceiver.noise.mean_w + doubt @ np.abs(coefficients) ** 2
        return CombinerRefit(plan.uplink * coefficients, noise_w)

    def _undo_phases(self) -> None:
        """The beacon tells each device how far off its phase was. The combiner undoes what they share, and
        with a refit as much of the rest as it can."""
        self.phase_error_rad, spread_var, air_var = np.zeros((3, len(self.access_point.devices)))
        for device, report in self.heard.items():
            self.phase_error_rad[device.index] = report.phase_error_rad
            spread_var[device.index] = report.phase_spread_var + device.channel.reference_phase_var
            air_var[device.index] = _DOUBT_OVER_CHANGE * report.channel_change
        common_rad = 0.0
        if self.access_point.config.corrections.common_phase:
            weights = np.abs(self.plan.gains) * self.symbol_power
            common_rad = float(np.angle(weights @ np.exp(1j * self.phase_error_rad)))
        left_rad = np.angle(np.exp(1j * (self.phase_error_rad - common_rad)))
        trust = self.forecast_var / np.maximum(self.forecast_var + air_var, np.finfo(float).tiny)
        self.phase_left = PhaseErrors(left_rad, spread_var, trust)
        step = self.refit.step(trust * left_rad) if self.refit else 0.0
        self.combiner = (self.plan.combiner + step) * np.exp(1j * common_rad)

"""Step 1: a beacon, then one pilot from each device in turn, and the estimates drawn from them.

Device k's pilot arrives as  y[n] = h_k·√p_k·exp(jε_k)·pilot(n − delay) + noise.  Its power p_k is in the
device's acknowledgement, and the error ε_k in its predicted phase is in its report on the beacon. Echoes
add copies of it, some symbols later.
"""

import cmath

import numpy as np

from hil.access_point.access_point import AccessPoint, Reports
from hil.access_point.frame import Layout, Part
from hil.access_point.recording import Annotation, Recording
from hil.access_point.transceiver import uplink_window
from hil.access_point.view import DeviceView
from hil.access_point.view.channel import PilotEstimate, Sighting
from hil.access_point.view.turn import Pilot
from hil.config.schema import ACCESS_POINT
from hil.phy.averaging import MOST_DELAY_STEP_SAMPLES
from hil.phy.combining import MARGIN_SAMPLES, quiet_slots
from hil.phy.estimation import BurstFit, mean_power
from hil.phy.multipath import EARLY_TAPS, ECHO_TAPS, TapFit
from hil.phy.waveforms import GAP_SYMBOLS, slot_samples
from hil.protocol.faults import Cause, Faults
from hil.protocol.messages import NO_TICKET, Listen, SendPilot
from hil.radio.frontend import Reception
from hil.units import SAMPLES_PER_SYMBOL

# A pilot is broken if what does not fit it is more than what does, beyond this multiple of the noise.
# Noise alone stays under that over the 32 symbols of the shortest pilot.
_MOST_RESIDUAL_OVER_NOISE = 2.5
# Echoes fit a pilot too, unless one has this multiple of the main path's power: then its timing is wrong.
_MOST_ECHO_OVER_CHANNEL = 2
# Fitting the echoes with the channel keeps them out of it, but adds a fifth to its noise. That pays once
# the fit without them leaves this much more.
_ECHOES_WORTH_FITTING = 2
# A pilot this late, and by four standard deviations, moves the timing advance. Among echoes the channel
# changes with the timing, so the pilot is read again as the data will arrive.
_LEAST_RETIMING_SYMBOLS, _RETIMING_OVER_VAR = 0.02, 16
# Timing is read against the estimated channel, which means little unless that is well above its own error.
_LEAST_SNR_FOR_TIMING, _USELESS_TIMING_DOUBT = 4, 1e6


class PilotPart(Part):
    """Pilots take turns, which keeps them orthogonal whatever their timing and power.

    With `bench_powers_w` it serves calibration: the pilots are not paid for, and change no channel estimate.
    A second beacon then follows them, or the doubt about the oscillators would hide the synthesisers' walk.
    With `data_symbols` they are sized for that many symbols, and not for a whole frame. With `turn`, only
    that device sends one.
    """

    def __init__(
        self,
        access_point: AccessPoint,
        faults: Faults,
        ticket: int = NO_TICKET,
        bench_powers_w: dict[DeviceView, float] | None = None,
        data_symbols: int | None = None,
        turn: int | None = None,
    ) -> None:
        super().__init__(access_point, faults, ticket)
        self._is_paid = bench_powers_w is None
        if self._is_paid:
            self.devices = access_point.senders_in(turn)
        self._powers_w = bench_powers_w or {
            each: access_point.pilot_power_w(each, data_symbols)
            if data_symbols
            else access_point.affordable_pilot_power_w(each)
            for each in self.devices
        }
        self._advances = {each: each.channel.advance_samples for each in self.devices}
        self._pilot = access_point.transceiver.waveforms.pilot
        self.estimates: dict[DeviceView, PilotEstimate] = {}
        self.sightings: dict[DeviceView, Sighting] = {}  # the averages, where a clean pilot has just joined

    @staticmethod
    def samples(access_point: AccessPoint, devices: int) -> int:
        """Its length, without the beacon."""
        return devices * slot_samples(access_point.config.frame.pilot_symbols) + 2 * MARGIN_SAMPLES

    @property
    def must_repeat(self) -> bool:
        """A device that has just changed its receive gain has lost the phase that its pilot referred to."""
        return any(report.gain_changed for report in self.heard.values())

    def place(self, layout: Layout) -> None:
        self._beacons_at = [layout.beacon()]
        slot = slot_samples(self._pilot.length)
        first_at = layout.reserve(self.samples(self.access_point, len(self.devices))) + MARGIN_SAMPLES
        self._pilots_at = {device: first_at + turn * slot for turn, device in enumerate(self.devices)}
        symbols = len(self.devices) * slot // SAMPLES_PER_SYMBOL - GAP_SYMBOLS
        self.window = uplink_window(first_at, max(1, symbols))
        if not self._is_paid:
            self._beacons_at.append(layout.beacon())

    def send_order(self, device: DeviceView) -> SendPilot:
        return SendPilot(
            ticket=self.ticket,
            at=self._pilots_at[device],
            advance_samples=self._advances[device],
            ranging=False,
            power_w=self._powers_w[device],
            level_w=device.energy.level_w,
            paid=self._is_paid,
        )

    def report_order(self, device: DeviceView) -> Listen:
        return Listen(
            ticket=self.ticket,
            stage="sounding",
            beacons_at=self._beacons_at,
            wants_downlink=True,
        )

    def take_heard(self, reports: Reports, reception: Reception | None) -> None:
        assert reception is not None
        self.heard, length = reports, self._pilot.length * SAMPLES_PER_SYMBOL
        annotations = tuple(
            Annotation(f"pilot {device.name}", at - reception.start, length)
            for device, at in self._pilots_at.items()
        )
        self.recording = Recording(reception.start, reception.samples, annotations)
        if not reception.flags - {Cause.CLIPPED}:
            self._estimate(reception)
        if self._is_paid:
            self._follow_turns()
            averages = self.access_point.config.corrections.channel_averaging
            for device, heard in reports.items():
                gain_changed = device in self.sent and self.sent[device].gain_changed
                keeps_past = (averages or device not in self.estimates) and not gain_changed
                device.channel.take_pilot(self.estimates.get(device), heard, self.end, keeps_past)
                is_clean = device in self.estimates and not self.estimates[device].was_disturbed
                if is_clean and (sighting := device.channel.sighting):
                    self.sightings[device] = sighting
            for device in self.access_point.retunes.retuned(reports):
                self.faults.flag(device.name, Cause.PHASE_JUMP)

    def pilot_of(self, device: DeviceView) -> Pilot:
        """Its phase is in doubt from noise, and from the oscillators' walk since the beacon."""
        estimate = self.estimates[device]
        by_noise = estimate.error_var / (2 * estimate.uplink.size * mean_power(estimate.uplink))
        return Pilot(estimate.uplink, by_noise + self.heard[device].phase_spread_var, estimate.time_s)

    def _follow_turns(self) -> None:
        walk = self.access_point.uplink_walk
        for device in (device for device, estimate in self.estimates.items() if not estimate.was_disturbed):
            pilot = self.pilot_of(device)
            if device.turn.has_jumped(pilot, walk):
                self.faults.flag(device.name, Cause.PHASE_JUMP)
            elif step_rad := device.turn.step_rad(pilot, device.channel.sighting, walk):
                device.channel.turn_uplink(step_rad)

    def _estimate(self, reception: Reception) -> None:
        """Fit each pilot that arrived whole, and flag those that did not."""
        transceiver = self.access_point.transceiver
        noise_w, count = transceiver.noise.mean_w, reception.samples.shape[1] // SAMPLES_PER_SYMBOL
        slots = transceiver.waveforms.symbols(reception.samples, reception.start, reception.start, count)
        is_quiet = transceiver.noise.follow(quiet_slots(slots), mean_power(slots))
        if not is_quiet:
            self.faults.flag(ACCESS_POINT, Cause.INTERFERENCE)
        for device, heard in self.heard.items():
            has_sent = device in self.sent and self.sent[device].sent_w > 0
            if not has_sent or Cause.LATE in heard.faults or not device.locked:
                continue
            first = (self._pilots_at[device] - reception.start) // SAMPLES_PER_SYMBOL
            fit = self._pilot.fit(slots[:, first : first + self._pilot.length])
            taps = transceiver.waveforms.pilot_taps.fit(slots, first, fit.delay_symbols)
            if _is_broken(fit, taps, noise_w) and not reception.flags:
                self.faults.flag(device.name, Cause.BROKEN_PILOT)
                if is_quiet:  # or the interference explains it, and its timing is sound
                    device.channel.note_broken_pilot()
            else:
                was_disturbed = not is_quiet or bool(reception.flags or heard.faults)
                self.estimates[device] = self._from_fit(device, reception, fit, taps, was_disturbed)

    def _from_fit(
        self, device: DeviceView, reception: Reception, fit: BurstFit, taps: TapFit, was_disturbed: bool
    ) -> PilotEstimate:
        sent_w, error_rad = self.sent[device].sent_w, self.heard[device].phase_error_rad
        noise_w = self.access_point.transceiver.noise.mean_w
        channel, residual_w, noise_gain = fit.channel[:, 0], fit.residual_power, 1 / self._pilot.length
        has_echoes = residual_w > _ECHOES_WORTH_FITTING * taps.residual_power
        # Echoes are the same in each pilot, so only what the taps leave makes the delay scatter.
        delay_var = fit.delay_var * (taps.residual_power / residual_w if has_echoes else 1)
        is_late = fit.delay_symbols**2 > max(_LEAST_RETIMING_SYMBOLS**2, _RETIMING_OVER_VAR * delay_var)
        if is_late:
            taps = self._retimed_taps(device, reception, fit.delay_symbols * SAMPLES_PER_SYMBOL)
        if has_echoes or is_late:
            channel, residual_w, noise_gain = taps.channel, taps.residual_power, taps.channel_noise_gain
        error_var = max(noise_w, residual_w - noise_w) * noise_gain
        doubt = 1 if fit.signal_power > _LEAST_SNR_FOR_TIMING * error_var else _USELESS_TIMING_DOUBT
        scale = cmath.rect(sent_w**-0.5, -error_rad)
        return PilotEstimate(
            uplink=channel * scale,
            error_var=error_var / sent_w,
            advance_samples=self._advances[device],
            delay_samples=fit.delay_symbols * SAMPLES_PER_SYMBOL,
            delay_var=delay_var * SAMPLES_PER_SYMBOL**2 * doubt,
            was_disturbed=was_disturbed,
            echoes=taps.echoes.scaled(scale),
            time_s=self._pilots_at[device] / self.access_point.transceiver.rate_hz,
        )

    def _retimed_taps(self, device: DeviceView, reception: Reception, late_samples: float) -> TapFit:
        waveforms = self.access_point.transceiver.waveforms
        step = min(max(late_samples, -MOST_DELAY_STEP_SAMPLES), MOST_DELAY_STEP_SAMPLES)
        at = self._pilots_at[device] + step - EARLY_TAPS * SAMPLES_PER_SYMBOL
        slots = waveforms.symbols(reception.samples, reception.start, at, self._pilot.length + ECHO_TAPS)
        return waveforms.pilot_taps.fit(slots, EARLY_TAPS, delay_symbols=0.0)


def _is_broken(fit: BurstFit, taps: TapFit, noise_w: float) -> bool:
    most_w = _MOST_RESIDUAL_OVER_NOISE * noise_w + fit.signal_power
    if fit.residual_power <= most_w:
        return False
    strongest_echo_w = np.mean(np.abs(taps.echoes.taps) ** 2, axis=0).max()
    return taps.residual_power > most_w or strongest_echo_w > _MOST_ECHO_OVER_CHANNEL * fit.signal_power

"""The access point's radio: when things can go on the air, and its own bursts and captures."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from hil.access_point.tracking.noise import NoiseFloor
from hil.config import Config
from hil.config.schema import ACCESS_POINT
from hil.phy.bursts import (
    BEACON_POWER_FRACTION,
    MARGIN_SAMPLES,
    SyncSignals,
    choose_digital_if,
    uplink_window,
)
from hil.phy.pulse import TAIL_SAMPLES
from hil.protocol.faults import SLIPS, Cause, Disturbed, Faults
from hil.radio.boards import boards_of
from hil.radio.frontend import Burst, Reception, RxFrontEnd, Sent, TxFrontEnd
from hil.radio.power import UNCALIBRATED_MARGIN, PowerLimits, word_power_w
from hil.radio.protocol import Pending, Radio
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray, dbm_to_w, iq_peaks
from hil.waveform import WaveformFactory

RANGING_SEARCH_SAMPLES = 128  # the largest timing advance, either way
FRAME_GAP_SAMPLES = MARGIN_SAMPLES  # the quiet before the next frame's data, in which the noise is watched
NOISE_SYMBOLS = 4096  # hold the noise floor to 1.6 %
TX_HEADROOM = 5.6  # full scale over P: 6 dB for the tones' peaks, and 1.5 dB for the chains' tolerance
# Near its highest gain a transmitter's noise and carrier reach its own receivers. So within this much of it,
# the room for peaks shrinks, down to 2 dB. A beam of one tone on each antenna needs none.
_QUIET_TX_BACK_OFF_DB, _MIN_TX_HEADROOM = 6.0, 2.24
_HIGHEST_PEAK = 0.999  # of full scale, so that rounding cannot carry it over

# A device's burst begins before its stated time: by the pulse's tail, its timing advance, some rounding of
# its sample index, and as much of the lead as clocks that are 244 ppm apart disagree on.
_EARLIEST_SAMPLES = TAIL_SAMPLES + RANGING_SEARCH_SAMPLES + 32
_LEAD_PER_DRIFTED_SAMPLE = 4096

# After a late burst the margin doubles, within these bounds. It then halves again in about 170 bursts.
_MIN_RAISED_MARGIN_S, _MAX_MARGIN_S, _MARGIN_DECAY = 0.02, 0.4, 0.996


class Transceiver:
    """A radio must be handed a burst some time before it is to leave: its lead. Commands to the devices
    take time too, and the margin allows for that."""

    def __init__(self, radio: Radio, config: Config, margin_s: float, make_waveform: WaveformFactory) -> None:
        dc_removal = config.corrections.dc_removal
        self.info, self.boards = radio.info, boards_of(radio)
        power_w = dbm_to_w(config.link.power_dbm)
        limits = PowerLimits.of_access_point(config.access_point, config.link)
        self.rx = RxFrontEnd(radio, config.access_point.rx_gain_db, dc_removal)
        self.tx = TxFrontEnd(radio, replace(limits, total_w=min(limits.total_w, power_w)))
        self.antennas, self.rate_hz = self.info.antennas, self.info.sample_rate_hz
        self.sync = SyncSignals(self.antennas, choose_digital_if(dc_removal))
        self.waveform = make_waveform(config.frame, self.sync.digital_if)
        self.noise = NoiseFloor(
            self.antennas, list(chain(*self.boards.groups)), self.waveform.noise_bandwidth
        )
        # The sync word leaves by one antenna, and a beacon by all. Both are sent before any calibration.
        usual_w = BEACON_POWER_FRACTION * power_w
        self.word_w = word_power_w(self.tx.limits, config.link)
        self._beacon_w = min(
            usual_w / self.antennas, self.tx.limits.each_w(self.antennas) / UNCALIBRATED_MARGIN
        )
        self.beacon_share = self._beacon_w / (usual_w / self.antennas)
        # Each beacon is followed by a gap in which several boards align themselves.
        self.beacon_samples = self.sync.beacon_samples + self.boards.slot_samples
        self.lead_samples = self.info.lead_samples  # the slowest radio's, devices included
        self._least_margin = self.margin_samples = round(margin_s * self.rate_hz)
        self.slips: frozenset[Cause] = frozenset()  # since the devices last locked to its counter
        self.last_beacon_at = 0
        self.busy_until = 0  # the end of the last frame queued
        self.heard_until = 0  # and of the last slot collected
        self._was_silenced = False
        roomy_db, least_db = (
            self.tx.gain_for(headroom * self.tx.limits.total_w)
            for headroom in (TX_HEADROOM, _MIN_TX_HEADROOM)
        )
        quiet_db = self.info.tx_gain_range_db[1] - _QUIET_TX_BACK_OFF_DB
        self.tx.set_gain(max(least_db, min(roomy_db, quiet_db)))

    def now(self) -> int:
        return self.rx.now()

    @property
    def notice_samples(self) -> int:
        """How long before its time a burst must be commanded."""
        drift = self.lead_samples // _LEAD_PER_DRIFTED_SAMPLE
        return self.lead_samples + self.margin_samples + _EARLIEST_SAMPLES + drift

    @property
    def turnaround_samples(self) -> int:
        """From the end of a slot to the start of one that depends on it. The notice has a margin for the
        commands to reach the radios, and the processing before them gets as much again."""
        return self.notice_samples + self.margin_samples

    def data_duration_s(self, symbols: int) -> float:
        return self.waveform.data_samples(symbols) / self.rate_hz

    def next_start(self, now: int | None = None) -> int:
        """The earliest time at which every radio can still start a burst, after all that is queued."""
        self.margin_samples = max(self._least_margin, int(self.margin_samples * _MARGIN_DECAY))
        now = self.now() if now is None else now
        # A capture begins before its burst, and must not take in the access point's own last one.
        return max(now + self.notice_samples, max(now, self.busy_until) + FRAME_GAP_SAMPLES)

    def occupy_until(self, end: int) -> None:
        self.busy_until = end

    def note_heard(self, end: int) -> None:
        self.heard_until = end

    def silence(self) -> None:
        self._was_silenced = True
        self.tx.mute()

    def wait_out_silence(self, faults: Faults) -> None:
        """A muted radio takes no gain until the bursts that it held have passed, and would then send late."""
        if self._was_silenced:
            self.wait_until(max(self.busy_until, self.now()), faults)
            self._was_silenced = False

    def allow_for_lead(self, lead_samples: int) -> None:
        self.lead_samples = max(self.lead_samples, lead_samples)

    def allow_for_lateness(self, faults: Faults) -> None:
        """Schedule further ahead after a late burst, unless a slipped counter explains it."""
        if Cause.LATE in faults.causes and not faults.causes & SLIPS:
            self.raise_margin()

    def raise_margin(self) -> None:
        doubled = max(2 * self.margin_samples, round(_MIN_RAISED_MARGIN_S * self.rate_hz))
        self.margin_samples = max(self._least_margin, min(doubled, round(_MAX_MARGIN_S * self.rate_hz)))

    def word(self, at: int, antenna: int) -> Burst:
        symbols = np.zeros((self.antennas, self.sync.word.length), complex)
        symbols[antenna] = math.sqrt(self.word_w) * self.sync.word.symbols[0]
        return self.burst(symbols, at)

    def beacon(self, at: int) -> Burst:
        amplitude = math.sqrt(self._beacon_w)
        self.last_beacon_at = at
        self.boards.reserve_slot(at + self.sync.beacon_samples)
        return self.burst(amplitude * self.sync.beacon.symbols, at)

    def corrected_downlink(self, downlink: ComplexArray, beacon_at: int) -> ComplexArray:
        """A device's reading of a beacon, had that left with its nominal power and every board in phase."""
        errors_rad = self.boards.phase_errors_rad(beacon_at + self.sync.beacon_samples)
        return downlink * np.exp(-1j * errors_rad) / math.sqrt(self.beacon_share)

    def energy_samples(self, covariance: ComplexArray, length: int) -> ComplexArray:
        """A waveform of this covariance, weakened if its peaks would clip."""
        waveform = self.waveform.energy_samples(covariance, length)
        overshoot = float(np.max(iq_peaks(waveform) / self.tx.true_full_scale[:, 0])) / _HIGHEST_PEAK
        return waveform / np.float32(overshoot) if overshoot > 1 else waveform

    def send(self, bursts: Sequence[Burst], faults: Faults) -> None:
        self.confirm(self.tx.post(bursts), faults)

    def confirm(self, posted: Pending[list[Sent]], faults: Faults) -> None:
        """Wait for the radio to take bursts that were posted."""
        flags = frozenset[str]().union(*(sent.flags for sent in posted()))
        self.note(flags, faults)
        if Cause.LATE in flags:
            self.check_stream(faults)  # a counter that has jumped would explain it
            raise Disturbed

    def send_energy(self, covariance: ComplexArray, length: int, faults: Faults) -> int:
        """Radiate a waveform of this covariance as soon as can be, and return its time."""
        samples = self.energy_samples(covariance, length)
        at = self.next_start()
        self.send([Burst(at, samples, length)], faults)
        return at

    def capture(self, start: int, length: int, faults: Faults) -> Reception:
        reception = self.rx.capture(start, length)
        self.note(reception.flags, faults)
        return reception

    def wait_until(self, at: int, faults: Faults) -> None:
        # The access point may be hearing its own transmitter, so clipping means nothing here.
        self.note(self.rx.capture(at, 1).flags - {Cause.CLIPPED}, faults)

    def note(self, flags: frozenset[str], faults: Faults) -> None:
        faults.flag(ACCESS_POINT, *flags)
        self.slips |= SLIPS & set(map(Cause, flags))

    def check_stream(self, faults: Faults) -> None:
        self.note(self.rx.take_slips(), faults)
        for board, cause in self.boards.take_faults():
            faults.flag(board, cause)

    def realign(self, faults: Faults) -> None:
        """Have the radio restart its streams after a slip. The devices must then find its counter anew."""
        self.check_stream(faults)
        self.slips = frozenset()

    def measure_noise(self, faults: Faults, with_phases: bool = True) -> Reception:
        """The noise's correlation between antennas holds only `with_phases`, for which boards must align."""
        self.tx.unmute()  # its own carrier and noise are there in every round
        at = self.next_start()
        if with_phases and self.boards.slot_samples:
            self.send([self.beacon(at)], faults)
            at += self.beacon_samples + MARGIN_SAMPLES
        reception = self.capture(*uplink_window(at, NOISE_SYMBOLS * SAMPLES_PER_SYMBOL), faults)
        quiet = self.sync.symbols(reception.samples, reception.start, at, NOISE_SYMBOLS)
        self.noise.measure(quiet, self.rx.full_scale_w)
        return reception

    def burst(self, symbols: ComplexArray, at: int) -> Burst:
        return Burst(*self.sync.burst(symbols, at), symbols.shape[1] * SAMPLES_PER_SYMBOL)

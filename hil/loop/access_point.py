"""The access point's radio: when things can go on the air, and its own bursts and captures."""

import math

import numpy as np

from hil.config import Config
from hil.config.schema import ACCESS_POINT
from hil.loop.frontend import FrontEnd, Reception
from hil.loop.messages import SLIPS, Cause
from hil.loop.results import Fault
from hil.phy.combining import MARGIN_SAMPLES
from hil.phy.frames import BEACON_POWER_FRACTION, Frames, choose_subcarrier, energy_waveform, slot_samples
from hil.phy.pulse import TAIL_SAMPLES
from hil.radio.protocol import Radio
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray, RealArray, dbm_to_w

RANGING_SEARCH_SAMPLES = 128  # the largest timing advance, either way
_TX_HEADROOM = 5.6  # full scale over P: 6 dB for the tones' peaks, and 1.5 dB for the chains' tolerance
NOISE_SYMBOLS = 4096


class Disturbed(Exception):
    """A fault, noted among the network's, keeps the exchange under way from going on."""


class AccessPoint:
    def __init__(self, radio: Radio, config: Config, margin_s: float, faults: set[Fault]) -> None:
        self.front = FrontEnd(radio, config.access_point.rx_gain_db, config.corrections.dc_removal)
        self.antennas = radio.info.antennas
        self.rate_hz = radio.info.sample_rate_hz
        self.frames = Frames(
            self.antennas, config.frame.pilot_symbols, choose_subcarrier(config.corrections.dc_removal)
        )
        self.power_w = dbm_to_w(config.link.power_dbm)
        self.lead_samples = radio.info.lead_samples  # raised to the slowest device's
        self.noise_w: RealArray = np.zeros(self.antennas)  # per symbol
        self.reciprocity: ComplexArray = np.ones(self.antennas, complex)  # downlink over uplink
        self.slipped = False
        self.last_beacon_at = 0
        self._least_margin = self.margin_samples = round(margin_s * self.rate_hz)
        self._faults = faults
        self.front.set_tx_full_scale(_TX_HEADROOM * self.power_w)

    def next_slot(self) -> int:
        """The earliest time at which every radio can still start a burst."""
        self.margin_samples = max(self._least_margin, int(self.margin_samples * 0.996))
        guard = TAIL_SAMPLES + RANGING_SEARCH_SAMPLES + 32 + self.lead_samples // 4096
        return self.front.radio.now() + self.lead_samples + self.margin_samples + guard

    def allow_more_time(self) -> None:
        doubled = max(2 * self.margin_samples, round(0.02 * self.rate_hz))
        self.margin_samples = max(self._least_margin, min(doubled, round(0.4 * self.rate_hz)))

    def send_word(self, at: int, antenna: int) -> None:
        symbols = np.zeros((self.antennas, self.frames.word.length), complex)
        symbols[antenna] = math.sqrt(BEACON_POWER_FRACTION * self.power_w) * self.frames.word.symbols[0]
        self._transmit(*self.frames.burst(symbols, at))

    def send_beacon(self, at: int) -> int:
        """Return the time from which the air is free again."""
        amplitude = math.sqrt(BEACON_POWER_FRACTION * self.power_w / self.antennas)
        self._transmit(*self.frames.burst(amplitude * self.frames.beacon.symbols, at))
        self.last_beacon_at = at
        return at + slot_samples(self.frames.beacon.length)

    def send_energy(self, covariance: ComplexArray, length: int) -> int:
        """Radiate a waveform of this covariance at the next slot, and return that time."""
        waveform = energy_waveform(covariance, length, self.frames.subcarrier)
        overshoot = float(np.max(np.abs(waveform.view(np.float32)) / self.front.tx_full_scale)) / 0.999
        at = self.next_slot()
        self._transmit(at, waveform / np.float32(overshoot) if overshoot > 1 else waveform)
        return at

    def capture_uplink(self, at: int, symbols: int) -> Reception:
        """Capture `symbols` slots from time `at`, with a quiet margin on each side."""
        return self.capture(at - MARGIN_SAMPLES, symbols * SAMPLES_PER_SYMBOL + 2 * MARGIN_SAMPLES)

    def capture(self, start: int, length: int) -> Reception:
        reception = self.front.capture(start, length)
        self._note(reception.faults)
        return reception

    def wait_until(self, count: int) -> None:
        # The access point may be hearing its own transmitter, so clipping means nothing here.
        self._note(self.front.radio.capture(count, 1).flags - {Cause.CLIPPED})

    def check_stream(self) -> None:
        self._note(self.front.take_slips())

    def measure_noise(self) -> None:
        at = self.next_slot()
        reception = self.capture_uplink(at, NOISE_SYMBOLS)
        slots = self.frames.symbols(reception.samples, reception.start, at, NOISE_SYMBOLS)
        # A coarse converter can read exact zeros; its own step then stands in for the noise.
        floor_w = 1e-9 * self.front.rx_full_scale_w
        measured_w = np.mean(np.abs(slots).astype(float) ** 2, axis=1)
        self.noise_w = np.where(measured_w > 1e-6 * floor_w, measured_w, floor_w)

    def _transmit(self, start: int, samples: ComplexArray) -> None:
        faults = self.front.transmit(start, samples)
        self._note(faults)
        if Cause.LATE in faults:
            raise Disturbed

    def _note(self, causes: frozenset[str]) -> None:
        self._faults.update(Fault(Cause(cause), ACCESS_POINT) for cause in causes)
        self.slipped |= bool(SLIPS & causes)

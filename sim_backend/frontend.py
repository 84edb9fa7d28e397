"""A radio's analogue parts: from converter samples to √W at the antennas, and back."""

import math
from dataclasses import dataclass

import numpy as np

from sim_backend.filters import HALF_WIDTH, USUAL_FIR, Filter, Fir
from sim_backend.randomness import Reals, keyed_rng, random_phasors
from sim_backend.settings import Settings
from sim_backend.wire import Samples

TX_FULL_SCALE_DBM = 7.0
RX_FULL_SCALE_DBM = 0.0
EVERY_PORT = slice(None)
_PORTS_A_CHIP = 2


@dataclass(frozen=True)
class GainRange:
    least_db: float
    most_db: float
    step_db: float

    def step_below(self, gain_db: float) -> float:
        stepped = math.floor(gain_db / self.step_db + 1e-9) * self.step_db
        return min(max(stepped, self.least_db), self.most_db)


TX_GAINS = GainRange(-89.75, 0.0, 0.25)
RX_GAINS = GainRange(-1.0, 73.0, 1.0)


def amplitude(level_db: float | None) -> float:
    return 0.0 if level_db is None else 10 ** (level_db / 20)


def quantise(samples: Samples, bits: int) -> bool:
    """Round and clip contiguous samples in place. Returns whether any lay beyond the converter's range."""
    levels = 1 << (bits - 1)
    parts = samples.view(np.float32)
    parts *= levels
    np.rint(parts, out=parts)
    clipped = bool(parts.max() >= levels or parts.min() < -levels)
    if clipped:
        np.clip(parts, -levels, levels - 1, out=parts)
    parts *= 1 / levels
    return clipped


class Chains:
    """The transmit or the receive chains of one radio."""

    def __init__(
        self, settings: Settings, radio: int, antennas: int, direction: str, gains: GainRange
    ) -> None:
        self._settings, self._radio, self._direction = settings, radio, direction
        self._step_db, self._least_db = gains.step_db, gains.least_db
        self._retunes = 0
        self._known_state: object = None  # for which `gains` was last worked out
        self._mismatch = np.ones(antennas, complex)
        half_step_rad = math.radians(settings.gain_step_phase_deg) / 2
        rng = keyed_rng(settings.seed, f"{direction} gain steps", radio)
        self._step_phases_rad = rng.uniform(-half_step_rad, half_step_rad, (antennas, 360))
        self.gain_db = np.full(antennas, gains.least_db)
        self.carrier_hz = np.full(antennas, settings.carrier_hz)
        self.powered = np.ones(antennas, bool)
        self.is_muted = False  # at the least gain for now, whatever is set
        self._filters: dict[tuple[int, int], Filter] = {}  # by the range of ports that each serves
        self.retune()

    def set_filters(self, ports: slice, fir: Fir, bandwidth_ratio: float) -> None:
        """One chip's FIR, and its RF bandwidth over its sample rate. The FIR's gain at DC is left out."""
        if self._settings.filters:
            first, end, _ = ports.indices(len(self.gain_db))
            self._filters[first, end] = Filter(self._direction, fir, bandwidth_ratio)

    def filtered(self, samples: Samples) -> Samples:
        """The result lacks HALF_WIDTH samples at each end."""
        parts = [each.apply(samples[slice(*ports)]) for ports, each in sorted(self._filters.items())]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def retune(self, ports: slice = EVERY_PORT) -> None:
        settings = self._settings
        rng = keyed_rng(settings.seed, f"{self._direction} chains", settings.boot, self._radio, self._retunes)
        self._retunes += 1
        level, phase = rng.uniform(-1, 1, (2, len(self._mismatch)))
        gains = 10 ** (level * settings.chain_gain_db / 20)
        self._mismatch[ports] = (gains * np.exp(1j * phase * math.radians(settings.chain_phase_deg)))[ports]

    def errors(self) -> Samples:
        """Each chain's true gain over its nominal gain, at the present setting."""
        steps = np.rint(self.gain_db / self._step_db).astype(int)
        return self._mismatch * np.exp(1j * self._step_phases_rad[np.arange(len(steps)), steps])

    def nominal_gains(self) -> Reals:
        return 10 ** (np.where(self.is_muted, self._least_db, self.gain_db) / 20)

    def gains(self) -> Samples:
        state = self._retunes, self.gain_db.tobytes(), self.powered.tobytes(), self.is_muted
        if state != self._known_state:
            self._known_state, self._gains = state, self.errors() * self.nominal_gains() * self.powered
        return self._gains

    def tunings(self) -> list[tuple[float, slice]]:
        """Each run of ports that share a carrier."""
        carriers = self.carrier_hz.tolist()
        starts = [port for port, hz in enumerate(carriers) if port == 0 or hz != carriers[port - 1]]
        ends = [*starts[1:], len(carriers)]
        return [(carriers[start], slice(start, end)) for start, end in zip(starts, ends, strict=True)]


class Frontend:
    def __init__(self, settings: Settings, radio: int, antennas: int, is_device: bool) -> None:
        self._settings = settings
        self.amplifier_gain_db = 0.0 if is_device else settings.amplifier_gain_db
        self.tx = Chains(settings, radio, antennas, "tx", TX_GAINS)
        self.rx = Chains(settings, radio, antennas, "rx", RX_GAINS)
        each = min(antennas, _PORTS_A_CHIP) if settings.boards else antennas
        for first in range(0, antennas, each):
            for chains in (self.tx, self.rx):
                chains.set_filters(slice(first, first + each), USUAL_FIR, settings.rf_bandwidth_ratio)
        leakage, image, offset = random_phasors(keyed_rng(settings.seed, "mixers", radio), 3, antennas)
        self._leakage_phasors = leakage
        self.leakage = leakage * amplitude(settings.tx_leakage_dbc)
        self.dc_offset = offset * amplitude(settings.rx_dc_dbfs)
        self.image = image * amplitude(settings.iq_image_dbc)

    def retune(self) -> None:
        self.tx.retune()
        self.rx.retune()

    def tx_gains(self) -> Samples:
        """√W at each antenna for a sample of 1."""
        return self.tx.gains() * amplitude(TX_FULL_SCALE_DBM + self.amplifier_gain_db - 30)

    def rx_gains(self) -> Samples:
        """The sample that 1 √W at each antenna gives."""
        return self.rx.gains() / amplitude(RX_FULL_SCALE_DBM - 30)

    def steady_leakage(self) -> Samples:
        """The carrier at each antenna, in √W, whatever is sent. Part of it bypasses the attenuator."""
        bypassing = amplitude(self._settings.leakage_floor_db) / self.tx.nominal_gains()
        level = np.hypot(amplitude(self._settings.steady_leakage_db), bypassing)
        return self.tx_gains() * self._leakage_phasors * level

    def tx_noise_w_per_hz(self) -> Reals:
        """At each antenna, whatever is sent."""
        density = amplitude(self._settings.tx_noise_dbm_per_hz) / amplitude(TX_FULL_SCALE_DBM)
        return np.abs(self.tx_gains() * density) ** 2

    def converter_noise_w(self) -> Reals:
        """In each sample, referred to each antenna through the present gain."""
        gains = np.abs(self.rx_gains())
        level = amplitude(self._settings.converter_noise_dbfs)
        return np.divide(level, gains, out=np.zeros_like(gains), where=gains > 0) ** 2

    def radiate(self, samples: Samples) -> Samples:
        """With `settings.filters`, the result is longer by HALF_WIDTH samples at each end."""
        if self._settings.filters:
            samples = self.tx.filtered(np.pad(samples, ((0, 0), (2 * HALF_WIDTH, 2 * HALF_WIDTH))))
        gains = self.tx_gains()
        radiated = samples * column(gains)
        if self.image.any():
            radiated += samples.conj() * column(gains * self.image)
        return radiated


def column(values: Samples) -> Samples:
    """One value for each antenna, ready to meet (antennas, samples) without widening it."""
    return values.astype(np.complex64)[:, None]


def mean_power(samples: Samples) -> np.ndarray:
    """Of each row."""
    return np.vecdot(samples, samples).real.astype(float) / samples.shape[-1]

"""A radio seen from its antennas: samples in √W, with gains set once and then held."""

import math
from dataclasses import dataclass

import numpy as np

from hil.loop.messages import Cause
from hil.radio.protocol import Radio
from hil.units import ComplexArray, RealArray, dbm_to_w, w_to_dbm


@dataclass(frozen=True)
class Reception:
    start: int
    samples: ComplexArray  # (antennas, samples) in √W
    faults: frozenset[Cause]
    clipped_share: RealArray  # per antenna: of its I and Q values, those at the converter's limit


class FrontEnd:
    def __init__(self, radio: Radio, fixed_rx_gain_db: float | None, removes_dc: bool) -> None:
        self.radio = radio
        self.info = radio.info
        self.rx_gain_is_fixed = fixed_rx_gain_db is not None
        self._removes_dc = removes_dc
        self.rx_gain_db = radio.set_rx_gain(fixed_rx_gain_db or 0.0)
        self.tx_gain_db = self.info.tx_gain_range_db[0]
        self._muted = True
        self.set_offsets(np.zeros(self.info.antennas), np.zeros(self.info.antennas))

    def set_offsets(self, tx_offset_db: RealArray, rx_offset_db: RealArray) -> None:
        """Take each chain's true level minus its nominal one."""
        self.rx_offset_db = rx_offset_db
        self._tx_excess, self._rx_excess = (10 ** (np.array([tx_offset_db, rx_offset_db]) / 20)).astype(
            np.float32
        )[..., None]

    @property
    def tx_full_scale(self) -> RealArray:
        """Each antenna's true amplitude in √W for a sample of 1, as a column."""
        return math.sqrt(self.tx_full_scale_w) * self._tx_excess

    @property
    def tx_full_scale_w(self) -> float:
        """Nominal, as is `rx_full_scale_w`, so that a calibration never moves the gains that it holds for."""
        return dbm_to_w(self.info.tx_full_scale_dbm + self.tx_gain_db)

    @property
    def rx_full_scale_w(self) -> float:
        return dbm_to_w(self.info.rx_full_scale_dbm - self.rx_gain_db)

    def rx_gain_for(self, full_scale_w: float) -> float:
        if self.rx_gain_is_fixed:
            return self.rx_gain_db
        wanted_db = self.info.rx_full_scale_dbm - w_to_dbm(full_scale_w)
        return float(np.clip(wanted_db, *self.info.rx_gain_range_db))

    def set_rx_gain(self, gain_db: float) -> bool:
        """Return whether the gain moved, which turns the receiver's phase."""
        before_db = self.rx_gain_db
        if not self.rx_gain_is_fixed:
            self.rx_gain_db = self.radio.set_rx_gain(gain_db)
        return self.rx_gain_db != before_db

    def set_tx_full_scale(self, full_scale_w: float) -> bool:
        """Return whether the gain moved, which turns the transmitter's phase."""
        before_db = self.tx_gain_db
        wanted_db = w_to_dbm(full_scale_w) - self.info.tx_full_scale_dbm
        self.tx_gain_db = self.radio.set_tx_gain(float(np.clip(wanted_db, *self.info.tx_gain_range_db)))
        self._muted = False
        return self.tx_gain_db != before_db

    def transmit(self, start: int, samples: ComplexArray) -> frozenset[Cause]:
        if self._muted:
            self.radio.set_tx_gain(self.tx_gain_db)
            self._muted = False
        scaled = samples * (1 / self.tx_full_scale)
        return frozenset(map(Cause, self.radio.transmit(start, scaled.astype(np.complex64, copy=False))))

    def capture(self, start: int, length: int) -> Reception:
        capture = self.radio.capture(start, length)
        faults = frozenset(map(Cause, capture.flags))
        clipped_share = np.zeros(self.info.antennas)
        if Cause.CLIPPED in faults:
            parts = np.abs([capture.samples.real, capture.samples.imag])
            clipped_share = np.mean(parts >= 0.999 * parts.max(), axis=(0, 2))
        samples = capture.samples * (math.sqrt(self.rx_full_scale_w) * self._rx_excess)
        if self._removes_dc:
            samples -= samples.sum(axis=1, keepdims=True) / length
        return Reception(start, samples, faults, clipped_share)

    def take_slips(self) -> frozenset[Cause]:
        return frozenset(map(Cause, self.radio.take_slips()))

    def mute(self) -> None:
        if not self._muted:
            self._muted = True
            self.radio.mute()

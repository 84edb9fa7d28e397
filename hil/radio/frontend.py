"""A radio seen from its antennas: samples in √W, with gains set once and then held."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hil.radio.protocol import Radio, RadioFlag
from hil.units import ComplexArray, RealArray, dbm_to_w, w_to_dbm

_AT_THE_LIMIT = 0.999  # of a clipped capture's largest value: a 12-bit converter's last two steps


@dataclass(frozen=True)
class Burst:
    start: int  # the count of the first sample
    samples: ComplexArray  # (antennas, samples) in √W


@dataclass(frozen=True)
class Reception:
    start: int
    samples: ComplexArray  # (antennas, samples) in √W
    flags: frozenset[RadioFlag]
    clipped_share: RealArray  # per antenna: of its I and Q values, those at the converter's limit


class TxFrontEnd:
    def __init__(self, radio: Radio) -> None:
        self._radio, self._info = radio, radio.info
        self.gain_db = self._info.tx_gain_range_db[0]
        self._muted = True
        self.set_offsets(np.zeros(self._info.antennas))

    def set_offsets(self, offset_db: RealArray) -> None:
        """Take each chain's true level minus its nominal one."""
        self._excess = _amplitude_column(offset_db)

    @property
    def full_scale_w(self) -> float:
        """Nominal, so that a calibration never moves the gains that it holds for."""
        return dbm_to_w(self._info.tx_full_scale_dbm + self.gain_db)

    @property
    def true_full_scale(self) -> RealArray:
        """Each antenna's true amplitude in √W for a sample of 1, as a column."""
        return math.sqrt(self.full_scale_w) * self._excess

    def set_full_scale(self, full_scale_w: float) -> bool:
        """Return whether the gain moved, which turns the transmitter's phase."""
        before_db = self.gain_db
        wanted_db = w_to_dbm(full_scale_w) - self._info.tx_full_scale_dbm
        self.gain_db = self._radio.set_tx_gain(float(np.clip(wanted_db, *self._info.tx_gain_range_db)))
        self._muted = False
        return self.gain_db != before_db

    def send(self, bursts: Sequence[Burst]) -> list[frozenset[RadioFlag]]:
        if self._muted:
            self._radio.set_tx_gain(self.gain_db)
            self._muted = False
        scale = 1 / self.true_full_scale
        return [
            self._radio.transmit(burst.start, (burst.samples * scale).astype(np.complex64, copy=False))
            for burst in bursts
        ]

    def mute(self) -> None:
        if not self._muted:
            self._muted = True
            self._radio.mute()


class RxFrontEnd:
    def __init__(self, radio: Radio, fixed_gain_db: float | None, removes_dc: bool) -> None:
        self._radio, self._info = radio, radio.info
        self._gain_is_fixed = fixed_gain_db is not None
        self._removes_dc = removes_dc
        self.gain_db = radio.set_rx_gain(fixed_gain_db or 0.0)
        self.set_offsets(np.zeros(self._info.antennas))

    def set_offsets(self, offset_db: RealArray) -> None:
        """Take each chain's true level minus its nominal one."""
        self.offset_db, self._excess = offset_db, _amplitude_column(offset_db)

    @property
    def full_scale_w(self) -> float:
        """Nominal, as the transmitter's is."""
        return dbm_to_w(self._info.rx_full_scale_dbm - self.gain_db)

    def gain_for(self, full_scale_w: float) -> float:
        if self._gain_is_fixed:
            return self.gain_db
        wanted_db = self._info.rx_full_scale_dbm - w_to_dbm(full_scale_w)
        return float(np.clip(wanted_db, *self._info.rx_gain_range_db))

    def set_gain(self, gain_db: float) -> bool:
        """Return whether the gain moved, which turns the receiver's phase."""
        before_db = self.gain_db
        if not self._gain_is_fixed:
            self.gain_db = self._radio.set_rx_gain(gain_db)
        return self.gain_db != before_db

    def capture(self, start: int, length: int) -> Reception:
        capture = self._radio.capture(start, length)
        clipped_share = np.zeros(self._info.antennas)
        if RadioFlag.CLIPPED in capture.flags:
            parts = np.abs([capture.samples.real, capture.samples.imag])
            clipped_share = np.mean(parts >= _AT_THE_LIMIT * parts.max(), axis=(0, 2))
        samples = capture.samples * (math.sqrt(self.full_scale_w) * self._excess)
        if self._removes_dc:
            samples -= samples.sum(axis=1, keepdims=True) / length
        return Reception(start, samples, capture.flags, clipped_share)

    def now(self) -> int:
        return self._radio.now()

    def take_slips(self) -> frozenset[RadioFlag]:
        return self._radio.take_slips()


def _amplitude_column(level_db: RealArray) -> RealArray:
    return (10 ** (level_db / 20)).astype(np.float32)[:, None]

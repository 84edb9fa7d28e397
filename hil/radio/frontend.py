"""A radio seen from its antennas: samples in √W, with gains set once and then held."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hil.radio.power import PowerLimits
from hil.radio.protocol import Capture, Pending, Radio, RadioFlag, batching
from hil.units import ComplexArray, RealArray, dbm_to_w, w_to_dbm

_AT_THE_LIMIT = (
    0.999  # a value within this share of a clipped capture's peak is clipped: two steps of 12 bits
)


@dataclass(frozen=True)
class Burst:
    start: int  # the index of the first sample
    samples: ComplexArray  # (antennas, samples) in √W
    powered_samples: int  # its length without filter tails and null symbols: mean power is energy over this


@dataclass(frozen=True)
class Sent:
    flags: frozenset[RadioFlag]
    power_share: float  # below 1 if the burst was weakened to keep to a limit


@dataclass(frozen=True)
class Reception:
    start: int
    samples: ComplexArray  # (antennas, samples) in √W
    flags: frozenset[RadioFlag]
    clipped_share: RealArray  # per antenna: of its I and Q values, those at the converter's limit
    dc: ComplexArray  # per antenna: the samples' mean, before any was removed

    @property
    def end(self) -> int:
        return self.start + self.samples.shape[1]


class TxFrontEnd:
    """The one place where samples leave for the air, and so where every power limit is enforced."""

    def __init__(self, radio: Radio, limits: PowerLimits) -> None:
        self._radio, self._info, self.limits = radio, radio.info, limits
        self._batching = batching(radio)
        self.antennas = self._info.antennas
        self.gain_db = self._info.tx_gain_range_db[0]
        self._muted = True
        self.set_offsets(np.zeros(self._info.antennas))

    def set_offsets(self, offset_db: RealArray) -> None:
        """Take each chain's true level minus its nominal one."""
        self._excess = _amplitude_column(offset_db)

    @property
    def full_scale_w(self) -> float:
        """Nominal, so that applying a calibration does not change the gains at which it was measured."""
        return dbm_to_w(self._info.tx_full_scale_dbm + self.gain_db)

    @property
    def true_full_scale(self) -> RealArray:
        """Each antenna's true amplitude in √W for a sample of 1, as a column."""
        return math.sqrt(self.full_scale_w) * self._excess

    def gain_for(self, full_scale_w: float) -> float:
        lowest_db, highest_db = self._info.tx_gain_range_db
        return min(max(w_to_dbm(full_scale_w) - self._info.tx_full_scale_dbm, lowest_db), highest_db)

    def set_full_scale(self, full_scale_w: float) -> bool:
        return self.set_gain(self.gain_for(full_scale_w))

    def set_gain(self, gain_db: float) -> bool:
        """Return whether the gain moved, which rotates the transmitter's phase."""
        before_db = self.gain_db
        self.gain_db, self._muted = self._radio.set_tx_gain(gain_db), False
        return self.gain_db != before_db

    def send(self, bursts: Sequence[Burst]) -> list[Sent]:
        return self.post(bursts)()

    def post(self, bursts: Sequence[Burst]) -> Pending[list[Sent]]:
        """A burst over a limit is scaled down equally on all antennas, so that a beam keeps its shape."""
        if not bursts:
            return list
        self.unmute()
        shares = [self.limits.allowed_share(burst.samples, burst.powered_samples) for burst in bursts]
        scale = 1 / self.true_full_scale
        scaled = [
            (burst.start, _scaled(burst.samples, scale * math.sqrt(share)))
            for burst, share in zip(bursts, shares, strict=True)
        ]
        pending = self._batching.post_bursts(scaled)
        return lambda: list(map(Sent, pending(), shares))

    def unmute(self) -> None:
        if self._muted:
            self.set_gain(self.gain_db)

    def mute(self) -> None:
        if not self._muted:
            self._muted = True
            self._radio.mute()


class RxFrontEnd:
    def __init__(self, radio: Radio, fixed_gain_db: float | None, removes_dc: bool) -> None:
        self._radio, self._info = radio, radio.info
        self.gain_is_fixed = fixed_gain_db is not None
        self._removes_dc = removes_dc
        self._batching = batching(radio)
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
        return self.within_range(self._info.rx_full_scale_dbm - w_to_dbm(full_scale_w))

    def within_range(self, gain_db: float) -> float:
        lowest_db, highest_db = self._info.rx_gain_range_db
        return self.gain_db if self.gain_is_fixed else min(max(gain_db, lowest_db), highest_db)

    def as_nominal(self, amplitudes: RealArray) -> RealArray:
        """Each antenna's amplitude as the converter sees it, to compare with the full scale."""
        return amplitudes / self._excess[:, 0]

    def set_gain(self, gain_db: float) -> bool:
        """Return whether the gain moved, which rotates the receiver's phase."""
        before_db = self.gain_db
        if not self.gain_is_fixed:
            self.gain_db = self._radio.set_rx_gain(gain_db)
        return self.gain_db != before_db

    def capture(self, start: int, length: int) -> Reception:
        return self._receive(self._radio.capture(start, length))

    def post_captures(self, windows: Sequence[tuple[int, int]]) -> Pending[list[Reception]]:
        if not windows:
            return list
        pending = self._batching.post_captures(windows)
        return lambda: [self._receive(capture) for capture in pending()]

    def now(self) -> int:
        return self._radio.now()

    def take_slips(self) -> frozenset[RadioFlag]:
        return self._radio.take_slips()

    def _receive(self, capture: Capture) -> Reception:
        clipped_share = np.zeros(self._info.antennas)
        if RadioFlag.CLIPPED in capture.flags:
            parts = np.abs([capture.samples.real, capture.samples.imag])
            clipped_share = np.mean(parts >= _AT_THE_LIMIT * parts.max(), axis=(0, 2))
        samples = _scaled(capture.samples, math.sqrt(self.full_scale_w) * self._excess)
        dc = samples.sum(axis=1) / samples.shape[1]
        if self._removes_dc:
            samples -= dc[:, None]
        return Reception(capture.start, samples, capture.flags, clipped_share, dc)


def _scaled(samples: ComplexArray, factors: RealArray) -> ComplexArray:
    """Each antenna's samples times its factor. As pairs of reals, that takes a third of the time."""
    if samples.dtype != np.complex64 or samples.strides[1] != samples.itemsize:
        samples = np.ascontiguousarray(samples, np.complex64)
    return (samples.view(np.float32) * factors).view(np.complex64)


def _amplitude_column(level_db: RealArray) -> RealArray:
    return (10 ** (level_db / 20)).astype(np.float32)[:, None]

"""Checks that a radio hears its own bursts at the counts for which they were queued.

This finds a loss of samples that raised no flag and is too short for the clock to show.

The ports receive Y = G X + the rest, where X is the burst and G the leak. So ‖Y Xᴴ‖ is at least ‖G‖ times the
least eigenvalue of X Xᴴ, and the marker has given a least value of ‖G‖. A burst is missing if it falls far
short of that, when the rest is too weak to be the reason. A beam, which may null the leak, promises nothing.
"""

from collections import deque

import numpy as np

from hil.radio.iio.converters import Words, from_adc, from_dac
from hil.radio.iio.gains import Gains
from hil.radio.iio.streams import Receiver
from hil.units import ComplexArray, from_db

_CHECKED_SAMPLES = 2048  # at the start of each burst
_MOST_PENDING = 256  # bursts, for a caller that never asks
_LAGS = 3  # the counts are aligned to a sample, either way
_SHORTFALL_DB = 15.0  # half a sample of delay costs up to 4 dB, and gains and filters a few more
_DOUBT_DB = 10.0  # is added to that after each false alarm
_LEAST_CLARITY = 100.0  # of the promised correlation over the rest's, so that chance cannot cancel it


class LeakCheck:
    def __init__(self, rx: Receiver, gains: Gains) -> None:
        self._rx, self._gains = rx, gains
        self._pending: deque[tuple[int, Words]] = deque(maxlen=_MOST_PENDING)
        self._leak = 0.0  # the least that ‖G‖² can be, at gains of 0 dB
        self._shortfall_db = _SHORTFALL_DB
        self._has_missed = False

    def restart(self, marker: ComplexArray, heard: ComplexArray, has_moved: bool) -> None:
        """Take a marker as every port sent it and one heard it, and whether the counts had slipped."""
        if self._has_missed and not has_moved:
            self._shortfall_db += _DOUBT_DB
        gain = abs(np.vdot(marker, heard) / np.vdot(marker, marker)) ** 2
        self._leak = float(gain) / self._rx.antennas / self._set_gain
        self._has_missed = False
        self.forget()

    def expect(self, start: int, words: Words) -> None:
        self._pending.append((start, words[:, :_CHECKED_SAMPLES].copy()))

    def forget(self) -> None:
        """For when the bursts are dropped, or a gain changes under them."""
        self._pending.clear()

    def misses_a_burst(self) -> bool:
        """Among those that have been received since the marker."""
        for _ in range(len(self._pending)):
            start, words = self._pending.popleft()
            if start + words.shape[1] + _LAGS > self._rx.count:
                self._pending.append((start, words))
            else:
                self._has_missed = self._has_missed or self._is_missing(start, from_dac(words))
        return self._has_missed

    @property
    def _set_gain(self) -> float:
        return from_db(self._gains.tx_db + self._gains.rx_db)

    def _is_missing(self, start: int, sent: ComplexArray) -> bool:
        length = sent.shape[1]
        words, held = self._rx.read(start - _LAGS // 2, length + _LAGS - 1)
        heard, clipped = from_adc(words)
        if clipped or not held:
            return False
        sent -= sent.sum(axis=1, keepdims=True) / length  # the carrier leaks whatever is sent
        heard -= heard.sum(axis=1, keepdims=True) / heard.shape[1]
        sent_h = sent.conj().T
        gram = sent @ sent_h
        energies = (np.linalg.eigvalsh(gram) if len(gram) > 1 else gram[0].real).tolist()
        promised = self._leak * self._set_gain * energies[0] ** 2
        by_chance = float(np.vdot(heard, heard).real) / length * sum(energies)
        if promised <= _LEAST_CLARITY * by_chance:
            return False
        correlations = (heard[:, lag : lag + length] @ sent_h for lag in range(_LAGS))
        least = promised / from_db(self._shortfall_db)
        return all(np.vdot(each, each).real < least for each in correlations)

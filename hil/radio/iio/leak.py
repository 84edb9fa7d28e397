"""Checks that a radio's bursts show in its own TX-to-RX leakage, at the sample indices they were queued for.

This detects a loss of samples that raised no flag and is too short for `elapsed` to see.

The ports receive Y = G X + N, where X is the burst, G the leakage, and N noise and other signals. So ‖Y Xᴴ‖
should be at least ‖G‖ times the smallest eigenvalue of X Xᴴ, and the marker gives a lower bound on ‖G‖. A
burst is missing if its correlation falls far short of that, and N is too weak to be the cause. A single beam
has rank one and may null the leakage, so it is never judged.
"""

from collections import deque

import numpy as np

from hil.radio.iio.converters import Words, from_adc, from_dac
from hil.radio.iio.gains import Gains
from hil.radio.iio.streams import Receiver
from hil.units import ComplexArray, from_db

_CHECKED_SAMPLES = 2048  # at the start of each burst
_MAX_PENDING = 256  # bursts. It bounds the memory if the check is never run
_LAGS = 3  # the streams are aligned to within ±1 sample
_SHORTFALL_DB = 15.0  # half a sample of delay costs up to 4 dB, and gains and filters a few more
_FALSE_ALARM_STEP_DB = 10.0  # added to that margin after each false alarm
_MIN_CORRELATION_SNR = 100.0  # expected correlation power over N's, so that N cannot cancel it


class LeakCheck:
    def __init__(self, rx: Receiver, gains: Gains) -> None:
        self._rx, self._gains = rx, gains
        self._pending: deque[tuple[int, Words]] = deque(maxlen=_MAX_PENDING)
        self._leakage_gain = 0.0  # a lower bound on ‖G‖², at gains of 0 dB
        self._shortfall_db = _SHORTFALL_DB
        self._has_missed = False

    def restart(self, marker: ComplexArray, heard: ComplexArray, has_moved: bool) -> None:
        """Measure the leakage from a marker that all ports sent. `has_moved` says that its delay changed."""
        if self._has_missed and not has_moved:
            self._shortfall_db += _FALSE_ALARM_STEP_DB
        gain = abs(np.vdot(marker, heard) / np.vdot(marker, marker)) ** 2
        self._leakage_gain = float(gain) / self._rx.antennas / self._tx_rx_gain
        self._has_missed = False
        self.forget()

    def expect(self, start: int, words: Words) -> None:
        self._pending.append((start, words[:, :_CHECKED_SAMPLES].copy()))

    def forget(self) -> None:
        """For when the bursts are dropped, or a gain changes under them."""
        self._pending.clear()

    def misses_a_burst(self) -> bool:
        """Whether any burst since the last marker is missing. Those not yet received are checked later."""
        for _ in range(len(self._pending)):
            start, words = self._pending.popleft()
            if start + words.shape[1] + _LAGS > self._rx.count:
                self._pending.append((start, words))
            else:
                self._has_missed = self._has_missed or self._is_missing(start, from_dac(words))
        return self._has_missed

    @property
    def _tx_rx_gain(self) -> float:
        return from_db(self._gains.tx_db + self._gains.rx_db)

    def _is_missing(self, start: int, sent: ComplexArray) -> bool:
        length = sent.shape[1]
        words, held = self._rx.read(start - _LAGS // 2, length + _LAGS - 1)
        heard, clipped = from_adc(words)
        if clipped or not held:
            return False
        sent -= sent.sum(axis=1, keepdims=True) / length  # remove DC: LO leakage is always there
        heard -= heard.sum(axis=1, keepdims=True) / heard.shape[1]
        sent_h = sent.conj().T
        gram = sent @ sent_h
        energies = (np.linalg.eigvalsh(gram) if len(gram) > 1 else gram[0].real).tolist()
        expected = self._leakage_gain * self._tx_rx_gain * energies[0] ** 2
        noise = float(np.vdot(heard, heard).real) / length * sum(energies)
        if expected <= _MIN_CORRELATION_SNR * noise:
            return False
        correlations = (heard[:, lag : lag + length] @ sent_h for lag in range(_LAGS))
        threshold = expected / from_db(self._shortfall_db)
        return all(np.vdot(each, each).real < threshold for each in correlations)

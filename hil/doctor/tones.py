"""Sends tones from some radios while all of them listen, and reads the lines off each one's spectrum.

Tones lie on a grid of numbered lines. Line 0 is at an eighth of the sample rate, clear of the leaked carrier.
Radios on separate clocks each shift the grid, so that a line is at one frequency on the air for all of them.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from scipy import fft

from hil.errors import BenchError
from hil.radio.frontend import Burst, TxFrontEnd
from hil.radio.power import PowerLimits
from hil.radio.protocol import SLOW_LINK_REMEDY, Capture, Radio, RadioFlag
from hil.units import ComplexArray, RealArray, from_db

_PERIOD = 1024  # samples, so the lines are about 1 kHz apart at 1 MS/s
_LINE_ZERO = _PERIOD // 8
_BACKOFF_DB = 6.0  # under the power limits, as no level is calibrated yet
_RMS = 0.5  # of full scale, which leaves room for the peaks of three tones
_LISTEN_S, _MAX_SAMPLES = 0.2, 1 << 20  # enough to read a frequency to a tenth of a hertz
_QUEUEING_S = 0.1  # beyond the lead, to hand every radio its burst; doubled after a failed try
_MIN_SLACK_S = 0.03  # two radios' `now()` are the same moment to within a block and the link's delay
# The receivers' full scale. A radio hears its own tones too, and the higher is for when they clip.
_FULL_SCALE_DBM, _HIGH_FULL_SCALE_DBM = -10.0, 0.0
_DETECTION_DB = 15.0  # over the noise in a bin, which alone reaches 12 dB somewhere in a million bins
_MIN_LINES_OVER_CARRIER = 64  # so that a second harmonic, too, lies above the lines in use
_TRIES = 3

Tones = Sequence[Sequence[int]]  # for each of a radio's first antennas, the lines that it sends


@dataclass(frozen=True)
class Lines:
    offset_hz: float  # of all the lines, from their nominal frequencies
    amplitudes: ComplexArray  # (receive antennas, lines)


def line_hz(number: int, rate_hz: float) -> float:
    return (_LINE_ZERO + number) * rate_hz / _PERIOD


def grid_shifts_hz(carriers_hz: Mapping[str, float], rate_hz: float) -> dict[str, float]:
    """Each radio's shift of the grid, given its carrier's offset from the access point's.

    The grid is raised if need be, to lie above every carrier. No line then meets a receiver's DC, a leaked
    carrier, or another line's image.
    """
    raised_hz = max(max(carriers_hz.values()) - line_hz(-_MIN_LINES_OVER_CARRIER, rate_hz), 0.0)
    return {name: raised_hz - carrier_hz for name, carrier_hz in carriers_hz.items()}


class Spectrum:
    """What one radio heard. `shift_hz` is its shift of the grid."""

    def __init__(self, samples: ComplexArray, rate_hz: float, shift_hz: float = 0.0) -> None:
        window = np.hanning(samples.shape[1]).astype(np.float32)
        centred = samples - samples.mean(axis=1, keepdims=True)
        self._bins = fft.fft(centred * window, 2 * samples.shape[1])
        self._bin_hz = rate_hz / self._bins.shape[1]
        self.rate_hz, self._shift_hz = rate_hz, shift_hz

    def lines(self, numbers: Sequence[int]) -> Lines | None:
        """None if none is heard. They are sought within half a step of their nominal frequency."""
        offsets_hz, amplitudes = self._around(numbers, self._bins.shape[1] // _PERIOD // 2)
        power = np.abs(amplitudes).astype(float) ** 2
        if (peak := self._peak(power.max(axis=(0, 1)), power, offsets_hz)) is None:
            return None
        index, offset_hz = peak
        return Lines(offset_hz, amplitudes[:, :, index])

    def find_pattern(self, numbers: Sequence[int]) -> float | None:
        """These lines' frequency offset, searched over the whole band. None if fewer than two are heard.

        The strongest line at each offset does not count, as it may be anything. One may be lost, as on DC.
        """
        offsets_hz, amplitudes = self._around(numbers, self._bins.shape[1] // 2)
        power = np.abs(amplitudes).astype(float) ** 2
        weaker = np.sort(power.max(axis=0), axis=0)[:-1].sum(axis=0)
        peak = self._peak(weaker, power, offsets_hz)
        return peak[1] if peak else None

    def _around(self, numbers: Sequence[int], reach: int) -> tuple[RealArray, ComplexArray]:
        """The bins within `reach` of each line: their offsets, and (antennas, lines, offsets)."""
        size = self._bins.shape[1]
        offsets = np.arange(-reach, reach) + round(self._shift_hz / self._bin_hz)
        places = (size // _PERIOD * (_LINE_ZERO + np.array(numbers)[:, None]) + offsets) % size
        return offsets * self._bin_hz - self._shift_hz, self._bins[:, places]

    def _peak(self, score: RealArray, power: RealArray, offsets_hz: RealArray) -> tuple[int, float] | None:
        """The index and exact offset of the peak of `score`, if it stands over the noise in `power`."""
        noise = np.median(power, axis=(1, 2)).max() / math.log(2)  # the mean, whatever lines there are
        index = 1 + int(np.argmax(score[1:-1]))
        if score[index] <= noise * from_db(_DETECTION_DB):
            return None
        return index, float(offsets_hz[index] + _vertex(*np.log(score[index - 1 : index + 2])) * self._bin_hz)


def exchange(
    radios: Mapping[str, Radio],
    limits: Mapping[str, PowerLimits],
    tones: Mapping[str, Tones],
    shifts_hz: Mapping[str, float] | None = None,
) -> dict[str, Spectrum]:
    """Send all the `tones` at once, and return what each radio hears. The radios are left muted."""
    shifts_hz = shifts_hz or dict.fromkeys(radios, 0.0)
    info = next(iter(radios.values())).info
    rate_hz = info.sample_rate_hz
    length = _whole_periods(min(_LISTEN_S * rate_hz, _MAX_SAMPLES))
    slack = _whole_periods(max(info.lead_samples / 2, _MIN_SLACK_S * rate_hz))
    full_scales_dbm, failed_tries = dict.fromkeys(radios, _FULL_SCALE_DBM), 0
    with ExitStack() as stack:
        senders = {}
        for name, sent in tones.items():
            stack.callback(radios[name].mute)
            senders[name] = _Sender(radios[name], limits[name], sent, shifts_hz[name], length + 2 * slack)
        while failed_tries < _TRIES:
            for name, radio in radios.items():
                radio.set_rx_gain(radio.info.rx_full_scale_dbm - full_scales_dbm[name])
            wait = info.lead_samples + round(_QUEUEING_S * 2**failed_tries * rate_hz)
            captures = _send_and_hear(radios, senders, wait, slack, length)
            if captures is None:
                failed_tries += 1
            elif clipped := [
                name
                for name in radios
                if RadioFlag.CLIPPED in captures[name].flags and full_scales_dbm[name] < _HIGH_FULL_SCALE_DBM
            ]:
                full_scales_dbm |= dict.fromkeys(clipped, _HIGH_FULL_SCALE_DBM)
            else:
                break
        else:
            raise BenchError(f"samples were lost in every try. {SLOW_LINK_REMEDY}")
    return {name: Spectrum(capture.samples, rate_hz, shifts_hz[name]) for name, capture in captures.items()}


class _Sender:
    def __init__(self, radio: Radio, limits: PowerLimits, tones: Tones, shift_hz: float, length: int) -> None:
        self._tx = TxFrontEnd(radio, limits)
        self._tx.set_full_scale(limits.each_w(len(tones)) / from_db(_BACKOFF_DB) / _RMS**2)
        period = np.zeros((radio.info.antennas, _PERIOD), np.complex64)
        for antenna, numbers in enumerate(tones):
            cycles = np.outer(_LINE_ZERO + np.array(numbers), np.arange(_PERIOD)) / _PERIOD
            period[antenna] = np.exp(2j * np.pi * cycles).sum(axis=0) * _RMS / math.sqrt(len(numbers))
        self._samples = np.tile(period * self._tx.true_full_scale, length // _PERIOD)
        if shift_hz:
            self._samples *= np.exp(2j * np.pi * shift_hz / radio.info.sample_rate_hz * np.arange(length))

    def send(self, start: int) -> frozenset[RadioFlag]:
        return self._tx.send([Burst(start, self._samples, self._samples.shape[1])])[0].flags


def _send_and_hear(
    radios: Mapping[str, Radio], senders: Mapping[str, _Sender], wait: int, slack: int, length: int
) -> dict[str, Capture] | None:
    """Capture the middle of the bursts. None if one was late, or a stream slipped."""
    starts = {name: radio.now() + wait for name, radio in radios.items()}
    faults = [sender.send(starts[name]) for name, sender in senders.items()]
    captures = {name: radio.capture(starts[name] + slack, length) for name, radio in radios.items()}
    for name in senders:
        radios[name].capture(starts[name] + length + 2 * slack, 1)
    faults += [radio.take_slips() for radio in radios.values()]
    faults += [capture.flags - {RadioFlag.CLIPPED} for capture in captures.values()]
    return None if any(faults) else captures


def _whole_periods(samples: float) -> int:
    return _PERIOD * math.ceil(samples / _PERIOD)


def _vertex(before: float, at: float, after: float) -> float:
    """Where the parabola through three neighbouring bins peaks, from the middle one."""
    curvature = before - 2 * at + after
    return min(max(0.5 * (before - after) / curvature, -1.0), 1.0) if curvature < 0 else 0.0

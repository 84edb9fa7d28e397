"""The driver's own taps for the chip's FIR filters, with a gain of one each way.

pyadi-iio's transmit taps lose 6 dB at 20 MS/s and below.
"""

from typing import NamedTuple

import numpy as np

_UNIT_TAP = 32768
_MAX_RATE_BY_FOUR_HZ = 20e6  # above it, the chip's clocks allow a factor of two only
_SPAN_SAMPLES = 32  # which makes 128 taps by four, and by two the 64 that the chip allows at its top rate
_KAISER_BETA = 9.0  # errors under −79 dB within ±0.39 of the sample rate, and as little folds into that band
_RX_GAIN_DB = {2: -6, 4: -12}  # cancels the taps' gain of `factor`, which only the interpolator needs


class Fir(NamedTuple):
    text: str  # for `filter_fir_config`
    read_back: str  # what reading the attribute returns: the number of taps, and the factor


def unit_gain_fir(sample_rate_hz: float) -> Fir:
    """A windowed sinc that is cut off at half the sample rate."""
    factor = 4 if sample_rate_hz <= _MAX_RATE_BY_FOUR_HZ else 2
    length = _SPAN_SAMPLES * factor
    shape = np.sinc((np.arange(length) - (length - 1) / 2) / factor) * np.kaiser(length, _KAISER_BETA)
    taps = np.rint(shape * (factor * _UNIT_TAP / shape.sum())).astype(int)
    lines = [f"TX 3 GAIN 0 INT {factor}", f"RX 3 GAIN {_RX_GAIN_DB[factor]} DEC {factor}"]
    lines += [f"{tap},{tap}" for tap in taps]
    return Fir("\n".join(lines) + "\n\n", f"FIR Rx: {length},{factor} Tx: {length},{factor}")

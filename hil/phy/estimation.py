"""Least-squares fit of known symbols: the channel, and small errors of timing and frequency.

The model is  y[r, n] = Σ_t channel[r, t] · template[t](n − delay) · exp(j · rotation · (n − centre)) + noise,
linearised in the delay and the rotation. It serves uplink pilots (one stream, M receivers) and downlink
beacons (M streams, one receiver) alike.
"""

from dataclasses import dataclass

import numpy as np

from hil.host.compiling import compiled
from hil.phy.pulse import TAIL_SYMBOLS, delay_slope
from hil.units import ComplexArray

_TINY = 1e-300


@dataclass(frozen=True)
class BurstFit:
    residual: ComplexArray  # (receivers, length)
    channel: ComplexArray  # (receivers, streams), at the burst's centre
    delay_symbols: float
    delay_var: float
    rad_per_symbol: float
    rotation_var: float
    residual_power: float  # per symbol and receiver: noise, and whatever the model does not hold
    signal_power: float  # likewise


class KnownSymbols:
    """Known symbols, (streams, length), whose rows are orthogonal and of unit power."""

    def __init__(self, symbols: ComplexArray) -> None:
        self.symbols = symbols = np.array(symbols, complex, order="C")
        self.length = symbols.shape[1]
        slope = delay_slope(np.arange(-TAIL_SYMBOLS, TAIL_SYMBOLS + 1.0))
        by_delay = np.array([np.convolve(row, slope, "same") for row in symbols])
        by_rotation = 1j * symbols * (np.arange(self.length) - (self.length - 1) / 2)
        # The part of a derivative that is parallel to the symbols looks like a change of channel.
        derivatives = np.stack([by_delay, by_rotation])
        self._parallel = derivatives @ symbols.conj().T / self.length
        self._observable = derivatives - self._parallel @ symbols

    def fit(self, received: ComplexArray) -> BurstFit:
        """Fit (receivers, length) matched-filter outputs."""
        samples = np.array(received, complex, order="C")
        return BurstFit(samples, *_fit(samples, self.symbols, self._observable, self._parallel))


@compiled(nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _fit(
    residual: ComplexArray, symbols: ComplexArray, observable: ComplexArray, parallel: ComplexArray
) -> tuple[ComplexArray, float, float, float, float, float, float]:
    """The other fields of `BurstFit`. `residual` comes in as the received symbols, and is overwritten."""
    (receivers, length), streams = residual.shape, len(symbols)
    channel = np.zeros((receivers, streams), np.complex128)
    directions = np.zeros((2, receivers, length), np.complex128)  # of a delay, and of a rotation
    for r in range(receivers):
        for t in range(streams):
            for n in range(length):
                channel[r, t] += residual[r, n] * symbols[t, n].conjugate() / length
        for t in range(streams):
            for n in range(length):
                residual[r, n] -= channel[r, t] * symbols[t, n]
                directions[0, r, n] += channel[r, t] * observable[0, t, n]
                directions[1, r, n] += channel[r, t] * observable[1, t, n]
    by_delay, by_rotation = _overlap(directions[0], directions[0]), _overlap(directions[1], directions[1])
    shared = _overlap(directions[0], directions[1])
    along_delay, along_rotation = _overlap(directions[0], residual), _overlap(directions[1], residual)
    determinant = by_delay * by_rotation - shared**2 + _TINY
    delay = (by_rotation * along_delay - shared * along_rotation) / determinant
    rotation = (by_delay * along_rotation - shared * along_delay) / determinant
    centred = channel.copy()
    for r in range(receivers):
        for n in range(length):
            residual[r, n] -= delay * directions[0, r, n] + rotation * directions[1, r, n]
        for t in range(streams):
            for u in range(streams):
                centred[r, u] -= channel[r, t] * (delay * parallel[0, t, u] + rotation * parallel[1, t, u])
    residual_power = _overlap(residual, residual) / (residual.size - channel.size - 1)
    delay_var = by_rotation / determinant * residual_power / 2
    rotation_var = by_delay / determinant * residual_power / 2
    return (
        centred,
        delay,
        delay_var,
        rotation,
        rotation_var,
        residual_power,
        _overlap(centred, centred) / receivers,
    )


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _overlap(one: ComplexArray, other: ComplexArray) -> float:
    """The real part of their inner product."""
    total = 0.0
    for r in range(one.shape[0]):
        for n in range(one.shape[1]):
            total += one[r, n].real * other[r, n].real + one[r, n].imag * other[r, n].imag
    return total


def mean_power(samples: ComplexArray) -> float:
    return float(np.vdot(samples, samples).real) / samples.size

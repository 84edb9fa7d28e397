"""Least-squares fit of known symbols: the channel, and small errors of timing and frequency.

The model is  y[r, n] = Σ_t channel[r, t] · template[t](n − delay) · exp(j · rotation · (n − centre)) + noise,
linearised in the delay and the rotation. It serves uplink pilots (one stream, M receivers) and downlink
beacons (M streams, one receiver) alike.
"""

from dataclasses import dataclass

import numpy as np

from hil.phy.pulse import TAIL_SYMBOLS, raised_cosine
from hil.units import ComplexArray

_TINY = 1e-300


@dataclass(frozen=True)
class BurstFit:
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
        self.symbols = symbols
        self.length = symbols.shape[1]
        self._correlator = symbols.conj().T / self.length
        lags, step = np.arange(-TAIL_SYMBOLS, TAIL_SYMBOLS + 1.0), 1e-4
        slope = (raised_cosine(lags - step) - raised_cosine(lags + step)) / (2 * step)
        by_delay = np.array([np.convolve(row, slope, "same") for row in symbols])
        by_rotation = 1j * symbols * (np.arange(self.length) - (self.length - 1) / 2)
        # Part of each derivative looks like a change of channel. Only the rest can be observed.
        derivatives = np.stack([by_delay, by_rotation])
        self._mimicry = derivatives @ self._correlator
        self._observable = derivatives - self._mimicry @ symbols

    def correlate(self, received: ComplexArray) -> ComplexArray:
        return received @ self._correlator

    def fit(self, received: ComplexArray) -> BurstFit:
        """Fit (receivers, length) matched-filter outputs."""
        channel = self.correlate(received)
        residual = (received - channel @ self.symbols).ravel()
        directions = (channel @ self._observable).reshape(2, -1)
        (by_delay, shared), (_, by_rotation) = (directions.conj() @ directions.T).real.tolist()
        inverse = np.array([[by_rotation, -shared], [-shared, by_delay]])
        inverse /= by_delay * by_rotation - shared**2 + _TINY
        errors = inverse @ (directions.conj() @ residual).real
        residual = residual - errors @ directions
        residual_power = float(np.vdot(residual, residual).real) / (residual.size - channel.size - 1)
        channel = channel - channel @ (errors[0] * self._mimicry[0] + errors[1] * self._mimicry[1])
        return BurstFit(
            channel=channel,
            delay_symbols=float(errors[0]),
            delay_var=float(inverse[0, 0]) * residual_power / 2,
            rad_per_symbol=float(errors[1]),
            rotation_var=float(inverse[1, 1]) * residual_power / 2,
            residual_power=residual_power,
            signal_power=float(np.vdot(channel, channel).real) / len(channel),
        )


def mean_power(samples: ComplexArray) -> float:
    return float(np.vdot(samples, samples).real) / samples.size

"""A pilot's echoes: what they leak from each symbol into its neighbours.

After the matched filter, antenna m holds  y[m, n] = Σ_l tap[m, l] · pilot[n − l] + noise.  Tap 0 is the
channel. The others come from multipath or from the radios' filters, and no combiner of one weight an antenna
undoes them: with data in place of the pilot, they add  Σ_{l≠0} |wᴴ·tap[:, l]|²  to the error.
"""

from dataclasses import dataclass

import numpy as np

from hil.phy.pulse import delay_slope
from hil.units import ComplexArray, RealArray

# A path between two symbols spreads over three taps on each side, and echoes come after the main path.
# Each further tap adds the pilot's noise once more.
EARLY_TAPS, LATE_TAPS = 4, 7
ECHO_TAPS = EARLY_TAPS + LATE_TAPS
_LAGS = np.array([0, *range(-EARLY_TAPS, 0), *range(1, LATE_TAPS + 1)])
_ECHOES_OF_A_DELAY = delay_slope(_LAGS[1:].astype(float))


@dataclass(frozen=True)
class EchoTaps:
    taps: ComplexArray  # (antennas, ECHO_TAPS)
    noise_var: RealArray  # (antennas,), of one tap

    def scaled(self, factor: complex) -> "EchoTaps":
        return EchoTaps(self.taps * factor, self.noise_var * abs(factor) ** 2)

    def blended(self, newest: "EchoTaps", weight: float) -> "EchoTaps":
        """The average with an estimate whose noise is independent."""
        return EchoTaps(
            self.taps + weight * (newest.taps - self.taps),
            (1 - weight) ** 2 * self.noise_var + weight**2 * newest.noise_var,
        )

    def through(self, combiner: ComplexArray) -> tuple[float, float]:
        """The echoes' power at the combiner's output, less what noise has added to it on average, and the
        variance of that figure if there are no echoes."""
        combined = combiner.conj() @ self.taps
        noise = float(np.vdot(combiner, self.noise_var * combiner).real)
        return float(np.vdot(combined, combined).real) - ECHO_TAPS * noise, ECHO_TAPS * noise**2


@dataclass(frozen=True)
class TapFit:
    channel: ComplexArray  # (antennas,)
    channel_noise_gain: float  # its error variance over the noise power
    echoes: EchoTaps
    residual_power: float  # per symbol and antenna: noise, and echoes beyond the taps


class TapFitter:
    """Least squares for the taps of one row of known symbols."""

    def __init__(self, symbols: ComplexArray) -> None:
        padded = np.pad(symbols, (EARLY_TAPS, LATE_TAPS))
        self._shifted = np.array([np.roll(padded, lag) for lag in _LAGS])
        self._inverse = np.linalg.pinv(self._shifted)
        noise_gains = np.sum(np.abs(self._inverse) ** 2, axis=0)
        self._channel_noise_gain, self._echo_noise_gain = float(noise_gains[0]), float(noise_gains[1:].mean())

    def fit(self, slots: ComplexArray, first: int, delay_symbols: float) -> TapFit:
        """Fit the symbols that begin at slot `first` of (antennas, slots) matched-filter outputs.

        They came `delay_symbols` late. What that alone leaks is a timing error, and is taken out.
        """
        unknowns, length = self._shifted.shape
        received = slots[:, first - EARLY_TAPS : first - EARLY_TAPS + length]
        taps = received @ self._inverse
        residual = received - taps @ self._shifted
        residual_power = np.vecdot(residual, residual).real / (length - unknowns)
        echoes = taps[:, 1:] - taps[:, :1] * (delay_symbols * _ECHOES_OF_A_DELAY)
        return TapFit(
            taps[:, 0],
            self._channel_noise_gain,
            EchoTaps(echoes, self._echo_noise_gain * residual_power),
            float(residual_power.sum()) / len(slots),
        )

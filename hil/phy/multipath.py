"""A pilot's multipath: the inter-symbol interference (ISI) that it causes.

After the matched filter, antenna m holds  y[m, n] = Σ_l tap[m, l] · pilot[n − l] + noise.  Tap 0 is the
channel. The others come from multipath or from the radios' filters, and a combiner of one weight an antenna
cannot equalise them: with data in place of the pilot, they add  Σ_{l≠0} |wᴴ·tap[:, l]|²  to the error.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hil.host.compiling import compiled
from hil.phy.pulse import delay_slope
from hil.units import ComplexArray, RealArray

# A path between two symbols spreads over three taps on each side, and reflections come after the main path.
# Each further tap adds the pilot's noise once more.
EARLY_TAPS, LATE_TAPS = 4, 7
ISI_TAPS = EARLY_TAPS + LATE_TAPS
_LAGS = np.array([0, *range(-EARLY_TAPS, 0), *range(1, LATE_TAPS + 1)])
_ISI_OF_A_DELAY = delay_slope(_LAGS[1:].astype(float))


@dataclass(frozen=True)
class MultipathTaps:
    taps: ComplexArray  # (antennas, ECHO_TAPS)
    noise_var: RealArray  # (antennas,), of one tap

    @cached_property
    def covariance(self) -> ComplexArray:
        """Between the antennas, for a watt sent. It is shrunk by the share that noise may explain."""
        power, by_noise = float(np.vdot(self.taps, self.taps).real), ISI_TAPS * float(self.noise_var.sum())
        return self.taps @ self.taps.conj().T * (1 - by_noise / power if power > by_noise else 0.0)

    def scaled(self, factor: complex) -> "MultipathTaps":
        return MultipathTaps(self.taps * factor, self.noise_var * abs(factor) ** 2)

    def blended(self, newest: "MultipathTaps", weight: float) -> "MultipathTaps":
        """The average with an estimate whose noise is independent."""
        return MultipathTaps(
            self.taps + weight * (newest.taps - self.taps),
            (1 - weight) ** 2 * self.noise_var + weight**2 * newest.noise_var,
        )


@dataclass(frozen=True)
class TapFit:
    channel: ComplexArray  # (antennas,)
    channel_noise_gain: float  # its error variance over the noise power
    isi: MultipathTaps
    residual_power: float  # per symbol and antenna: noise, and multipath beyond the taps


class TapFitter:
    """Least squares for the taps of one row of known symbols."""

    def __init__(self, symbols: ComplexArray) -> None:
        padded = np.pad(symbols, (EARLY_TAPS, LATE_TAPS))
        self._shifted = np.array([np.roll(padded, lag) for lag in _LAGS])
        self._inverse = np.ascontiguousarray(np.linalg.pinv(self._shifted).T)
        noise_gains = np.sum(np.abs(self._inverse) ** 2, axis=1)
        self._channel_noise_gain, self._tap_noise_gain = float(noise_gains[0]), float(noise_gains[1:].mean())

    def fit(self, received: ComplexArray, delay_symbols: float) -> TapFit:
        """Fit (antennas, symbols + ISI_TAPS) matched-filter outputs, which begin EARLY_TAPS early.

        They came `delay_symbols` late. The ISI of that alone is a timing error, and is taken out.
        """
        channel, isi, residual_power = _fit(
            np.array(received, complex, order="C"), self._shifted, self._inverse, float(delay_symbols)
        )
        return TapFit(
            channel,
            self._channel_noise_gain,
            MultipathTaps(isi, self._tap_noise_gain * residual_power),
            sum(residual_power.tolist()) / len(received),
        )


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _fit(
    residual: ComplexArray, shifted: ComplexArray, inverse: ComplexArray, delay_symbols: float
) -> tuple[ComplexArray, ComplexArray, RealArray]:
    """Each antenna's channel, ISI taps and residual power. `residual` comes in as the received symbols."""
    (antennas, length), unknowns = residual.shape, len(shifted)
    taps, power = np.zeros((antennas, unknowns), np.complex128), np.zeros(antennas)
    for m in range(antennas):
        for tap in range(unknowns):
            total = 0j
            for n in range(length):
                total += residual[m, n] * inverse[tap, n]
            taps[m, tap] = total
        for tap in range(unknowns):
            for n in range(length):
                residual[m, n] -= taps[m, tap] * shifted[tap, n]
        for n in range(length):
            power[m] += (residual[m, n].real ** 2 + residual[m, n].imag ** 2) / (length - unknowns)
        for lag in range(ISI_TAPS):
            taps[m, 1 + lag] -= taps[m, 0] * (delay_symbols * _ISI_OF_A_DELAY[lag])
    return taps[:, 0], taps[:, 1:], power

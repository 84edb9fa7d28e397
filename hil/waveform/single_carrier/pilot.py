"""Estimates a device's channel, delay and multipath from its pilot.

The pilot arrives as  y[n] = h·pilot(n − delay) + noise.  Multipath adds copies of it, some symbols later.
"""

import numpy as np

from hil.phy.averaging import MAX_DELAY_STEP_SAMPLES
from hil.phy.bursts import SyncSignals, known_symbols
from hil.phy.estimation import BurstFit
from hil.phy.multipath import EARLY_TAPS, ISI_TAPS, TapFit, TapFitter
from hil.radio.frontend import Reception
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray
from hil.waveform import PilotFit
from hil.waveform.single_carrier.data import DATA_NEIGHBOUR_SHARE

# A pilot is broken if its residual exceeds its fitted power by this multiple of the noise. Noise alone stays
# under that over the 32 symbols of the shortest pilot.
_MAX_RESIDUAL_OVER_NOISE = 2.5
# Multipath fits a pilot too, unless one tap has this multiple of the main path's power: the timing is wrong.
_MAX_TAP_OVER_CHANNEL = 2
# Fitting the taps with the channel removes their bias, but adds a fifth to its noise. That pays once the
# one-tap fit leaves this multiple of their residual.
_TAPS_WORTH_FITTING = 2
# A pilot this late, and by four standard deviations, moves the timing advance. Under multipath the channel
# changes with the timing, so the pilot is demodulated again as the data will arrive.
_MIN_RETIMING_SYMBOLS, _RETIMING_OVER_VAR = 0.02, 16
# The delay is read against the estimated channel, so it means nothing unless that is 6 dB above its error.
_MIN_SNR_FOR_TIMING, _USELESS_TIMING_VAR_FACTOR = 4, 1e6


class Pilot:
    def __init__(self, bursts: SyncSignals, symbols: int) -> None:
        self._bursts, self.known = bursts, known_symbols(1, symbols)
        self._taps = TapFitter(self.known.symbols[0])

    def fit(self, reception: Reception, at: int, noise_w: float) -> PilotFit:
        received = self._demodulate(reception, at)
        fit = self.known.fit(received[:, EARLY_TAPS : EARLY_TAPS + self.known.length])
        taps = self._taps.fit(received, fit.delay_symbols)
        is_broken, delay_samples = _is_broken(fit, taps, noise_w), fit.delay_symbols * SAMPLES_PER_SYMBOL
        channel, residual_w, noise_gain = fit.channel[:, 0], fit.residual_power, 1 / self.known.length
        has_multipath = residual_w > _TAPS_WORTH_FITTING * taps.residual_power
        # Multipath is the same in each pilot, so only what the taps leave makes the delay scatter.
        delay_var = fit.delay_var * (taps.residual_power / residual_w if has_multipath else 1)
        is_late = fit.delay_symbols**2 > max(_MIN_RETIMING_SYMBOLS**2, _RETIMING_OVER_VAR * delay_var)
        if is_late:
            step = min(max(delay_samples, -MAX_DELAY_STEP_SAMPLES), MAX_DELAY_STEP_SAMPLES)
            taps = self._taps.fit(self._demodulate(reception, at + step), delay_symbols=0.0)
        if has_multipath or is_late:
            channel, residual_w, noise_gain = taps.channel, taps.residual_power, taps.channel_noise_gain
        error_var = max(noise_w, residual_w - noise_w) * noise_gain
        if fit.signal_power <= _MIN_SNR_FOR_TIMING * error_var:
            delay_var *= _USELESS_TIMING_VAR_FACTOR
        isi = taps.isi.scaled(DATA_NEIGHBOUR_SHARE**0.5)
        return PilotFit(
            channel[None], error_var, delay_samples, delay_var * SAMPLES_PER_SYMBOL**2, isi, is_broken
        )

    def _demodulate(self, reception: Reception, at: float) -> ComplexArray:
        """With the symbols on each side that the taps reach."""
        first_at, count = at - EARLY_TAPS * SAMPLES_PER_SYMBOL, self.known.length + ISI_TAPS
        return self._bursts.symbols(reception.samples, reception.start, first_at, count)


def _is_broken(fit: BurstFit, taps: TapFit, noise_w: float) -> bool:
    most_w = _MAX_RESIDUAL_OVER_NOISE * noise_w + fit.signal_power
    if fit.residual_power <= most_w:
        return False
    strongest_tap_w = np.mean(np.abs(taps.isi.taps) ** 2, axis=0).max()
    return taps.residual_power > most_w or strongest_tap_w > _MAX_TAP_OVER_CHANNEL * fit.signal_power

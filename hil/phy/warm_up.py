"""Compiles or loads the signal processing's kernels, which must not happen inside a round."""

from hil.phy.beacon import noise_power, repeats
from hil.phy.multipath import EARLY_TAPS
from hil.phy.oscillator import OscillatorTracker, PhaseMeasurement
from hil.phy.retiming import ClockMap
from hil.phy.waveforms import Waveforms


def warm_up() -> None:
    waveforms = Waveforms(antennas=1, pilot_symbols=32)
    start, samples = waveforms.burst(waveforms.word.symbols, 0)
    slots = waveforms.symbols(samples, start, 0, waveforms.word.length)
    residual = waveforms.word.fit(slots).residual
    waveforms.pilot_taps.fit(slots, EARLY_TAPS, 0.0)
    ClockMap(0.0, 0.0, 1.0, 0.0, 0.0).as_heard(samples, start)
    repeats(residual, residual)
    noise_power(residual[0], 0.0)
    OscillatorTracker(0.0, 0.0, 1.0).update(PhaseMeasurement(1.0, 1.0, 0.0, 1.0, 0.0, 1.0))

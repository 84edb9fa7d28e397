"""Compiles or loads the signal processing's kernels, which must not happen inside a round."""

from hil.phy.oscillator import OscillatorTracker, PhaseMeasurement
from hil.phy.waveforms import Waveforms


def warm_up() -> None:
    waveforms = Waveforms(antennas=1, pilot_symbols=0)
    start, samples = waveforms.burst(waveforms.word.symbols, 0)
    waveforms.word.fit(waveforms.symbols(samples, start, 0, waveforms.word.length))
    OscillatorTracker(0.0, 0.0, 1.0).update(PhaseMeasurement(1.0, 1.0, 0.0, 1.0, 0.0, 1.0))

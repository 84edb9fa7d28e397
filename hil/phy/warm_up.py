"""Compiles or loads the signal processing's kernels, which must not happen inside a round."""

from hil.phy.beacon import noise_power, repeats
from hil.phy.bursts import SyncSignals
from hil.phy.multipath import ISI_TAPS, TapFitter
from hil.phy.oscillator import OscillatorTracker, PhaseMeasurement
from hil.phy.retiming import ClockMap


def warm_up() -> None:
    sync = SyncSignals()
    start, samples = sync.burst(sync.word.symbols, 0)
    received = sync.symbols(samples, start, 0, sync.word.length + ISI_TAPS)
    residual = sync.word.fit(received[:, :-ISI_TAPS]).residual
    TapFitter(sync.word.symbols[0]).fit(received, 0.0)
    ClockMap(0.0, 0.0, 1.0, 0.0, 0.0).as_heard(samples, start)
    repeats(residual, residual)
    noise_power(residual[0], 0.0)
    OscillatorTracker(0.0, 0.0, 1.0).update(PhaseMeasurement(1.0, 1.0, 0.0, 1.0, 0.0, 1.0))

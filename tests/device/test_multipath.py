"""A device's lock on a downlink of several paths."""

import math
from itertools import accumulate
from types import SimpleNamespace

import numpy as np
import pytest

from hil.device.synchroniser import Synchroniser
from hil.phy.bursts import SyncSignals
from hil.phy.pulse import modulate
from hil.protocol.lock import Lock, LockEvent
from hil.radio.frontend import Reception
from tests.support.bench import complex_normal

WORD_AT = 1000
TRAINING_GAPS_S = [0.1, 0.1, 0.001, 0.002, 0.004, 0.008, 0.016, 0.032, *[0.05] * 12]


class Downlink:
    """`paths` gives each delay in samples its gains from the antennas. The oscillators agree exactly."""

    def __init__(self, paths, rate_hz):
        self.paths, self._rate_hz = paths, rate_hz
        self._signals = SyncSignals(len(paths[0]))
        self._generator = np.random.default_rng(0)
        self.sync = Synchroniser(self._signals, SimpleNamespace(sample_rate_hz=rate_hz, carrier_hz=915e6), 1)
        word = np.outer(np.eye(self._signals.antennas)[0], self._signals.word.symbols[0])
        self.sync.acquire(self._hear(word, WORD_AT, 0, 2400), WORD_AT)
        self._at = WORD_AT

    def _hear(self, symbols, at, start, length):
        samples = 1e-3 * complex_normal(self._generator, 1, length)
        for delay, gains in self.paths.items():
            samples += np.array(gains) @ modulate(symbols, self._signals.placement(start, at + delay), length)
        return Reception(start, samples, frozenset(), clipped_share=np.zeros(1), dc=np.zeros(1, complex))

    def beacons(self, gaps_s, symbols=None):
        symbols = self._signals.beacon.symbols if symbols is None else symbols
        for at in list(accumulate((round(gap * self._rate_hz) for gap in gaps_s), initial=self._at))[1:]:
            self.sync.track(self._hear(symbols, at, *self.sync.beacon_window(at)), at)
            self._at = at
        return self.sync.lock

    def train(self):
        self.beacons(TRAINING_GAPS_S)
        self.sync.note(LockEvent.TRAINED)
        return self.sync.lock


def half_a_symbol_rms(seed, antennas):
    gains = complex_normal(np.random.default_rng(seed), 4, antennas) * np.exp(-np.arange(4) / 2)[:, None]
    return dict(zip([0, 2.4, 4.8, 7.2], gains, strict=True))


@pytest.mark.parametrize("rate_hz", [1e6, 20e6, 61.44e6])
@pytest.mark.parametrize(("seed", "antennas"), [(0, 4), (1, 4), (2, 2), (3, 1)])
def test_multipath_leaves_the_frequency_and_the_predicted_phase_right(seed, antennas, rate_hz):
    link = Downlink(half_a_symbol_rms(seed, antennas), rate_hz)
    assert link.train() is Lock.LOCKED
    tracker = link.sync.tracker
    assert abs(tracker.line.rad_per_s) / math.tau < 0.05
    assert math.degrees(tracker.phase_var(tracker.line.time_s + 0.1) ** 0.5) < 10


def test_the_lock_settles_on_the_arrays_strongest_path_and_not_the_words():
    link = Downlink({0: [0.3, 1, 1j, -1], 5: [0.6, 0, 0.1, 0]}, 1e6)
    assert link.sync.local_index(WORD_AT) - WORD_AT == pytest.approx(5, abs=0.5)
    assert link.train() is Lock.LOCKED
    assert link.sync.local_index(WORD_AT) - WORD_AT == pytest.approx(0, abs=0.3)


def test_multipath_that_outweighs_the_main_path_keeps_the_lock_but_as_much_noise_does_not():
    link = Downlink({0: [1], 8: [0.9j], 16: [0.85], 24: [-0.7j]}, 1e6)
    assert link.train() is Lock.LOCKED
    assert link.beacons([0.03] * 3) is Lock.LOCKED
    link.paths = {0: [1]}
    noisy = SyncSignals(1).beacon.symbols + 1.3 * complex_normal(np.random.default_rng(1), 1, 64)
    assert link.beacons([0.03], noisy) is Lock.LOST


def test_multipath_that_appears_later_does_not_bring_back_the_sync_words_frequency():
    link = Downlink({0: [1, 1j]}, 1e6)
    assert link.train() is Lock.LOCKED
    link.sync._word_rad_per_s += math.tau * 2000  # as after an hour of warming up
    link.paths[4] = [0.3, 0.2j]
    assert link.beacons([0.03] * 3) is Lock.LOCKED
    assert math.degrees(link.sync.tracker.walk_var_per_s**0.5) < 10


@pytest.mark.parametrize("antennas", [1, 4, 16])
def test_other_symbols_do_not_pass_for_the_first_beacon(antennas):
    link = Downlink({0: np.ones(antennas)}, 1e6)
    assert link.beacons([0.1], complex_normal(np.random.default_rng(2), antennas, 64)) is Lock.LOST

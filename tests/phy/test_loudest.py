"""The quick search for a sync word finds what the full search finds."""

import numpy as np
import pytest

from hil.phy import loudest
from hil.phy.bursts import SyncSignals
from hil.phy.detection import find_bursts
from tests.support.bench import complex_normal

RATE_HZ, MAX_CFO_HZ, LENGTH = 1e6, 20e3, 20_000
WORD = SyncSignals(antennas=1).word_samples()


def capture(words, jam_at=None, cfo_hz=8e3):
    """Unit noise and DC, with a word at each {start: amplitude}, and a burst of noise 40 dB up."""
    generator = np.random.default_rng(0)
    samples = complex_normal(generator, 1, LENGTH) + 300
    carrier = np.exp(2j * np.pi * cfo_hz / RATE_HZ * np.arange(len(WORD)))
    for start, amplitude in words.items():
        samples[0, start : start + len(WORD)] += amplitude * WORD * carrier
    if jam_at is not None:
        samples[0, jam_at : jam_at + len(WORD)] += 100 * complex_normal(generator, len(WORD))
    return samples


def strongest(samples):
    found = loudest.find_loudest_first(samples, WORD, RATE_HZ, MAX_CFO_HZ)
    return max(found, key=lambda burst: burst.snr_db)


@pytest.mark.parametrize("cfo_hz", [0, 4e3, 8e3])
@pytest.mark.parametrize("start", [0, 9001, 9002, LENGTH - len(WORD)])
def test_a_clear_word_is_found_as_in_the_whole_capture_from_a_quarter_of_it(start, cfo_hz, monkeypatch):
    samples, searched = capture({start: 30}, cfo_hz=cfo_hz), []

    def noting_the_length(part, *arguments, **options):
        searched.append(part.shape[1])
        return find_bursts(part, *arguments, **options)

    monkeypatch.setattr(loudest, "find_bursts", noting_the_length)
    quick, [whole] = strongest(samples), find_bursts(samples, WORD, RATE_HZ, max_cfo_hz=MAX_CFO_HZ)
    assert quick.start == whole.start == start
    assert (quick.exact_start, quick.cfo_hz) == pytest.approx((whole.exact_start, whole.cfo_hz), abs=1e-3)
    assert max(searched) < LENGTH / 4


@pytest.mark.parametrize(
    "words",
    [
        {15_000: 70},
        {4000: 10, 15_000: 70},  # a weaker word lies clear of the interference, but near it
        {3000: 50, 15_000: 70},  # or under it
    ],
)
def test_louder_interference_does_not_hide_the_strongest_word(words):
    assert strongest(capture(words, jam_at=3000)).start == 15_000


def test_a_capture_shorter_than_the_word_holds_none():
    assert loudest.find_loudest_first(capture({})[:, :100], WORD, RATE_HZ, MAX_CFO_HZ) == []

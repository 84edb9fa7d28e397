import numpy as np
import pytest

from hil.phy.bursts import DIGITAL_IF
from hil.phy.retiming import ClockMap

START = 3_000_000_017
CLOCK = ClockMap(at=START + 500, heard_at=123_456_789.37, ratio=1 - 5e-5, phase_rad=1e4, rad_per_sample=0.29)


def sent(counts, cycles):
    """A tone this far from the subcarrier, without the subcarrier."""
    return np.exp(2j * np.pi * cycles * (counts - START))


def subcarrier(counts):
    return np.exp(2j * np.pi * DIGITAL_IF * (counts % 32))


def heard(first, length, cycles):
    own = first + np.arange(length)
    return (sent(CLOCK.sent(own), cycles) * subcarrier(own) * np.exp(1j * CLOCK.phase(CLOCK.sent(own))))[None]


@pytest.mark.parametrize("cycles", [-0.6, -0.5, -0.44, -0.22, 0.0, 0.07, 0.16])  # the mirror band too
def test_a_signal_is_carried_both_ways_between_two_clocks(cycles):
    counts = START + np.arange(30_000)
    burst = (sent(counts, cycles) * subcarrier(counts))[None]
    first, length = CLOCK.window(START, len(counts))
    assert np.abs(
        CLOCK.as_sent(heard(first, length, cycles), first, START, len(counts)) - burst
    ).max() < 10 ** (-62 / 20)
    first, samples = CLOCK.as_heard(burst, START)
    assert np.abs(samples - heard(first, samples.shape[1], cycles))[:, 20:-20].max() < 10 ** (-62 / 20)

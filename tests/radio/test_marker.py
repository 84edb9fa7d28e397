import numpy as np
import pytest

from hil.radio.iio.marker import find_marker, make_marker

MARKER = make_marker("one", 8192)
SAMPLES = 40_000


def noise(seed):
    return np.random.default_rng(seed).normal(size=(SAMPLES, 2)) @ [1, 1j] / np.sqrt(2)


def placed(burst, start):
    return np.pad(burst, (start, SAMPLES - start - len(burst)))


AIRS = {
    "noise 20 dB stronger": lambda: 10 * noise(1),
    "a tone and DC 50 dB stronger": lambda: 300 * (np.exp(0.7j * np.arange(SAMPLES)) + 1) + noise(2),
    "another radio's marker 20 dB stronger": lambda: 10 * placed(make_marker("two", 8192), 11_000),
    "a burst 60 dB stronger just after": lambda: placed(1000 * noise(3)[:500], 21_000) + noise(4),
}


@pytest.mark.parametrize("air", AIRS)
def test_the_marker_is_found_to_the_sample_and_only_when_it_is_there(air):
    assert find_marker(AIRS[air]() + placed(MARKER, 12_345), MARKER) == 12_345
    assert find_marker(AIRS[air](), MARKER) is None


@pytest.mark.parametrize("start", [0, SAMPLES - len(MARKER)])
def test_the_marker_is_found_at_either_end(start):
    assert find_marker(placed(MARKER, start), MARKER) == start


def test_silence_holds_no_marker():
    assert find_marker(np.zeros(SAMPLES, np.complex64), MARKER) is None

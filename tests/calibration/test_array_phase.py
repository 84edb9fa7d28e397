import numpy as np
import pytest

from hil.calibration.array_phase import array_phase_rad, correct_array_phase, subcarrier_channel
from hil.errors import InputError
from hil.phy.detection import find_bursts
from hil.readers import read_capture


def test_the_correction_aligns_the_antennas():
    channel = np.array([2, 0.5, 1]) * np.exp(1j * np.array([3.0, -2.9, 1.0]))
    phase_rad = array_phase_rad(channel)
    np.testing.assert_allclose(phase_rad, [0, 2 * np.pi - 5.9, -2], atol=1e-12)
    samples = np.outer(channel, [1, 1j, -1])
    np.testing.assert_allclose(
        correct_array_phase(samples, phase_rad), np.outer(abs(channel), [1, 1j, -1]) * np.exp(3j)
    )


def test_subcarriers_show_each_antennas_echoes_under_an_offset():
    rng = np.random.default_rng(0)
    is_lit = np.abs(np.fft.fftfreq(64, 1 / 64)).clip(0, 27) % 27 > 0
    pilot = np.tile(np.fft.ifft(rng.choice([-1, 1], 64) * is_lit), 3)[32:]
    taps = np.array([[1, 0, 0.3j], [-1j, 0.4, 0]])
    samples = np.array([np.convolve(np.pad(pilot, 100), each) for each in taps])
    samples *= np.exp(2j * np.pi * 0.01 * (np.arange(samples.shape[1]) - 179.5))
    (burst,) = find_bursts(samples, pilot, 1e6)
    channel = subcarrier_channel(samples, pilot, burst, 1e6)
    np.testing.assert_allclose(channel, np.where(is_lit, np.fft.fft(taps, 64), np.nan), atol=0.005)
    assert np.array_equal(np.isfinite(array_phase_rad(channel)[1]), is_lit)
    with pytest.raises(InputError, match="1 to 160"):
        subcarrier_channel(samples, pilot, burst, 1e6, subcarriers=256)


def test_a_deaf_antenna_and_a_wrong_shape_are_refused():
    with pytest.raises(InputError, match="Antenna 1"):
        array_phase_rad(np.array([1, 0, 1j]))
    with pytest.raises(InputError, match="antennas first"):
        correct_array_phase(np.ones((5, 3)), np.zeros(3))


def test_calibration_carries_over_between_the_renew_captures(shared_data):
    pilot, raw, corrected = np.load(shared_data / "renew/pilot.npy"), [], []
    for name in ("mimo_60_145_try_2.mat", "mimo_60_145_try_3.mat"):
        samples = read_capture(shared_data / "renew" / name).samples
        source, other = (
            subcarrier_channel(samples, pilot, each, 5e6) for each in find_bursts(samples, pilot, 5e6)
        )
        raw.append(other)
        corrected.append(correct_array_phase(other, array_phase_rad(source)))

    def correlation(first, second):
        """Between two runs' channels, on each of the pilot's subcarriers."""
        lit = np.isfinite(first[0])
        first, second = (each[:, lit] / np.linalg.norm(each[:, lit], axis=0) for each in (first, second))
        return abs(np.sum(first * second.conj(), axis=0))

    assert correlation(*raw).mean() < 0.8
    assert correlation(*corrected).mean() > 0.99

import math

import numpy as np
import pytest

from hil.phy.averaging import ChannelAverage
from hil.phy.estimation import mean_power
from hil.phy.oscillator import OscillatorTracker, PhaseMeasurement
from tests.support.bench import complex_normal

BEACON_S = 256e-6


@pytest.mark.parametrize(("walk_deg", "wander_hz"), [(1.4, 0.0), (14.0, 0.7), (40.0, 0.0)])
def test_the_tracker_learns_its_oscillator_and_knows_its_own_error(walk_deg, wander_hz):
    generator, walk, wander = np.random.default_rng(0), math.radians(walk_deg), math.tau * wander_hz
    time_s, phase, rate = 0.0, 1.0, math.tau * 23_000
    tracker = OscillatorTracker(0.0, rate + 300, 1000.0**2)
    errors, forecasts = [], []
    for gap_s in [0.001, 0.002, 0.004, 0.008, 0.016, 0.032, *[0.06] * 1200]:
        rate_step = wander * gap_s**0.5 * generator.normal()
        phase += (rate + rate_step / 2) * gap_s + walk * gap_s**0.5 * generator.normal()
        time_s, rate = time_s + gap_s, rate + rate_step
        errors.append(math.remainder(tracker.line_at(time_s).phase_rad - phase, math.tau))
        forecasts.append(tracker.phase_var(time_s))
        seen_rate = rate + generator.normal() * (1.2 * walk**2 / BEACON_S + 16) ** 0.5
        tracker.update(PhaseMeasurement(time_s, BEACON_S, phase % math.tau, 1e-8, seen_rate, 16))
    error_var = np.mean(np.square(errors[100:]))
    steady_state_var = walk**2 * 0.06 + walk * wander * 0.06**2 + wander**2 * 0.06**3 / 3
    assert error_var == pytest.approx(steady_state_var, rel=0.2)
    # The forecast errs high while a fast walk keeps a fast wander from being ruled out.
    assert 0.85 < np.mean(forecasts[100:]) / error_var < 1.35


def test_a_steady_channel_is_averaged_and_a_changed_one_is_followed_at_once():
    generator, noise_var = np.random.default_rng(1), 1e-3
    channel, average = complex_normal(generator, 64), ChannelAverage(64)
    for _ in range(8):
        average.update(channel + noise_var**0.5 * complex_normal(generator, 64), noise_var, 0.0)
    assert average.error_var == pytest.approx(noise_var / 8)
    assert mean_power(average.mean - channel) == pytest.approx(noise_var / 8, rel=0.35)
    channel = channel * np.exp(0.03j)  # too little to show on any one antenna
    average.update(channel + noise_var**0.5 * complex_normal(generator, 64), noise_var, 0.0)
    assert abs(np.angle(np.vdot(channel, average.mean))) < 0.008


@pytest.mark.parametrize(("offset_hz", "most_excess"), [(0.0, 1.1), (0.5, 2.1), (23_000.0, 2.1)])
def test_on_a_shared_clock_the_tracker_does_not_take_a_walk_for_a_frequency(offset_hz, most_excess):
    """After 0.7 s of beacons, a frequency that has to be learnt nearly doubles the error 0.28 s on."""
    generator, walk, rate, errors = np.random.default_rng(0), math.radians(1.4), math.tau * offset_hz, []
    for _ in range(150):
        time_s, phase, tracker = 0.0, 1.0, OscillatorTracker(0.0, rate + 30, 1000.0**2)
        for gap_s in [0.001, 0.002, 0.004, 0.008, 0.016, 0.032, *[0.05] * 13]:
            time_s, phase = time_s + gap_s, phase + rate * gap_s + walk * gap_s**0.5 * generator.normal()
            seen_rate = rate + 4 * generator.normal()
            tracker.update(PhaseMeasurement(time_s, BEACON_S, phase % math.tau, 1e-8, seen_rate, 16))
        errors.append(math.remainder(tracker.line.at(time_s + 0.28) - phase - rate * 0.28, math.tau))
    assert 1 + np.mean(np.square(errors)) / (walk**2 * 0.28) < most_excess

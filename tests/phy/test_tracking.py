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
    channel, average = complex_normal(generator, 64), ChannelAverage()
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


def follow(tracker, times_s, phase_at):
    for time_s in times_s:
        rate = (phase_at(time_s + 1e-4) - phase_at(time_s)) / 1e-4
        tracker.update(PhaseMeasurement(time_s, BEACON_S, phase_at(time_s) % math.tau, 1e-7, rate, 16))


def test_a_steady_drift_is_learnt_and_predicted_across_a_latency():
    """Left out, 0.3 Hz/s would rotate the phase by 4° in this time."""

    def phase_at(time_s):
        return math.tau * (23_000 * time_s + 0.3 * time_s**2 / 2)

    tracker = OscillatorTracker(0.0, math.tau * 23_000, 100.0**2)
    follow(tracker, np.cumsum([0.001, 0.002, 0.004, 0.008, 0.016, 0.032, *[0.05] * 20]), phase_at)
    later_s = tracker.line.time_s + 0.28
    assert tracker.drift_rad_per_s2 == pytest.approx(math.tau * 0.3, rel=0.05)
    assert abs(math.remainder(tracker.line_at(later_s).phase_rad - phase_at(later_s), math.tau)) < 0.005


def test_after_a_long_silence_a_lucky_phase_does_not_make_the_tracker_sure():
    generator, tracker = np.random.default_rng(0), OscillatorTracker(0.0, 1000.0, 100.0**2)
    times_s = np.cumsum([0.001, 0.002, 0.004, 0.008, 0.016, 0.032, *[0.05] * 6])
    for time_s, walk_rad in zip(times_s, np.cumsum(generator.normal(0, 0.02, len(times_s))), strict=True):
        tracker.update(PhaseMeasurement(time_s, BEACON_S, 1000 * time_s + walk_rad, 1e-7, 1000, 16))
    wander_before, later_s = tracker.wander_var_per_s, times_s[-1] + 3
    assert tracker.phase_var(later_s) > 1
    line = tracker.line_at(later_s)
    tracker.update(PhaseMeasurement(later_s, BEACON_S, line.phase_rad, 1e-7, line.rad_per_s, math.inf))
    assert tracker.wander_var_per_s > 0.8 * wander_before

"""The clock check, on spectra made from the physics: a fast clock hears every frequency low."""

import numpy as np
import pytest

from hil.doctor.carriers import CLOCK_LINES, carrier_offset_hz, check_clock
from hil.doctor.findings import run_check
from hil.doctor.tones import Spectrum, grid_shifts_hz, line_hz

RATE_HZ = 1e6
SECONDS = np.arange(50 * 1024) / RATE_HZ


def spectrum(levels_by_hz):
    noise = 1e-3 * np.random.default_rng(0).standard_normal(2 * len(SECONDS)).view(complex)
    tones = sum(level * np.exp(2j * np.pi * hz * SECONDS) for hz, level in levels_by_hz.items())
    return Spectrum((noise + tones)[None], RATE_HZ)


def clock_lines(offset_hz, carrier_hz):
    ratio = 1 + offset_hz / carrier_hz
    return {(carrier_hz + line_hz(line, RATE_HZ)) / ratio - carrier_hz: 0.01 for line in CLOCK_LINES}


@pytest.mark.parametrize(
    ("offset_hz", "carrier_hz", "others"),
    [
        (-9.0, 915e6, {200e3: 0.5}),  # beside another transmitter
        (45_750.0, 915e6, {125e3: 0.5}),  # which lies where a shared clock would put the first line
        (-45_750.0, 915e6, {}),
        (125e3, 2.4e9, {}),  # the first line is on DC, and so is lost
    ],
)
def test_the_offset_is_read_from_the_right_lines(offset_hz, carrier_hz, others):
    heard = spectrum(clock_lines(offset_hz, carrier_hz) | others)
    assert carrier_offset_hz(heard, None, carrier_hz) == pytest.approx(offset_hz, abs=0.5)


def test_leaked_carriers_and_other_transmitters_are_not_taken_for_the_tones():
    assert carrier_offset_hz(spectrum({20.0: 0.01, 31e3: 0.01, 125e3: 0.5}), None, 915e6) is None


@pytest.mark.parametrize(
    ("offset_hz", "carrier_hz", "status", "words"),
    [
        (-9.0, 915e6, "ok", "within 10 Hz of the access point's (-9.0 Hz)"),
        (-11.0, 915e6, "ok", "-11 Hz (-0.01 ppm) from the access point's: the clocks are separate"),
        (95_160.0, 915e6, "ok", "+95160 Hz (+104.00 ppm)"),
        (-96_990.0, 915e6, "failed", "searches only ±96075 Hz. No sound oscillator"),
        (260e3, 5.8e9, "failed", "searches only ±250000 Hz. Raise link.sample_rate_hz"),
        (None, 915e6, "failed", "not heard"),
    ],
)
def test_a_clock_passes_as_far_off_as_a_device_searches(offset_hz, carrier_hz, status, words):
    finding = run_check("clock", "a", check_clock, offset_hz, carrier_hz, RATE_HZ)
    assert finding.status == status and words in f"{finding.detail}. {finding.remedy}"


@pytest.mark.parametrize("highest_hz", [0.0, 46e3, 125e3, 250e3])
def test_every_radio_has_the_grid_at_one_place_on_the_air_and_above_its_carrier(highest_hz):
    carriers_hz = {"access-point": 0.0, "a": highest_hz, "b": -30e3}
    shifts_hz = grid_shifts_hz(carriers_hz, RATE_HZ)
    assert np.ptp([carriers_hz[name] + shifts_hz[name] for name in carriers_hz]) < 1e-6
    assert all(60e3 < line_hz(0, RATE_HZ) + shift_hz < 350e3 for shift_hz in shifts_hz.values())

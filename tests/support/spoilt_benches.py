"""Benches with one thing wrong, and how a user reads the advice that they get."""

import re
from types import SimpleNamespace

from hil.config import parse_overrides

# The key that the advice should name, a preset, and what is wrong with it.
SPOILT = [
    ("link.power_dbm", "lab", {}),
    ("link.charge_fraction", "lab", {"link.power_dbm": 50, "link.noise_dbm": -85}),
    ("run.scheme", "lab", {"run.scheme": "isotropic", "sim.antennas": 4}),
    ("link.power_dbm", "ideal", {"harvester.threshold_dbm": -20}),
    ("harvester.threshold_dbm", "ideal", {"harvester.threshold_dbm": 10}),
    ("sim.distances_m", "ideal", {"sim.distances_m": [10, 2000]}),
    ("link.device_power_dbm", "ideal", {"link.device_power_dbm": -42}),
    (
        "frame.pilot_energy_fraction",
        "ideal",
        {"frame.pilot_energy_fraction": 0.5, "link.power_dbm": 40, "run.seed": 2},
    ),
    ("link.downlink", "desk", {"link.downlink": "reciprocal", "sim.antennas": 4}),
    ("corrections.timing_advance", "lab", {"corrections.timing_advance": False}),
    ("corrections.carrier_offset", "free-running", {"corrections.carrier_offset": False}),
    ("frame.encoding", "stock", {"sim.devices": 4, "sim.antennas": 2}),
    (
        "sim.latency_s",
        "stock",
        {"sim.devices": 6, "sim.antennas": 2, "sim.phase_walk_deg": 100, "frame.encoding": "real"},
    ),
    (
        "sim.latency_s",
        "stock",
        {"sim.devices": 12, "sim.antennas": 2, "sim.phase_walk_deg": 5, "frame.encoding": "real"}
        | {"run.in_flight": 1},  # or the few rounds would share one stretch of drift
    ),
    ("link.sample_rate_hz", "lab", {"sim.delay_spread_s": 2e-6, "sim.antennas": 4}),
    ("access_point.rx_gain_db", "lab", {"access_point.rx_gain_db": 73, "link.power_dbm": 43}),
]


def settings_in(advice):
    return parse_overrides(re.findall(r"\w+\.[\w.]+=\S*[^\s,]", advice))


def promise_in(advice):
    found = re.search(r"by (up to )?about ([\d.]+) dB", advice)
    return found and SimpleNamespace(gain_db=float(found[2]), is_best_case=bool(found[1]))

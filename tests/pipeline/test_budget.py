import pytest

from tests.support.bench import decibels, run_rounds

pytestmark = pytest.mark.slow

DOMINANT = [
    ("noise", "lab", {}),
    ("energy_shortfall", "lab", {"sim.distances_m": [10, 10, 10, 60]}),
    (
        "channel_estimation",
        "lab",
        {"frame.pilot_energy_fraction": 5e-4, "corrections.channel_averaging": False},
    ),
    ("phase", "lab", {"sim.phase_walk_deg": 30, "corrections.combiner_refit": False}),
    ("phase", "free-running", {"corrections.carrier_offset": False}),
    ("timing", "lab", {"corrections.timing_advance": False}),
    ("timing", "free-running", {"corrections.sample_clock": False, "frame.data_symbols": 8192}),
    ("clipping", "lab", {"access_point.rx_gain_db": 73, "link.power_dbm": 43}),
    ("echoes", "lab", {"sim.delay_spread_s": 2e-6}),
]


@pytest.mark.parametrize(("cause", "preset", "overrides"), DOMINANT)
def test_the_budget_names_the_dominant_cause_and_its_size(cause, preset, overrides):
    summary, results = run_rounds(preset, overrides, rounds=5)
    assert summary.fix_first == cause
    assert summary.advice
    measured = sum(result.measured_mse for result in results) / len(results)
    assert -3.5 < decibels(summary.error_budget[cause] / measured) < 1.5
    # A poor round is still a valid one. Only clipping is a fault.
    assert summary.faults == ({"clipped": 5} if cause == "clipping" else {})

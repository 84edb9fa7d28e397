import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hil.solver import solve
from tests.support.solver_reference import assert_sound, db, gaussian

PER_DEVICE = ("uplink", "downlink", "efficiency", "device_power_w", "channel_error_var", "phase_error_var")
seeded = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)


@st.composite
def problems(draw):
    antennas, devices = draw(st.integers(1, 5)), draw(st.integers(1, 7))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))

    def levels(count, lowest_db, highest_db):
        return 10 ** (rng.uniform(lowest_db, highest_db, count) / 10)

    def channels():
        entries = gaussian(rng, antennas, devices)
        if draw(st.booleans()):  # exact zeros, repeats and orthogonal pairs
            entries = np.round(entries)
        return entries * np.sqrt(levels(devices, -60 - draw(st.sampled_from([0, 10, 60])), -60))

    power_w = 10 ** draw(st.floats(-3, 5))
    optional = {
        "downlink": channels(),
        "efficiency": rng.uniform(0.05, 1, devices) * (rng.random(devices) > 0.1),
        "charge_fraction": rng.uniform(0.05, 0.95),
        "antenna_power_w": power_w * levels(antennas, -20, 0),
        "device_power_w": power_w * levels(devices, -80, -50),
        "channel_error_var": levels(devices, -120, -70),
        "phase_error_var": levels(devices, -50, -5),
    }
    chosen = {name: value for name, value in optional.items() if draw(st.booleans())}
    return {"uplink": channels(), "power_w": power_w} | chosen


@pytest.mark.slow
@settings(seeded, max_examples=250)
@given(problems())
def test_designs_are_sound_and_joint_loses_to_no_baseline(arguments):
    joint = solve(**arguments)
    assert_sound(joint, arguments)
    for scheme in ("isotropic", "time-division", "time-division-equal"):
        baseline = solve(**arguments, scheme=scheme)
        assert_sound(baseline, arguments)
        assert db(joint.mse / baseline.mse) < 0.001


@settings(seeded, max_examples=20)
@given(problems())
def test_joint_does_not_lose_to_alternating(arguments):
    alternating = solve(**arguments, scheme="alternating")
    assert_sound(alternating, arguments)
    assert db(solve(**arguments).mse / alternating.mse) < 0.001


def assert_same_quality(arguments, equivalent):
    first, second = solve(**arguments), solve(**equivalent)
    assert abs(db(first.lower_bound / second.lower_bound)) < 1e-5
    assert abs(db(first.mse / second.mse)) < 0.001


@settings(seeded, max_examples=150)
@given(problems(), st.floats(-20, 20), st.floats(-20, 20), st.floats(-20, 20))
def test_units_do_not_matter(arguments, up_exponent, down_exponent, power_exponent):
    up, down, power = 10**up_exponent, 10**down_exponent, 10**power_exponent
    factors = {
        "uplink": up,
        "downlink": down,
        "power_w": power,
        "antenna_power_w": power,
        "device_power_w": power * down**2,
        "noise_w": power * down**2 * up**2,
        "channel_error_var": up**2,
    }
    complete = {"downlink": arguments["uplink"], "noise_w": 1e-13} | arguments
    assert_same_quality(arguments, {name: value * factors.get(name, 1) for name, value in complete.items()})


@settings(seeded, max_examples=150)
@given(problems(), st.integers(0, 2**32))
def test_device_order_and_phase_do_not_matter(arguments, seed):
    rng, devices = np.random.default_rng(seed), arguments["uplink"].shape[1]
    order = rng.permutation(devices)
    shuffled = {name: value[..., order] if name in PER_DEVICE else value for name, value in arguments.items()}
    shuffled["uplink"] = shuffled["uplink"] * np.exp(2j * np.pi * rng.random(devices))
    assert_same_quality(arguments, shuffled)

"""How far a device's report on its phase is believed, where no pilots follow the data."""

from dataclasses import replace

import numpy as np
import pytest

import hil
from hil.access_point.hindsight import look_back
from hil.access_point.planning import Planner
from hil.protocol.messages import Report
from tests.support.bench import access_point_of
from tests.support.small_lab import SMALL

FORECAST_VAR = 0.02


@pytest.fixture(scope="module")
def turns_and_doubt():
    """From two devices' reports: their turns at each moment, and the doubt in their phases."""

    def look(*reports):
        heard, times_s = dict(zip(access_point.devices, reports, strict=True)), np.full(3, plan.sounded_s)
        arrivals = look_back(access_point, plan, times_s, heard, np.full(2, FORECAST_VAR), {}, {}).arrivals
        return np.angle(arrivals.gains(plan.combiner) / plan.gains), arrivals.phase_var

    with hil.Testbed("ideal", SMALL | {"sim.devices": 2}) as bench:
        bench.run_round()
        access_point = access_point_of(bench)
        plan = Planner("joint").design(access_point)
        plan = replace(plan, coefficients=plan.coefficients / np.abs(plan.gains))
        yield look


def test_a_sweep_too_wide_to_follow_stays_as_doubt(turns_and_doubt):
    reports = (Report(phase_sweep_rad=sweep, phase_spread_var=sweep**2 / 12) for sweep in (0.8, 3.0))
    turns_rad, phase_var = turns_and_doubt(*reports)
    assert pytest.approx(np.array([[-0.4, 0, 0.4], [0, 0, 0]]), abs=1e-9) == turns_rad.T
    assert phase_var == pytest.approx([0, 0.75], abs=0.01)


def test_a_phase_error_that_a_moving_channel_may_have_caused_is_trusted_less(turns_and_doubt):
    still, moving = (
        Report(phase_error_rad=0.2),
        Report(phase_error_rad=-0.2, channel_change=FORECAST_VAR / 20),
    )
    turns_rad, _ = turns_and_doubt(still, moving)
    assert turns_rad[1] == pytest.approx([0.2, -0.1])

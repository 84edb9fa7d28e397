"""The smoothed channel estimate, where no pilots follow the data."""

from dataclasses import replace

import numpy as np
import pytest

import hil
from hil.access.coherent.smoothing import smooth
from hil.protocol.messages import Report
from tests.support.bench import access_point_of, spying_on_detection
from tests.support.small_lab import SMALL


@pytest.fixture(scope="module")
def phases_and_variances():
    """From two devices' reports: their phases at each time, and those phases' error variances."""

    def smoothed(*reports):
        data = replace(capture.data, reports=dict(zip(access_point.devices, reports, strict=True)))
        channel, design = (
            smooth(access_point, replace(capture, data=data)).channel,
            capture.transmission.design,
        )
        return np.angle(channel.gains(design.combiner) / design.gains)[:, 0], channel.phase_var

    with hil.Testbed("ideal", SMALL | {"sim.devices": 2}) as bench, spying_on_detection() as seen:
        bench.run_round()
        access_point, [[capture]] = access_point_of(bench), seen
        yield smoothed


def test_a_sweep_too_wide_to_follow_counts_as_error_variance(phases_and_variances):
    reports = (Report(phase_sweep_rad=sweep, phase_spread_var=sweep**2 / 12) for sweep in (0.8, 3.0))
    phases_rad, phase_var = phases_and_variances(*reports)
    assert pytest.approx(np.array([[-0.4, 0, 0.4], [0, 0, 0]]), abs=1e-9) == phases_rad.T
    assert phase_var == pytest.approx([0, 0.75], abs=0.01)

"""What the doctor's tones truly radiate."""

from contextlib import closing, suppress

import numpy as np
import pytest

from hil.doctor.on_air import check_clock
from hil.errors import BenchError
from hil.radio.power import PowerLimits
from hil.units import dbm_to_w
from tests.support.bench import decibels

TONE_S = 0.21


@pytest.mark.parametrize(
    ("limits", "expected_dbm"),
    [
        (PowerLimits(total_w=dbm_to_w(20), antenna_w=dbm_to_w(10)), 4),
        (PowerLimits(total_w=dbm_to_w(-50)), -50),  # under what the least gain gives
    ],
)
def test_a_tone_keeps_under_the_limits_and_leaves_the_radio_muted(small_lab, limits, expected_dbm):
    truth = small_lab.truth
    with closing(small_lab.open_radio(0)) as access_point, closing(small_lab.open_radio(1)) as device:
        before_j = truth.energy()[1][0]
        with suppress(BenchError):  # the weak one need not be heard
            check_clock(access_point, limits, device)
        chain_db = decibels(abs(truth.chains()[0].tx[0]) ** 2)
        radiated_dbm = decibels((truth.energy()[1][0] - before_j) / TONE_S) + 30
        assert radiated_dbm - chain_db == pytest.approx(expected_dbm, abs=0.3)
        access_point.transmit(access_point.now() + 100_000, np.full((2, 8), 0.5))
        assert truth.air_power_w()[0] == 0

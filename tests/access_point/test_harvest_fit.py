"""The choice of b for the refit, on two devices whose channels are nearly alike."""

from types import SimpleNamespace

import numpy as np
import pytest

from hil.access_point.harvest_fit import _prepared, _with_best_combiner
from hil.access_point.outlook import Outlook
from hil.access_point.plan import Following, RoundPlan
from hil.encoding.symbols import COMPLEX


@pytest.mark.parametrize(("available_w", "level_w"), [(2.0, 9.0), (9.0, 2.0)])
def test_spare_energy_is_used_up_to_the_harvest_and_the_level_of_the_gain(available_w, level_w):
    device = SimpleNamespace(channel=SimpleNamespace(echoes=None), energy=SimpleNamespace(level_w=level_w))
    noise = SimpleNamespace(covariance_w=1e-3 * np.eye(2))
    access_point = SimpleNamespace(
        devices=[device] * 2, transceiver=SimpleNamespace(noise=noise), encoding=COMPLEX
    )
    uplink, nil = np.array([[1, 1], [0.05, -0.05]], complex), np.zeros(2)
    plan = RoundPlan(
        uplink, uplink, nil, np.eye(2), nil, np.ones(2, complex), np.ones(2), following=Following.REFIT
    )
    plan, outlook = _with_best_combiner(access_point, plan), Outlook(np.full(2, 0.05), nil, nil, nil)
    prepared = _prepared(access_point, plan, outlook, np.full(2, available_w))
    assert np.max(np.abs(prepared.coefficients) ** 2) == pytest.approx(2)
    before, after = (outlook.error_power(access_point, each, 1.0) for each in (plan, prepared))
    assert after < 0.7 * before

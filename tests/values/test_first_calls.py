"""A bench's first calls of `aggregate`, before it has learnt anything from rounds."""

import numpy as np
import pytest

import hil
from tests.support.bench import decibels


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_the_heaviest_device_does_not_spend_its_first_harvest_on_its_pilot(seed):
    values = np.random.default_rng(0).normal(size=(4, 512))
    overrides = {"frame.data_symbols": 256, "run.scheme": "isotropic", "run.seed": seed}
    with hil.Testbed("lab", overrides) as bench:
        calls = []
        for _ in range(2):
            bench.aggregate(values, weights=[10, 1, 1, 1], unbiased=True)
            calls.append(bench.last_aggregation)
    assert [each.unpowered for each in calls] == [(), ()]
    assert abs(decibels(calls[0].measured_mse / calls[1].measured_mse)) < 2


@pytest.mark.slow
def test_a_few_readings_on_free_clocks_have_the_predicted_error_from_the_first_call():
    """Each call has one draw of the phase error, so it takes many to tell."""
    generator, errors = np.random.default_rng(0), []
    for seed in range(4):
        with hil.Testbed("stock", {"run.seed": seed}) as bench:
            for _ in range(6):
                bench.aggregate(35 + generator.normal(size=(4, 3)), value_range=(0, 40))
                errors.append((bench.last_aggregation.measured_mse, bench.last_aggregation.predicted_mse))
    measured, predicted = np.mean(errors, axis=0)
    assert abs(decibels(measured / predicted)) < 3
    assert decibels(measured / 40**2) < -53


@pytest.mark.slow
def test_the_phase_error_that_devices_share_adds_up_for_like_values_and_cancels_for_opposite(monkeypatch):
    def predicted_mse(signs):
        with hil.Testbed("desk") as bench:
            bench.aggregate(np.outer(signs, np.full(4, 0.9)), value_range=(-1, 1))
            return bench.last_aggregation.predicted_mse

    alike, opposite = [1, 1, 1, 1], [1, -1, 1, -1]
    as_shared = predicted_mse(alike), predicted_mse(opposite)
    monkeypatch.setattr("hil.access.coherent.smoothing.COMMON_PHASE_SHARE", 0.0)
    assert as_shared[0] > 1.1 * predicted_mse(alike)
    assert as_shared[1] < 0.98 * predicted_mse(opposite)


def test_half_of_the_oscillators_phase_error_is_the_access_points_and_so_shared():
    with hil.Testbed("stock", {"sim.synthesiser_walk_deg": 0.0}) as bench:
        [slot] = bench.run_round().signals.pieces
    assert 0.1 * slot.gain_var.min() < slot.common_phase_var <= 0.5 * slot.gain_var.min()

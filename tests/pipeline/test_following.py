"""Every scheme keeps its own design, and has its combiner corrected for what moves afterwards."""

import numpy as np
import pytest

import hil
from tests.support.bench import decibels, run_rounds

pytestmark = pytest.mark.slow

SHORT = {"frame.data_symbols": 1024}


def wrapper_of_solve(**attributes):
    def scheme(problem):
        link = problem.power_w, problem.noise_w, problem.efficiency, problem.charge_fraction
        return hil.solve(problem.uplink, *link, problem.downlink)

    vars(scheme).update(attributes)
    return scheme


def mse_db(preset, overrides, rounds=12, **options):
    summary, _ = run_rounds(preset, SHORT | overrides, rounds, **options)
    assert summary.valid_rounds == rounds
    assert abs(decibels(summary.measured_mse / summary.predicted_mse)) < 2.5
    return decibels(summary.measured_mse)


@pytest.mark.parametrize("encoding", ["real", "complex"])
def test_a_wrapper_around_solve_does_as_well_as_joint_unless_it_opts_out(encoding):
    overrides = {"frame.encoding": encoding}
    joint_db = mse_db("stock", overrides)
    assert mse_db("stock", overrides, scheme=wrapper_of_solve()) == pytest.approx(joint_db, abs=1)
    assert mse_db("stock", overrides, scheme=wrapper_of_solve(combiner_refit=False)) > joint_db + 5


def test_the_time_division_baseline_is_corrected_too():
    overrides = {"run.scheme": "time-division"}
    assert mse_db("stock", overrides) < mse_db("stock", overrides | {"corrections.combiner_refit": False}) - 8


def test_where_nothing_moves_a_poor_design_is_measured_as_it_is():
    def poor(problem):
        design = wrapper_of_solve()(problem)
        return design.covariance, design.combiner * [1, 0.5, 1j, 1], design.coefficients

    designed, results = [], []
    with hil.Testbed("lab", SHORT, scheme=lambda each: designed.append(poor(each)) or designed[-1]) as bench:
        bench.run(12, results.append)
    for (_, combiner, _), result in zip(designed[-12:], results, strict=True):
        assert np.abs(result.signals.combiner) == pytest.approx(np.abs(combiner))
        assert result.measured_mse > 5 * result.optimal_mse


def test_a_harvest_that_a_moving_channel_cuts_is_made_up_for_by_the_combiner():
    overrides = {"frame.encoding": "real", "sim.doppler_hz": 0.3}
    assert mse_db("stock", overrides, scheme=wrapper_of_solve()) < mse_db("stock", overrides) + 1.5

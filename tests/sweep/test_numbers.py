import os
from dataclasses import replace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import hil
from hil.protocol.faults import Cause, Fault
from hil.sweep.results import ratio_of_means
from hil.sweep.runner import run_sweep

POWER = {"link.power_dbm": [20, 30]}
SMALL = {"sim.antennas": 2, "sim.devices": 2, "run.seed": 7}
SHORT = SMALL | {"run.rounds": 2, "frame.data_symbols": 1024}


def isotropic(problem):
    return hil.solve(problem.uplink, problem.power_w, problem.noise_w, scheme="isotropic")


@pytest.mark.slow
def test_any_number_of_workers_gives_the_same_numbers_on_shared_draws():
    schemes = {
        "joint": "joint",
        "alternating": "alternating",
        "iso": "isotropic",
        "own": lambda p: isotropic(p),
    }
    alone, together = (run_sweep({"link.power_dbm": [5, 10]}, schemes, draws=4, workers=n) for n in (1, 2))
    assert alone == together
    joint, _, built_in, own = alone[:4]
    assert own.mse == pytest.approx(built_in.mse)
    assert joint.lower_bound == built_in.lower_bound <= joint.mse < built_in.mse
    assert built_in.gap_db == pytest.approx(10 * np.log10(built_in.mse / built_in.lower_bound))


@pytest.mark.slow
def test_a_measured_draw_is_a_run_with_its_seed_on_the_channel_of_the_formula():
    power = {"link.power_dbm": [30]}
    (measured,) = run_sweep(power, config="ideal", overrides=SHORT, draws=2, measured=True, workers=2)
    (formula,) = run_sweep(power, overrides=SMALL, draws=2, workers=1)
    runs = []
    for seed in (7, 8):
        with hil.Testbed("ideal", SHORT | {"run.seed": seed}) as bench:
            runs.append(bench.run())
    assert measured.mse == np.mean([run.measured_mse for run in runs])
    assert measured.predicted_mse == np.mean([run.predicted_mse for run in runs])
    assert (measured.rounds, measured.flagged_rounds) == (4, 0)
    assert formula.lower_bound == pytest.approx(measured.lower_bound, rel=1e-5)


def test_real_encoding_is_swept_as_half_the_noise():
    _, real = run_sweep({"frame.encoding": ["complex", "real"]}, overrides=SMALL, draws=2, workers=1)
    [quieter] = run_sweep({"link.noise_dbm": [-100 - 10 * np.log10(2)]}, overrides=SMALL, draws=2, workers=1)
    assert (real.mse, real.lower_bound) == pytest.approx((quieter.mse, quieter.lower_bound), rel=1e-4)


def test_flagged_rounds_are_counted_and_a_draw_without_a_valid_round_fails(monkeypatch):
    run, results = hil.Testbed.run, []

    def mostly_clipped(bench, on_round):
        def clip(result):
            results.append(result)
            on_round(
                replace(result, faults=() if len(results) == 1 else (Fault(Cause.CLIPPED, "access-point"),))
            )

        return run(bench, on_round=clip)

    monkeypatch.setattr(hil.Testbed, "run", mostly_clipped)
    (row,) = run_sweep(
        {"link.power_dbm": [30]}, config="ideal", overrides=SHORT, draws=2, measured=True, workers=1
    )
    assert (row.draws, row.failed_draws, row.rounds, row.flagged_rounds) == (1, 1, 4, 3)
    assert row.faults == {"clipped": 3}
    assert row.error == "every round was flagged: clipped"
    assert row.mse == results[0].measured_mse


def test_a_channel_file_gives_each_snapshot_once(tmp_path):
    snapshots = np.random.default_rng(0).standard_normal((3, 2, 5, 2)) @ [1, 1j]
    np.save(tmp_path / "h.npy", snapshots)
    overrides = {"sim.channels": tmp_path / "h.npy"}
    (row,) = run_sweep({"sim.channel_gain_db": [-60]}, overrides=overrides, draws=10, workers=1)
    scaled = snapshots * 1e-3 / np.sqrt(np.mean(abs(snapshots) ** 2))
    assert row.draws == 3
    assert row.mse == pytest.approx(np.mean([hil.solve(each).mse for each in scaled]), rel=1e-4)
    with pytest.raises(hil.InputError, match="fixes the channels"):
        run_sweep({"sim.antennas": [2, 4]}, overrides=overrides)


@pytest.mark.slow
def test_a_worker_that_dies_costs_only_the_draw_that_killed_it():
    def fussy(give_up):
        return lambda problem: give_up() if abs(problem.uplink[0, 0]) < 5e-4 else isotropic(problem)

    (crashed,) = run_sweep({"link.power_dbm": [20]}, fussy(lambda: os._exit(9)), draws=30, workers=2)
    (raised,) = run_sweep({"link.power_dbm": [20]}, fussy(lambda: 1 / 0), draws=30, workers=1)
    assert 0 < crashed.failed_draws == 30 - crashed.draws < 10
    assert "exit code 9" in crashed.error
    assert "ZeroDivisionError" in raised.error
    assert replace(crashed, error=None) == replace(raised, error=None)


def test_a_worker_has_one_blas_thread():
    def report(_problem):
        raise RuntimeError({pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"})

    with threadpool_limits(2):
        rows = run_sweep(POWER, report, draws=1, workers=2)
    assert all("RuntimeError: {1}" in row.error for row in rows)


def test_intervals_cover_the_truth_95_times_in_100():
    rng = np.random.default_rng(1)
    bounds = rng.lognormal(0, 0.5, (1000, 30))
    errors = bounds * rng.uniform(1, 3, bounds.shape)
    means = np.array([ratio_of_means(each, np.ones(30)) for each in bounds])
    gaps = np.array([ratio_of_means(*pair) for pair in zip(errors, bounds, strict=True)])
    for estimates, truth in ((means, np.exp(0.125)), (gaps, 2.0)):
        assert 0.92 < np.mean((estimates[:, 1] < truth) & (truth < estimates[:, 2])) < 0.97
    assert ratio_of_means([3.0], [1.0]) == (3.0, None, None)

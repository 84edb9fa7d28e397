"""The doctor's own run fails where `hil run` would fail or flag its rounds."""

from contextlib import nullcontext
from dataclasses import replace
from types import SimpleNamespace

import pytest

from hil.config import load_config
from hil.doctor import rehearsal
from hil.doctor.findings import run_check
from hil.doctor.separate_clocks import SeparateClocks
from hil.observers.summary import Tally
from hil.protocol.faults import Cause, Fault
from hil.results import DeviceFigures, RoundResult
from tests.support.small_lab import SMALL, small_simulator

NEAR = {"sim.distances_m": [3.0]}


@pytest.fixture(scope="module")
def near_device():
    with small_simulator(NEAR) as simulation:
        yield load_config("lab", SMALL | {"sim.address": simulation.address, "sim.truth": False})


def rehearsed(config, overrides=None, separate=None):
    finding = run_check("run", None, rehearsal.check_run, load_config(config, overrides), separate)
    assert (finding.status == "failed") == bool(finding.remedy)
    return finding


@pytest.mark.slow
def test_a_fixed_gain_that_clips_fails(near_device):
    finding = rehearsed(near_device, {"access_point.rx_gain_db": 58.0})
    assert finding.detail == "0 of 16 rounds valid: clipped at access-point in 16"
    assert "rx_gain_db" in finding.remedy


def test_a_loop_that_cannot_start_fails(near_device):
    finding = rehearsed(near_device, {"link.charge_fraction": 0.01})
    assert finding.status == "failed" and finding.detail.startswith("the loop stops: link.charge_fraction")


def scripted_bench(flagged, measured_mse, unpowered, largest="unexplained"):
    """Each call of `run` flags the next number of rounds."""

    def run(rounds, on_round):
        tally, count = Tally(), flagged.pop(0)
        for index in range(rounds):
            faults = (Fault(Cause.LATE, "a"),) * (index < count)
            device = DeviceFigures("a", "locked", averaged=True, unpowered=unpowered)
            budget = {"noise": 1e-4, "phase": 0.0, largest: measured_mse - 1e-4}
            result = RoundResult(index, faults, (device,), measured_mse, 1e-4, None, budget)
            tally.add(result)
            on_round(result)
        summary = tally.summary(simulated=False, power_calibrated=False, downlink="reported")
        return replace(summary, advice="Follow its own advice.")

    return lambda _: nullcontext(SimpleNamespace(run=run))


@pytest.mark.parametrize(
    ("flagged", "measured_mse", "unpowered", "status", "detail"),
    [
        ([1], 9e-4, False, "ok", "15 of 16 rounds valid, MSE -30.5 dB against -40.0 predicted, downlink rep"),
        ([16, 0], 1e-4, False, "ok", "16 of 16 rounds valid"),
        ([16, 2], 1e-4, False, "failed", "14 of 16 rounds valid: late at a in 2"),
        ([0], 11e-4, False, "failed", "16 of 16 rounds valid, MSE -29.6 dB against -40.0 predicted"),
        ([0], 1e-4, True, "failed", "16 of 16 rounds valid, but no energy reaches a"),
    ],
)
def test_where_the_verdict_turns(monkeypatch, flagged, measured_mse, unpowered, status, detail):
    monkeypatch.setattr(rehearsal, "Testbed", scripted_bench(list(flagged), measured_mse, unpowered))
    finding = rehearsed("lab")
    assert finding.status == status and finding.detail.startswith(detail)


@pytest.mark.parametrize(
    ("measured_mse", "largest", "devices", "words"),
    [
        (4e-4, "phase", 2, "downlink reported; with separate clocks, phase errors cost 6.0 dB$"),
        (20e-4, "phase", 5, "The clocks are separate: share a clock"),
        (20e-4, "phase", 2, "its own advice"),  # nothing is left to set
        (20e-4, "echoes", 5, "its own advice"),
    ],
)
def test_separate_clocks_are_blamed_for_the_phase_part_only(
    monkeypatch, measured_mse, largest, devices, words
):
    monkeypatch.setattr(rehearsal, "Testbed", scripted_bench([0], measured_mse, False, largest))
    finding = rehearsed("lab", separate=SeparateClocks(2, devices, "real", refits=True))
    assert words in f"{finding.remedy or finding.detail}$"

"""The advice is followed as a user would: its settings are read from its words, and the bench runs again."""

from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import hil
from hil.config import load_config
from hil.observers.advice import Evidence, Snapshot, advise
from hil.pipeline.remedies import bench_remedy, fault_remedy
from hil.protocol.faults import Cause, Fault
from hil.records.replay import replay
from tests.support.bench import decibels
from tests.support.spoilt_benches import SPOILT, promise_in, settings_in

ROUNDS = 6
SMALL = {"sim.antennas": 2, "sim.devices": 2, "frame.data_symbols": 1024}


def run(preset, overrides):
    with hil.Testbed(preset, SMALL | overrides) as bench:
        return bench.run(ROUNDS)


@pytest.mark.slow
@pytest.mark.parametrize(("key", "preset", "overrides"), SPOILT)
def test_following_the_advice_lowers_the_mse_by_about_what_it_says(key, preset, overrides):
    before = run(preset, overrides)
    settings = settings_in(before.advice)
    assert list(settings) == [key]
    after = run(preset, overrides | settings)
    assert after.valid_rounds == ROUNDS
    mse = sum(before.error_budget.values())  # that of the flagged rounds too, if most were
    gain_db = decibels(mse / after.measured_mse)
    assert gain_db > 1
    if promise := promise_in(before.advice):
        assert gain_db < promise.gain_db + 3
        assert promise.is_best_case or gain_db > promise.gain_db - 2
    else:
        assert before.valid_rounds == 0
    assert ("no better than sending nothing" in before.advice) == (mse > 0.45 and before.valid_rounds > 0)


@cache
def snapshot(received_dbm=-30.0):
    gains = 1e-3 * np.exp(1j * np.arange(4).reshape(2, 2) ** 2)
    received_w = np.full(2, 10 ** (received_dbm / 10 - 3))
    return Snapshot(gains, gains, 1e-13, received_w, received_w, (0, 1), ())


def advice_for(preset, overrides, seen=None, seeded=True, **parts):
    budget = {"noise": 1e-2, "energy_shortfall": 0.0} | parts
    config = load_config(preset, overrides)
    return advise(Evidence(config, budget, [seen or snapshot()], 10, 0, Counter(), seeded))


def real_radios(most_dbm, amplifier_db=0.0):
    radio = {"uri": "ip:127.0.0.1:9", "max_power_dbm": most_dbm}
    devices = [radio | {"name": name} for name in "ab"]
    return {"access_point": radio | {"amplifier_gain_db": amplifier_db}, "devices": devices}


NO_LONGER_CHARGE = {"link.charge_fraction": 0.9}
NO_LATENCY = {"frame.encoding": "real", "sim.latency_s": 0.05}


@pytest.mark.parametrize(
    ("overrides", "seen", "advised_dbm"),
    [
        ({}, None, 36),
        ({"link.power_dbm": 46}, None, 49),
        ({"link.power_dbm": 50}, None, None),
        ({"sim.amplifier_gain_db": 34}, None, 33),
        ({}, snapshot(-9.5), 33),  # more would clip the devices
        (real_radios(32, amplifier_db=50), None, 32),
        (real_radios(40, amplifier_db=34), None, 33),
        (real_radios(30, amplifier_db=50), None, None),
        ({"link.power_dbm": 46, "sim.amplifier_gain_db": 80}, None, 50),
        ({"access_point": {"max_power_dbm": 34, "boards": [{}, {}]}}, None, 34),
        ({"access_point.boards": [{}, {"max_power_dbm": 34}]}, None, 34),
        ({"harvester.threshold_dbm": -25}, None, 40),  # at 36 dBm they would only just wake
    ],
)
def test_more_power_is_advised_only_as_far_as_it_can_go(overrides, seen, advised_dbm):
    advice = advice_for("lab", NO_LONGER_CHARGE | overrides, seen)
    assert settings_in(advice).get("link.power_dbm") == advised_dbm


def test_only_separate_clocks_are_told_to_share_one():
    assert "sim.clock_error_ppm=0" in advice_for("stock", NO_LATENCY, noise=1e-4, phase=1e-2)
    for overrides in ({}, {"corrections.carrier_offset": False}):
        shared = advice_for("desk", NO_LATENCY | overrides, noise=1e-4, phase=1e-2)
        assert list(settings_in(shared)) == ["sim.phase_walk_deg", "sim.synthesiser_walk_deg"]


@pytest.mark.parametrize("part", ["noise", "phase", "channel_estimation", "echoes", "unexplained"])
@pytest.mark.parametrize("overrides", [real_radios(0), {"sim.address": "tcp://127.0.0.1:9"}])
def test_a_world_that_the_run_does_not_own_gets_no_simulators_key(overrides, part):
    spent = {"frame.encoding": "real", "link.sample_rate_hz": 521e3, "driver.kernel_buffers": 4}
    advice = advice_for("stock", NO_LONGER_CHARGE | spent | overrides, **{"noise": 1e-4, part: 1e-2})
    assert "sim." not in advice


def test_a_charge_is_not_lengthened_past_what_a_radio_holds():
    assert "charge_fraction" in advice_for("desk", {"frame.data_symbols": 80_000})
    assert "charge_fraction" not in advice_for("desk", {"frame.data_symbols": 100_000})


def test_devices_near_clipping_are_not_given_more():
    assert advice_for("desk", NO_LONGER_CHARGE, snapshot(-7.0)).startswith("No single change")


def test_scatter_is_not_taken_for_an_unexplained_error():
    bench = real_radios(0) | NO_LONGER_CHARGE
    assert advice_for("desk", bench, snapshot(-7.0), unexplained=4e-3).startswith("No single change")
    assert "other transmitters" in advice_for("desk", bench, snapshot(-7.0), unexplained=6e-3)


def test_a_users_values_are_called_lost_only_if_no_device_has_power():
    assert "nothing" not in advice_for("lab", {}, seeded=False, noise=0.5)
    assert "sending nothing" in advice_for("lab", {}, replace(snapshot(), unpowered=("a", "b")), seeded=False)


def test_no_remedy_sends_a_simulated_run_to_the_doctor():
    for config in map(load_config, ("lab", "virtual-pluto")):
        remedies = [fault_remedy(config, Fault(cause, "device-1")) for cause in Cause]
        assert "doctor" not in " ".join([*remedies, bench_remedy(config)])
    assert "hil doctor" in bench_remedy(load_config("lab", real_radios(0)))
    with pytest.raises(hil.BenchError, match=r"No device hears.*lower sim\.distances_m"):
        run("ideal", {"sim.distances_m": 1e5})


def test_a_replay_gives_the_runs_advice_or_says_why_it_cannot(tmp_path):
    table, folder = tmp_path / "rectifier.csv", tmp_path / "run"
    table.write_text("level_dbm,efficiency\n-50,40\n-35,40\n")  # saturated, so more power gains nothing
    keys = SMALL | {"harvester.model": "table", "harvester.table": table}
    with hil.Testbed("ideal", keys) as bench, hil.Recorder(bench, folder) as record:
        advice = bench.run(2, record).advice
    assert list(settings_in(advice)) == ["link.charge_fraction"]
    assert replay(folder).summary.advice == advice
    table.unlink()
    assert "rectifier.csv" in replay(folder).summary.advice


def test_the_drivers_queue_is_advised_only_where_that_driver_runs():
    bench = real_radios(0) | {"frame.encoding": "real"}
    assert "driver.kernel_buffers" in advice_for("stock", bench, noise=1e-4, phase=1e-2)
    bench["devices"][0]["open_with"] = "mine:open"
    assert "one reference clock" in advice_for("stock", bench, noise=1e-4, phase=1e-2)


def test_a_bench_that_has_lost_every_device_is_told_so():
    unheard = replace(snapshot(), uplink=np.zeros((2, 2)), received_w=np.zeros(2), unpowered=("a", "b"))
    advice = advice_for("lab", {}, unheard, noise=0.0, energy_shortfall=0.5)
    assert "sending nothing. 2 of the 2 devices cannot hear" in advice and "inf" not in advice


def test_one_round_without_power_does_not_condemn_the_run():
    seen = [snapshot(), replace(snapshot(), unpowered=("a", "b"))]
    budget = {"noise": 0.01, "energy_shortfall": 0.25}
    assert "nothing" not in advise(Evidence(load_config("lab"), budget, seen, 2, 0, Counter(), True))


def test_a_gain_for_weighted_values_is_only_a_best_case():
    assert "by about" in advice_for("lab", {"run.scheme": "isotropic"}, noise=0.1)
    assert "up to about" in advice_for("lab", {"run.scheme": "isotropic"}, seeded=False, noise=0.1)


def test_a_rate_is_not_lowered_past_what_a_radio_holds():
    echoing = {"sim.delay_spread_s": 1e-6, "frame.data_symbols": 100_000}
    assert "sample_rate_hz" in advice_for("lab", echoing, noise=1e-4, echoes=1e-2)
    assert "sample_rate_hz" not in advice_for(
        "lab", echoing | {"link.charge_fraction": 0.7}, noise=1e-4, echoes=1e-2
    )


@pytest.mark.parametrize("scheme", ["time-division", "mine:scheme"])
def test_no_scheme_is_blamed_for_phase_errors(scheme):
    overrides = NO_LATENCY | {"run.scheme": scheme}
    assert "sim.clock_error_ppm=0" in advice_for("stock", overrides, noise=1e-4, phase=1e-2)


@pytest.mark.parametrize(("phase", "is_best_case"), [(1e-2, False), (0.2, True)])
def test_a_shorter_latency_is_no_promise_where_the_phases_are_all_but_random(phase, is_best_case):
    advice = advice_for("stock", {"frame.encoding": "real"}, noise=1e-5, phase=phase)
    assert list(settings_in(advice)) == ["sim.latency_s"]
    promise = promise_in(advice)
    assert (promise.gain_db, promise.is_best_case) == (8, is_best_case)  # (260 ms / 100 ms)²


@pytest.mark.parametrize("clock", ["internal", "external"])
def test_real_radios_that_state_a_shared_clock_are_not_told_to_share_one(clock):
    bench = real_radios(0) | {"frame.encoding": "real", "driver.kernel_buffers": 4}
    for radio in (bench["access_point"], *bench["devices"]):
        radio["clock"] = clock
    assert ("one reference clock" in advice_for("stock", bench, noise=1e-4, phase=1e-2)) == (
        clock == "internal"
    )


@pytest.mark.parametrize(
    ("harvester", "needed_dbm", "short_db"),
    [
        ({"threshold_dbm": -12.05}, -12, 29),
        ({"model": "table"}, -12, 29),  # a tenth of its peak of 50 %
        ({"model": "logistic", "saturation_w": 1e-4, "steepness_per_w": 1e5, "midpoint_w": 1e-4}, -11, 30),
    ],
)
def test_a_harvester_that_gets_too_little_power_is_named_with_the_shortfall(
    tmp_path, harvester, needed_dbm, short_db
):
    (table := tmp_path / "rectifier.csv").write_text("level_dbm,efficiency\n-14,0\n-12,5.1\n-5,50\n")
    overrides = real_radios(30) | {"harvester": harvester | {"table": str(table)}}
    advice = advice_for("lab", overrides, snapshot(-40.5), noise=0.0, energy_shortfall=0.5)
    assert (
        f"2 of the 2 devices receive too little power for the harvester, which needs {needed_dbm} dBm"
        in advice
    )
    assert f"The weakest is {short_db} dB short" in advice
    assert "too little" not in advice_for("lab", overrides | settings_in(advice), snapshot(-40.5))


@pytest.mark.parametrize("radio", ["access-point", "none"])
def test_every_fixed_gain_that_clips_can_be_unset_as_advised(radio):
    fixed = {"rx_gain_db": 70.0}
    config = load_config("lab", {"access_point.boards": [{}, fixed], "devices": [fixed | {"name": "none"}]})
    mended = load_config(config, settings_in(fault_remedy(config, Fault(Cause.CLIPPED, radio))))
    gains_db = mended.access_point.boards[1].rx_gain_db, mended.devices[0].rx_gain_db
    assert gains_db == ((None, 70) if radio == "access-point" else (70, None))


def test_a_forecast_owns_up_to_what_makes_it_unsure():
    assert "up to about" in advice_for("lab", {}, noise=3e-5)
    assert advice_for("lab", {}, unexplained=1e-2).endswith(
        "Another 50% of the error has no cause that the pilots show."
    )
    assert advice_for("stock", {}, noise=1e-4, phase=1e-4, echoes=1e-3).startswith("Multipath")


def test_reciprocal_aiming_is_blamed_only_if_the_beam_misses():
    aimed = {"link.downlink": "reciprocal"}
    assert "link.downlink" not in advice_for("lab", aimed, noise=0.1)
    assert "link.downlink" in advice_for(
        "lab", aimed, replace(snapshot(), designed_w=np.full(2, 2e-6)), noise=0.1
    )


def test_more_energy_is_not_advised_for_devices_at_their_own_limit():
    capped = {"devices": [{"name": name, "max_power_dbm": -50} for name in "ab"]}
    assert not settings_in(advice_for("lab", capped)).keys() & {"link.power_dbm", "link.charge_fraction"}


@pytest.mark.parametrize(
    ("overrides", "seen"),
    [
        ({"link.antenna_power_dbm": 48, "link.device_power_dbm": 50}, snapshot()),
        (NO_LONGER_CHARGE | {"sim.antennas": 256, "sim.distances_m": 1, "link.power_dbm": 50}, snapshot()),
        ({}, replace(snapshot(), noise_w=1e-40)),
    ],
)
def test_at_the_ends_of_the_ranges_the_advice_can_still_be_set(overrides, seen):
    advice = advice_for("lab", overrides, seen)
    assert not advice.startswith("No advice")
    load_config("lab", overrides | settings_in(advice))

"""Devices in their own processes, with faults of the processes and of their messages."""

import json
import signal
import time
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

import hil
from hil.config import load_config
from hil.testbed.simulator import Simulation
from tests.support.bench import after_frame, before_order, causes, is_near_optimal
from tests.support.remote import DeviceProcesses, Relay, write_bench_file

MISSING = {("missing_device", "far")}


@pytest.fixture(scope="module")
def running_lab(tmp_path_factory):
    with ExitStack() as stack:
        simulation = stack.enter_context(Simulation(load_config("lab", {"sim.devices": 2})))
        path = tmp_path_factory.mktemp("remote") / "bench.toml"
        write_bench_file(
            path, "lab", simulation.address, ["near", "far"], control={"timeout_s": 1.5, "recovery_s": 60.0}
        )
        relay = stack.enter_context(closing(Relay(load_config(path).control.address)))
        devices = stack.enter_context(DeviceProcesses(path))
        devices.start("near")
        devices.start("far", f"control.address={relay.address}")
        bench = stack.enter_context(hil.Testbed(path))
        yield SimpleNamespace(bench=bench, relay=relay, devices=devices, simulation=simulation)


@pytest.fixture
def lab(running_lab):
    assert is_near_optimal(running_lab.bench.run_round())
    return running_lab


def assert_left_out(result):
    """The average says that it is over one device, and the other radiated its pilot and no more."""
    near, far = result.devices
    assert (near.averaged, far.averaged) == (True, False)
    assert far.true_radiated_j < 0.05 * far.harvested_j
    assert result.measured_mse < 0.05


def test_a_lost_coefficient_is_flagged(lab):
    lab.relay.treat = lambda _: []
    result = lab.bench.run_round()
    assert causes(result) == MISSING
    assert_left_out(result)
    assert is_near_optimal(lab.bench.run_round())


@pytest.mark.slow
def test_a_late_coefficient_is_flagged_and_never_sent(lab):
    lab.relay.treat = lambda frames: lab.relay.held.append(frames) or []
    lab.relay.reports.clear()
    assert_left_out(lab.bench.run_round())
    assert is_near_optimal(lab.bench.run_round())
    [late] = [report for report in lab.relay.reports if report["faults"] == ["late"]]
    assert late["spent_j"] == 0


def test_a_duplicated_coefficient_is_sent_once(lab):
    lab.relay.treat = lambda frames: [frames, frames]
    result = lab.bench.run_round()
    assert is_near_optimal(result)
    assert result.devices[1].true_radiated_j < 1.1 * result.devices[1].harvested_j


def test_an_old_rounds_message_beside_the_new_one_changes_nothing(lab):
    old = lab.relay.data_orders[-1]
    lab.relay.treat = lambda frames: [old, frames, old]
    assert is_near_optimal(lab.bench.run_round())


def test_an_old_rounds_coefficient_in_place_of_the_new_one_is_refused(lab):
    old = json.loads(lab.relay.data_orders[-1][0])["batch"]["orders"][0]

    def swap(frames):
        header = json.loads(frames[0])
        header["batch"]["orders"][0] |= {"round": old["round"], "coefficient": old["coefficient"]}
        return [[json.dumps(header).encode(), frames[1]]]

    lab.relay.treat = swap
    result = lab.bench.run_round()
    assert causes(result) == {("stale_order", "far")}
    assert_left_out(result)


def test_garbage_gets_a_refusal_and_the_device_keeps_serving(lab):
    lab.relay.treat = lambda frames: [[b"\xff{"], [frames[0]], [frames[0], b"abc"], frames]
    assert is_near_optimal(lab.bench.run_round())


@pytest.mark.slow
def test_a_device_that_hangs_is_flagged_and_taken_back(lab):
    process = lab.devices.running["far"]
    before_order(lab.bench, "send_data", lambda: process.send_signal(signal.SIGSTOP))
    result = lab.bench.run_round()
    process.send_signal(signal.SIGCONT)
    assert causes(result) == MISSING
    assert_left_out(result)
    assert is_near_optimal(lab.bench.run_round())


@pytest.mark.slow
def test_a_device_that_dies_is_flagged_and_its_successor_starts_cold(lab):
    before_order(lab.bench, "measure", lab.devices.running["far"].kill)
    assert causes(lab.bench.run_round()) == MISSING
    lab.devices.start("far", f"control.address={lab.relay.address}")
    assert is_near_optimal(lab.bench.run_round())


@pytest.mark.slow
def test_a_device_whose_commands_stop_drops_what_it_has_queued(lab):
    def hang_until_silent():
        assert lab.simulation.truth.air_power_w()[1:].all()
        deadline_s = time.monotonic() + 20
        while lab.simulation.truth.air_power_w()[1:].any():
            assert time.monotonic() < deadline_s
            time.sleep(0.05)

    after_frame(lab.bench, "send_data", hang_until_silent)
    assert causes(lab.bench.run_round()) == {("late", "near"), ("late", "far")}
    assert is_near_optimal(lab.bench.run_round())


def test_rounds_are_pipelined_with_devices_in_other_processes(lab):
    summary = lab.bench.run(40)
    assert summary.valid_rounds == 40
    assert summary.air_use > 0.6


def test_an_interruption_silences_them_at_once(lab):
    def interrupt(_):
        assert lab.simulation.truth.air_power_w().all()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        lab.bench.run(30, interrupt)
    assert not lab.simulation.truth.air_power_w().any()
    assert lab.bench.run(5).valid_rounds == 5


@pytest.mark.slow
@pytest.mark.parametrize("mishap", ["lost", "old coefficient", "hangs", "dies"])
def test_a_mishap_in_the_pipeline_flags_the_rounds_with_data_on_the_air_and_no_more(lab, mishap):
    process, results = lab.devices.running["far"], []

    def swap(frames):
        header = json.loads(frames[0])
        header["batch"]["orders"][0]["round"] -= 1
        return [[json.dumps(header).encode(), frames[1]]]

    def on_round(result):
        results.append(result)
        if len(results) == 3 and mishap in ("lost", "old coefficient"):
            lab.relay.treat = swap if mishap == "old coefficient" else lambda _: []
        elif len(results) == 3:
            process.send_signal(signal.SIGSTOP if mishap == "hangs" else signal.SIGKILL)
        elif not result.valid and mishap == "hangs":
            process.send_signal(signal.SIGCONT)
        elif not result.valid and lab.devices.running["far"].poll() is not None:
            lab.devices.start("far", f"control.address={lab.relay.address}")

    lab.bench.run(24, on_round)
    flagged = [result for result in results if not result.valid]
    expected = ("stale_order", "far") if mishap == "old coefficient" else ("missing_device", "far")
    assert flagged and all(expected in causes(result) for result in flagged)
    assert len(flagged) <= (1 if mishap == "old coefficient" else 8)
    assert all(is_near_optimal(result) for result in results if result.valid)


@pytest.mark.slow
def test_a_caller_that_dawdles_until_they_mute_costs_no_round(lab):
    pauses_s = [2.8]
    summary = lab.bench.run(20, lambda _: pauses_s and time.sleep(pauses_s.pop()))
    assert summary.valid_rounds == 20


@pytest.mark.slow
def test_rounds_go_on_without_a_device_that_stays_away(tmp_path):
    with Simulation(load_config("ideal", {"sim.devices": 2})) as simulation:
        control = {"timeout_s": 1.5, "recovery_s": 0.2}
        path = write_bench_file(
            tmp_path / "bench.toml", "ideal", simulation.address, ["near", "far"], control=control
        )
        with DeviceProcesses(path) as devices, hil.Testbed(path, {"devices.0.remote": False}) as bench:
            process = devices.start("far")
            assert is_near_optimal(bench.run_round())
            process.terminate()
            assert process.wait(30) == 130
            summary = bench.run(3)
    assert (summary.valid_rounds, summary.measured_mse, summary.faults) == (0, None, {"missing_device": 3})
    assert [device.missed_rounds for device in summary.devices] == [0, 3]

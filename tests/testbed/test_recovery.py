"""Start-up and recovery: what they repeat, and when they give up."""

import socket
from dataclasses import replace

import pytest

import hil
from hil.config import load_config
from hil.config.schema import Harvester
from hil.device.harvester import harvester_curve
from hil.errors import RadioError
from hil.pipeline.pipeline import Attention
from hil.protocol.faults import Cause, Fault
from hil.results import RoundResult
from hil.testbed.radios import Radios
from hil.testbed.roster import Roster
from tests.support.bench import access_point_of, on_order, pass_time, simulation_of, views_of, watch_orders


def fail_to_open():
    raise RadioError("it is unplugged")


def test_a_receiver_that_always_clips_stops_the_start_up_with_the_remedy(open_bench):
    bench = open_bench({"devices": [{"name": "a", "rx_gain_db": 45.0}]})
    with pytest.raises(
        hil.BenchError, match=r"cannot get through start-up: clipped at a\. Set devices\.0\.rx_gain_db=none"
    ):
        bench.run_round()


def test_a_first_charge_that_a_slip_spoils_is_repeated_before_any_round(open_bench):
    bench = open_bench()

    def slip_in_the_first_charge(batch):
        if is_charge := bool(getattr(batch.orders[0], "beacon_at", None)):
            simulation_of(bench).scene.slip(1, "overflow")
        return is_charge

    watch_orders(bench, slip_in_the_first_charge)
    result = bench.run_round()
    assert (result.faults, result.devices[0].unpowered) == ((), False)


def test_a_late_order_in_the_start_up_widens_the_margin(open_bench):
    bench = open_bench()
    on_order(bench, "send_tone", lambda _: pass_time(bench, 0.025))
    assert access_point_of(bench).transceiver.margin_samples > 10_000


def test_a_slip_while_the_gain_is_chosen_is_mended_before_any_round(open_bench):
    bench = open_bench({"corrections.absolute_power": False})
    bench.run_round()
    recovery = bench._controller._recovery
    hold = recovery._receive_gain.hold

    def slip_then_hold(stored_gain_db, faults):
        del recovery._receive_gain.hold
        simulation_of(bench).scene.slip(0, "overflow")
        recovery._access_point.transceiver.measure_noise(faults)
        return hold(stored_gain_db, faults)

    recovery._receive_gain.hold = slip_then_hold
    assert bench.run_round().valid


@pytest.mark.slow
def test_sync_words_that_were_lost_in_slips_do_not_count_against_a_device(open_bench):
    bench, searches = open_bench(), []
    scene = simulation_of(bench).scene

    def lose_the_first_nine_words(batch):
        if batch.orders[0].kind == "mark":
            searches.append(batch)
            scene.block(1, 150 if len(searches) <= 9 else 0)
            if len(searches) <= 9:
                scene.slip(0, "underflow")
        return len(searches) > 9

    watch_orders(bench, lose_the_first_nine_words)
    assert bench.run_round().valid


def test_an_access_point_that_is_opened_anew_has_lost_its_calibration(open_bench):
    access_point_of(bench := open_bench())
    recovery = bench._controller._recovery
    recovery.lose_access_point(RadioError("it is unplugged"))
    assert bench._keeper.is_needed(recovery._open_access_point())


def test_a_local_radio_that_does_not_open_is_named_at_once(open_bench):
    bench = open_bench({"control.join_timeout_s": 1.0})
    views_of(bench)[0].link._device._open_radio = fail_to_open
    with pytest.raises(hil.BenchError, match=r"^device-1: it is unplugged"):
        bench.run_round()


def test_a_run_stops_when_every_device_stays_away(open_bench):
    bench = open_bench({"control.recovery_s": 0.0})
    device = access_point_of(bench).devices[0].link._device
    device.close()
    device._open_radio = fail_to_open
    with pytest.raises(hil.BenchError, match=r"No device came back.*unplugged"):
        bench.run(3)


@pytest.mark.parametrize("change", [{"sample_rate_hz": 1e6 + 20}, {"carrier_hz": 915e6 + 200}, None])
def test_a_device_on_another_rate_or_carrier_or_with_no_radio_is_refused(open_bench, change):
    link = views_of(bench := open_bench())[0].link
    receive = link.receive

    def misreport(deadline_s):
        del link.receive
        [report] = receive(deadline_s)
        return [report.model_copy(update={"radio": change and replace(report.radio, **change)})]

    link.receive = misreport
    error, words = (hil.InputError, "unlike the access") if change else (hil.BenchError, "did not describe")
    with pytest.raises(error, match=words):
        bench.run_round()


def test_a_bad_harvester_is_refused_before_any_radio_is_opened():
    milliwatts = {"model": "logistic", "steepness_per_w": 1500.0, "midpoint_w": 0.0022}
    with pytest.raises(hil.InputError, match="milliwatts"):
        Roster(load_config("ideal", {"harvester": milliwatts}))
    with pytest.raises(hil.InputError, match="no rows"):
        harvester_curve(Harvester(model="table"), 0.7, [])


def test_an_unsafe_bench_is_refused_before_any_radio_is_opened():
    with socket.socket() as first, socket.socket() as second:
        entries = []
        for unused in (first, second):
            unused.bind(("127.0.0.1", 0))
            entries.append({"uri": f"ip:127.0.0.1:{unused.getsockname()[1]}", "max_power_dbm": 0.0})
        config = load_config("lab", {"access_point": entries[0], "devices": [entries[1] | {"name": "a"}]})
        with pytest.raises(hil.InputError, match=r"above access_point\.max_power_dbm"):
            Radios(config)


def test_training_and_a_new_gain_ask_for_attention_soon(open_bench):
    access_point = access_point_of(bench := open_bench())
    recovery, last_at = bench._controller._recovery, access_point.transceiver.last_beacon_at
    assert recovery.attention(last_at) is Attention.NONE
    assert recovery.attention(last_at + 600_000) is Attention.SOON
    access_point.devices[0].channel.wants_new_gain = True
    assert recovery.attention(last_at) is Attention.SOON


def calibrations_asked_in(bench, result, trips):
    access_point, asked_in = access_point_of(bench), []
    for trip in range(trips):
        bench._controller._recovery.note_round(result, depth=1)
        if bench._keeper.is_needed(access_point):
            asked_in.append(trip)
            access_point_of(bench)
    return asked_in


@pytest.mark.slow
def test_every_jump_at_all_devices_calls_for_a_calibration(open_bench):
    jumped = RoundResult(0, (Fault(Cause.PHASE_JUMP, "device-1"),), ())
    assert calibrations_asked_in(open_bench(), jumped, 2) == [0, 1]


def test_a_beam_that_stays_weak_calls_for_a_calibration_once_in_fifty_trips(open_bench):
    result = (bench := open_bench()).run_round()
    weak = replace(result, devices=(replace(result.devices[0], received_w=0.0),))
    assert calibrations_asked_in(bench, weak, 53) == [1, 51]


def test_a_charge_for_savings_is_no_longer_than_the_radios_can_hold(open_bench, monkeypatch):
    monkeypatch.setattr("hil.access_point.slots.lengths.MAX_MESSAGE_BYTES", 16 * (4096 + 1500))
    bench, orders = open_bench(), []
    watch_orders(bench, lambda batch: orders.extend(batch.orders))
    assert bench.run(12).valid_rounds == 12
    assert max(order.length for order in orders if getattr(order, "beacon_at", None)) == 1500


def test_rounds_go_singly_while_a_device_is_unlocked_or_takes_no_batches(open_bench):
    access_point = access_point_of(bench := open_bench())
    [device], depth = access_point.devices, bench._controller._depths.depth
    assert depth(access_point, 5) == 5
    device.link.takes_batches = False
    assert depth(access_point, 5) == 1
    watch_orders(bench, lambda batch: pytest.fail("it knows no order to be silent"))
    access_point.silence()
    device.link.takes_batches = True
    device.lock.reset()
    assert depth(access_point, 5) == 1


@pytest.mark.slow
def test_a_scene_that_fails_has_the_access_point_opened_anew(open_bench, monkeypatch):
    before = access_point_of(bench := open_bench())
    monkeypatch.setattr(simulation_of(bench), "move_channel_to", lambda _: fail_to_open())
    with pytest.raises(hil.BenchError, match="scene keeps failing"):
        bench.run_round()
    assert access_point_of(bench) is not before


def test_a_running_simulator_must_have_as_many_devices_as_the_bench(open_bench):
    with pytest.raises(hil.InputError, match=r"sim\.address gives 1, sim\.devices gives 2"):
        open_bench({"sim.devices": 2})

"""What a device refuses, pays and flags, one command at a time."""

import threading
import time
from dataclasses import replace

import numpy as np
import pytest
import zmq

import hil
from hil.config.schema import Control, RadioEntry
from hil.device import agent as agent_module
from hil.device.agent import Agent
from hil.device.device import Device
from hil.device.store import EnergyStore
from hil.errors import RadioError
from hil.limits import MAX_HEADER_BYTES
from hil.protocol.codec import Envelope, decode, encode
from hil.protocol.faults import Faults
from hil.protocol.messages import Batch, Mark, SendTone, SetLevels
from tests.support.bench import free_address, watch_orders
from tests.support.small_lab import ByHand

SYMBOLS = np.exp(2j * np.pi * np.random.default_rng(0).random(256)).astype(np.complex64)


@pytest.fixture
def hand(open_bench, request):
    bench, batches = open_bench(getattr(request, "param", {})), []
    watch_orders(bench, lambda batch: batches.append(batch) or True)
    by_hand = ByHand(bench)
    [by_hand.setup] = batches[0].orders
    return by_hand


def test_the_store_pays_for_each_pilot_and_each_frame(hand):
    harvest = hand.order(hand.beam())
    pilot, data = hand.pilot(), hand.data(harvest.available_w / 2, SYMBOLS)
    assert min(pilot.spent_j, data.spent_j) > 0
    assert (harvest.store_j - pilot.store_j) / pilot.spent_j == pytest.approx(1)
    assert (pilot.store_j - data.store_j) / data.spent_j == pytest.approx(1)


def test_a_harvest_smaller_than_its_pilots_repays_no_more_than_itself():
    store = EnergyStore()
    store.save(10.0)
    store.spend_on_pilot(3.0, sequence_number=1)
    store.credit(1, 1.0)
    assert (store.data_allowance_j(1), store.pilot_allowance_j, store.level_j) == (0, 4, 8)


def test_a_round_whose_data_came_late_leaves_its_harvest_to_the_savings(hand):
    harvest = hand.order(hand.beam())
    assert hand.data(harvest.available_w, SYMBOLS, at=hand.transceiver.now()).faults == ["late"]
    pilot = hand.pilot(1e-3, ticket=2, in_flight=True)
    assert hand.device._store.pilot_allowance_j / pilot.store_j == pytest.approx(0.5)


def test_a_round_that_runs_alone_voids_the_charges_of_all_others(hand):
    harvest = hand.order(hand.beam())
    hand.pilot(ticket=2)
    assert hand.data(harvest.available_w, SYMBOLS).faults == ["stale_order"]


def test_segments_share_one_harvest_and_each_is_sent_once(hand):
    harvest = hand.order(hand.beam())
    first, again = (hand.data(0.7 * harvest.available_w, SYMBOLS, piece=0, is_last=False) for _ in range(2))
    last, extra = (hand.data(0.7 * harvest.available_w, SYMBOLS, piece=number) for number in (1, 2))
    assert [each.faults for each in (first, again, last, extra)] == [[], ["stale_order"], [], ["stale_order"]]
    assert (first.spent_j + last.spent_j) / harvest.harvested_j == pytest.approx(1)


def test_data_of_no_power_is_not_sent_and_so_cannot_be_late(hand):
    hand.order(hand.beam())
    assert hand.data(0.0, SYMBOLS, at=hand.transceiver.now()).faults == []


def test_the_error_variance_of_a_far_off_phase_is_capped(hand):
    harvest, in_20_hours = hand.order(hand.beam()), hand.transceiver.now() + 72_000_000_000
    assert hand.data(harvest.available_w, SYMBOLS, at=in_20_hours).predicted_phase_var == 1e3


@pytest.mark.parametrize(
    ("hand", "headroom"), [({}, 16), ({"frame.encoding": "real"}, 32)], indirect=["hand"]
)
def test_data_is_held_to_what_the_converter_can_send_unclipped(hand, headroom):
    assert hand.pilot(hand.level_w / 1000, hand.level_w / 1000).gain_changed
    harvest = hand.order(hand.beam())
    assert harvest.available_w / hand.device._session._tx.full_scale_w == pytest.approx(1 / headroom)
    data = hand.data(100 * harvest.available_w, SYMBOLS)
    assert (data.faults, data.sent_w / harvest.available_w) == ([], pytest.approx(1))


@pytest.mark.parametrize("hand", [{"link.device_power_dbm": -40}], indirect=True)
def test_no_level_raises_the_gain_past_what_the_power_limit_can_use(hand):
    hand.pilot(level_w=1e-3)
    assert hand.device._session._tx.full_scale_w < 3 * 16 * 1e-7


def test_in_a_pipeline_a_device_asks_for_a_new_transmit_gain_and_holds_the_old(hand):
    before_db = hand.device._session._tx.gain_db
    report = hand.pilot(level_w=100 * hand.level_w, in_flight=True)
    assert (report.wants_new_gain, report.gain_changed) == (True, False)
    assert hand.device._session._tx.gain_db == before_db


def test_a_set_up_drops_the_queue_and_only_a_new_session_empties_the_store(hand):
    hand.order(hand.beam())
    store_j = hand.pilot().store_j
    assert hand.queued_w > 0
    assert hand.order(hand.setup).store_j / store_j == pytest.approx(1)
    assert hand.queued_w == 0
    assert hand.device._store.pilot_allowance_j / store_j == pytest.approx(0.5)  # no round has a claim
    assert hand.order(hand.setup.model_copy(update={"session": "another"})).store_j == 0


def test_a_device_that_is_closed_drops_its_queue(hand):
    assert hand.pilot().sent_w > 0
    hand.device.close()
    assert hand.queued_w == 0


def test_a_radio_that_has_failed_is_let_go_until_the_next_set_up(hand):
    hand.device._radio.close()
    assert "closed" in hand.pilot().error
    assert "not been set up" in hand.pilot().error
    assert hand.order(hand.setup).error is None


def test_a_long_cause_is_cut_so_that_a_full_batch_of_reports_fits_one_header(hand):
    def fail():
        raise RadioError("x" * 5000)

    [report] = Device(fail, RadioEntry()).begin(Batch(orders=[hand.setup]))()
    assert len(encode(Envelope(version=2, device="a", reports=[report] * 32))[0]) <= MAX_HEADER_BYTES


def test_a_device_without_the_lock_neither_sends_nor_follows_nor_harvests(hand):
    gain_db = hand.device._session._rx.gain_db
    assert hand.order(Mark(rx_gain_db=gain_db)).lock == "searching"
    assert (hand.pilot().sent_w, hand.queued_w) == (0, 0)
    assert hand.listen().downlink_gain == 0
    assert hand.order(hand.beam()).harvested_j == 0


@pytest.mark.parametrize("mishap", ["no beacon", "underflow"])
def test_a_charge_that_ends_in_a_lost_lock_earns_nothing(hand, mishap):
    order = hand.beam(with_beacon=mishap != "no beacon")
    if mishap == "underflow":
        hand.scene.slip(1, mishap)
    report = hand.order(order)
    assert (report.lock, report.harvested_j, report.available_w) == ("lost", 0, 0)


def test_noise_before_a_charge_does_not_make_its_power_negative(hand):
    order = hand.beam().model_copy(update={"round": None, "beacon_at": None})
    hand.scene.interfere(1, 0, 0, (order.at - hand.transceiver.now()) / 1e6)
    report = hand.order(order)
    assert (report.received_w, report.faults) == (0, ["clipped"])


def test_a_jammed_beacon_flags_both_rounds_that_share_it_and_the_data_that_it_times(hand):
    harvest, at = hand.order(hand.beam()), hand.beacon()
    hand.scene.interfere(1, -48, 0, 0.02)
    reports = hand.listen(at=at), hand.listen(at=at), hand.data(harvest.available_w, SYMBOLS)
    assert [(report.lock, report.faults) for report in reports] == [("locked", ["interference"])] * 3


@pytest.mark.parametrize("mishap", ["drowned", "off its time", "from the past"])
def test_a_beacon_that_cannot_be_trusted_loses_the_lock_and_is_not_reported_on(hand, mishap):
    at = hand.beacon()
    if mishap == "drowned":
        hand.scene.interfere(1, -30, 0, 0.02)
    elif mishap == "from the past":
        hand.transceiver.wait_until(at + 1000, Faults())
        assert hand.listen().lock == "locked"
    report = hand.listen(at=at + 2 * (mishap == "off its time"))
    assert (report.lock, report.downlink_gain) == ("lost", 0)


def test_three_unexplained_phase_jumps_in_a_row_lose_the_lock(hand):
    locks = []
    for rotation in (1j, -1, -1j):
        beacon = hand.transceiver.beacon(at := hand.transceiver.next_start())
        hand.transceiver.send([replace(beacon, samples=rotation * beacon.samples)], Faults())
        locks.append(hand.listen(at=at).lock)
    assert locks == ["locked", "locked", "lost"]


def test_a_clipped_beacon_backs_the_gain_off_and_keeps_the_lock(hand):
    rx = hand.device._session._rx
    rx.set_gain(70)
    report = hand.listen("levelling")
    assert (report.lock, report.gain_changed, rx.gain_db) == ("locked", True, 50)


@pytest.mark.parametrize("change", ["levels", "gain"])
def test_a_change_in_the_receiver_is_reported_as_a_new_channel(hand, change):
    hand.listen()
    assert hand.listen().channel_change == 0
    if change == "levels":
        hand.order(SetLevels(tx_offset_db=0, rx_offset_db=0))
    else:
        hand.device._session._receiver._step_gain(0)
    assert hand.listen().channel_change == 1


def test_a_command_that_cannot_be_executed_silences_the_device(hand):
    agent = Agent("a", hand.device)
    tone = SendTone(at=2**52, length=64, power_w=1e-9, cycles_per_sample=0.1)
    assert hand.pilot().sent_w > 0
    answer = agent.answer(encode(Envelope(device="a", serial=1, batch=Batch(orders=[tone]))))
    assert "cannot execute a send_tone" in decode(encode(answer)).reports[0].error
    assert hand.queued_w == 0


def test_a_device_mutes_when_it_gives_a_connection_up(hand, monkeypatch):
    queued_w = []

    def converse(*_):
        queued_w.append(hand.queued_w)
        if len(queued_w) == 2:
            raise KeyboardInterrupt

    hand.pilot()
    monkeypatch.setattr(Agent, "_serve_connection", converse)
    with pytest.raises(KeyboardInterrupt):
        Agent("a", hand.device).serve(Control(address=free_address()))
    assert queued_w[0] > 0 == queued_w[1]


def test_garbage_does_not_pass_for_commands_and_keep_a_device_on(hand, monkeypatch):
    monkeypatch.setattr(agent_module, "_RECONNECT_S", 0.3)
    hand.pilot()
    with zmq.Context() as context, context.socket(zmq.DEALER) as own, context.socket(zmq.DEALER) as other:
        own.linger, other.linger, own.immediate = 0, 0, True
        other.bind(address := free_address())
        own.connect(address)
        assert own.poll(20_000, zmq.POLLOUT)
        serving = threading.Thread(target=Agent("a", hand.device)._serve_connection, args=(own, 0.15))
        serving.start()
        for _ in range(500):
            other.send(b"garbage", zmq.DONTWAIT)
            time.sleep(0.01)
            if (queued_w := hand.queued_w) == 0:
                break
        other.close()
        serving.join()
    assert queued_w == 0


def test_a_device_does_not_serve_without_keys_unless_the_address_is_surely_loopback(monkeypatch):
    monkeypatch.setattr(Agent, "_serve_connection", lambda *_: pytest.fail("it connected"))
    control = Control(address=free_address().replace("127.0.0.1", "localhost"))
    with pytest.raises(hil.InputError, match="needs keys"):
        Agent("a", Device(None, RadioEntry())).serve(control)

"""A damaged slot is flagged, and is kept out of what later rounds rely on."""

from functools import partial

import numpy as np
import pytest

from hil.access.coherent import CoherentAccess
from hil.access_point.access_point import AccessPoint
from hil.access_point.design.levels import GAUSSIAN_CREST, first_pilot_power_w, pilot_fraction
from hil.access_point.design.problem import isotropic_covariance
from hil.access_point.setup.acquisition import acquire, due_for_training, range_devices
from hil.access_point.setup.cold_start import cold_start
from hil.access_point.setup.gain import ReceiveGain
from hil.access_point.slots.charge import ChargeSlot, available_power_w, harvester_efficiency
from hil.access_point.slots.data import DataSlot
from hil.access_point.slots.frame import Frame, collect, queue_frame
from hil.access_point.slots.payload import GivenSymbols, Segment
from hil.access_point.slots.pilots import PilotSlot
from hil.device.gain import DeviceGain
from hil.protocol.faults import Disturbed, Faults
from hil.protocol.lock import Lock
from hil.protocol.messages import Mark, Report, Silence
from tests.support.bench import causes, design_now, expect_design, is_near_optimal, simulation_of
from tests.support.small_lab import ByHand


@pytest.fixture
def hand(open_bench):
    bench = open_bench()
    assert bench.run_round().valid
    return ByHand(bench)


def pilot_slot(frame):
    access_point = frame.access_point
    return PilotSlot(frame, Faults(), 9, access_point.senders, partial(first_pilot_power_w, access_point))


def sound(hand, once_queued=lambda hand: None):
    frame = Frame(hand.access_point, hand.transceiver.next_start())
    acks = dict(queue_frame(frame, [pilot_slot(frame)], is_pipelined=False))
    once_queued(hand)
    return collect(hand.access_point, acks, frame.start, is_pipelined=False)[0]


def flagged(*causes, radio="access-point"):
    faults = Faults()
    faults.flag(radio, *causes)
    return faults


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mishap", "cause"),
    [
        (lambda hand: hand.device.mute(), "late"),
        (lambda hand: hand.scene.interfere(1, -25, 0, 0.02), "lock_lost"),
        (lambda hand: hand.scene.slip(0, "overflow"), "overflow"),
    ],
)
def test_a_pilot_that_was_muted_or_lost_or_cut_by_a_slip_gives_no_estimate(hand, mishap, cause):
    result = sound(hand, mishap)
    assert (result.slot.faults.causes - {"clipped"}, result.pilots) == ({cause}, {})


def test_interference_marks_a_pilot_as_disturbed_and_does_not_void_the_timing(hand):
    weak = sound(hand, lambda hand: hand.scene.interfere(0, -90, 0, 0.011))
    assert weak.slot.faults.causes == {"interference"}
    assert weak.pilots[hand.view].was_disturbed
    strong = sound(hand, lambda hand: hand.scene.interfere(0, -78, 0, 0.011))
    assert strong.slot.faults.causes == {"interference", "broken_pilot"}
    assert hand.view.channel.ranged


def test_a_new_transmit_gain_starts_the_average_anew(hand):
    hand.view.energy.set_level(hand.level_w / 100)
    result = sound(hand)
    assert result.acks[hand.view].gain_changed
    assert hand.view.channel._uplink.error_var == result.pilots[hand.view].error_var


def test_a_round_sounds_again_after_a_device_has_changed_its_receive_gain(open_bench):
    bench = open_bench()
    rx = ByHand(bench).device._session._rx
    rx.set_gain(rx.gain_db - 20)
    assert is_near_optimal(bench.run_round(), margin_db=2)


def test_a_round_that_sounds_again_has_the_frames_pilots_to_itself(open_bench):
    bench = open_bench({"frame.data_symbols": 8192})  # longer than the latency, so the first is heard alone
    rx = ByHand(bench).device._session._rx
    rx.set_gain(rx.gain_db - 20)
    assert bench.run(3).valid_rounds == 3


def test_a_new_search_forgets_the_uplink_and_a_late_word_does_not_range(hand):
    acquire(hand.access_point, [hand.view], Faults())
    assert hand.view.locked
    assert hand.view.channel.estimate is None
    hand.transceiver.lead_samples = 0
    range_devices(hand.access_point, {hand.view: hand.level_w}, faults := Faults(), paid=False)
    assert (faults.causes, hand.view.channel.ranged) == ({"late"}, False)


def test_a_search_that_slipped_does_not_count_towards_being_out_of_reach(hand):
    hand.scene.block(1, 150)
    acquire(hand.access_point, [hand.view], Faults())
    assert hand.view.lock.failed_searches == 1
    send = hand.view.link.send
    hand.view.link.send = lambda batch: (
        batch.orders[0].kind == "acquire" and hand.scene.slip(1, "overflow"),
        send(batch),
    )
    acquire(hand.access_point, [hand.view], Faults())
    assert hand.view.lock.failed_searches == 0


def test_training_is_due_after_a_pause_or_when_the_frequency_is_in_doubt(hand):
    last_at = hand.transceiver.last_beacon_at
    assert due_for_training(hand.access_point, last_at + 400_000) == []
    assert due_for_training(hand.access_point, last_at + 600_000) == [hand.view]
    for _ in range(3):
        hand.view.lock.take(Report(lock=Lock.LOCKED, downlink_gain=1e-6, carrier_offset_std_hz=50.0))
    assert due_for_training(hand.access_point, last_at) == [hand.view]


@pytest.mark.slow
def test_a_device_that_has_lost_its_radio_is_left_out_of_the_answers(hand):
    hand.device.close()
    assert hand.access_point.ask([hand.view], lambda _: Silence(), Faults()) == {}


def test_coefficients_keep_to_the_harvest_and_an_unlocked_device_is_not_averaged(hand):
    access_point, design = hand.access_point, design_now(hand.access_point, "time-division")
    segment = Segment((0,), GivenSymbols(np.ones((1, 256), np.complex64)), slice(0, 256))
    available_w = np.abs(design.coefficients[0]) ** 2 / 4
    fitted, _ = CoherentAccess.precode(access_point, design, segment, available_w, pilots_follow=False)
    assert fitted.coefficients == pytest.approx(design.coefficients / 2)
    frame, alone = Frame(access_point, 0), {"number": 0, "is_last": True, "pilots_follow": False}
    data = DataSlot(frame, pilot_slot(frame), 0, segment, design, **alone, booked_at=None)
    harvest = {hand.view: Report(available_w=1.0)}
    assert available_power_w(access_point, harvest).all() and data.transmission(harvest).averaged.all()
    access_point.ask([hand.view], lambda _: Mark(rx_gain_db=20), Faults())
    assert not available_power_w(access_point, harvest).any()
    assert not data.transmission(harvest).averaged.any()


def test_a_device_that_is_no_longer_heard_is_given_louder_pilots(hand):
    hand.view.energy.set_level(1e-14)
    hand.view.channel.forget_uplink()
    design_now(hand.access_point, "joint")
    assert hand.view.energy.level_w == hand.view.energy.isotropic_w / 4


def test_under_a_fast_walk_the_average_takes_the_newest_pilots_phase(hand):
    for _ in range(5):
        sound(hand)
    hand.access_point.uplink_walk.learn(1.0, 0.0, 0.01)
    result = sound(hand)
    assert np.angle(
        np.vdot(hand.view.channel.estimate.uplink, result.pilots[hand.view].uplink)
    ) == pytest.approx(0, abs=1e-3)


def test_a_device_keeps_more_headroom_behind_one_antenna(hand):
    rx = hand.device._session._rx
    one, two = (DeviceGain(rx, 1.0, antennas).wanted_step_db(1e-9, is_in_round=True) for antennas in (1, 2))
    assert one - two == pytest.approx(-6, abs=0.1)


def test_a_flagged_charge_teaches_no_efficiency_and_none_is_over_one(hand):
    slot = ChargeSlot(Frame(hand.access_point, 0), Faults(), np.zeros((2, 1000)), 1, 5)
    before = hand.view.energy.efficiency
    slot.receive({}, {hand.view: Report(received_w=1.0, harvested_j=1e-5, faults=["clipped"])}, None)
    assert hand.view.energy.efficiency == before
    assert harvester_efficiency(Report(received_w=1.0, harvested_j=1.0), 1e-3) == 1


@pytest.mark.slow
def test_pilots_never_take_more_than_three_tenths_of_the_energy(hand):
    crowded = AccessPoint(hand.access_point.config, hand.transceiver, [hand.view] * 1024)
    assert pilot_fraction(crowded) == 0.3


@pytest.mark.slow
def test_no_first_charge_outlasts_a_second(hand):
    before = hand.transceiver.now()
    hand.view.energy.set_level(10 * hand.level_w)
    cold_start(hand.access_point, [hand.view], 1024, Faults())
    assert (hand.transceiver.now() - before) / 1e6 == pytest.approx(1, abs=0.05)


def test_a_beam_whose_peaks_would_clip_is_weakened(hand):
    hand.transceiver.tx.set_full_scale(0.1)
    hand.transceiver.send_energy(isotropic_covariance(hand.access_point), 1024, faults := Faults())
    assert not faults


def test_a_late_burst_stops_the_exchange_and_names_the_slip_behind_it(hand):
    beacon, faults = hand.transceiver.beacon(hand.transceiver.next_start()), Faults()
    hand.scene.slip(0, "overflow")
    with pytest.raises(Disturbed):
        hand.transceiver.send([beacon], faults)
    assert faults.causes == {"late", "overflow"}


def test_the_margin_doubles_after_each_late_burst_up_to_its_most_and_the_slowest_lead_holds(hand):
    transceiver, margins = hand.transceiver, []
    for faults in [flagged("clipped"), flagged("late", "overflow"), *[flagged("late")] * 7]:
        transceiver.allow_for_lateness(faults)
        margins.append(transceiver.margin_samples // 1000)
    assert margins == [0, 0, 20, 40, 80, 160, 320, 400, 400]
    for lead_samples in (50_000, 20_000):
        transceiver.allow_for_lead(lead_samples)
    assert transceiver.lead_samples == 50_000


def test_after_a_silence_the_dropped_frames_are_waited_out(hand):
    transceiver = hand.transceiver
    transceiver.occupy_until(end := transceiver.now() + 50_000)
    transceiver.silence()
    transceiver.wait_out_silence(Faults())
    assert transceiver.now() >= end


def test_clipping_that_goes_on_lowers_the_gain_by_two_steps_at_most(hand):
    gain, gains_db = ReceiveGain(hand.access_point), []
    gain.hold(None, Faults())
    for _ in range(7):
        gains_db.append(hand.transceiver.rx.gain_db)
        gain.note(flagged("clipped"))
        gain.hold(None, Faults())
    assert np.subtract(gains_db, gains_db[0]) == pytest.approx([0, 0, -6, -6, -12, -12, -12], abs=1)


def test_a_gain_that_the_rounds_stopped_for_moves_even_if_the_need_has_passed(hand):
    access_point, rx = hand.access_point, hand.transceiver.rx
    gain = ReceiveGain(access_point)
    gain.hold(None, Faults())
    before_db = rx.gain_db
    for peak_share, is_due in ((0.77, False), (0.83, True), (0.5, True)):
        amplitude = peak_share * (rx.full_scale_w / GAUSSIAN_CREST) ** 0.5
        uplink = 1e-6 * 10 ** (rx.offset_db[:, None] / 20)  # so weak that the pilots set no peak
        expect_design(access_point, uplink, 1e6 * amplitude, is_precoded=True)
        assert gain.is_due == is_due
    assert gain.hold(before_db, Faults()) and rx.gain_db < before_db and not gain.is_due


def test_a_noise_floor_that_a_slip_may_have_spoilt_is_measured_again(hand):
    gain = ReceiveGain(hand.access_point)
    hand.scene.slip(0, "overflow")
    gain.hold(None, Faults())
    hand.transceiver.realign(Faults())
    floor_w = hand.transceiver.noise.per_antenna_w
    gain.hold(None, Faults())
    assert hand.transceiver.noise.per_antenna_w is not floor_w


@pytest.mark.slow
def test_interference_that_stays_becomes_the_noise_floor(open_bench):
    bench, results = open_bench(), []
    bench.run_round()
    simulation_of(bench).scene.interfere(0, -88, 0, 20)
    bench.run(30, results.append)
    assert all(("interference", "access-point") in causes(result) for result in results[:10])
    assert all(result.valid for result in results[-8:])

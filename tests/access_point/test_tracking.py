"""What the access point keeps, and what it throws away, of reports, pilots and noise."""

import numpy as np
import pytest

from hil.access_point.tracking import DeviceState
from hil.access_point.tracking.bias import BiasCorrection
from hil.access_point.tracking.channel import ChannelTracker, PilotEstimate
from hil.access_point.tracking.energy import EnergyTracker
from hil.access_point.tracking.lock import LockTracker
from hil.access_point.tracking.motion import MotionTracker
from hil.access_point.tracking.noise import NoiseFloor
from hil.phy.multipath import ISI_TAPS, MultipathTaps
from hil.protocol.faults import Faults
from hil.protocol.lock import Lock
from hil.protocol.messages import Report
from tests.support.bench import complex_normal


@pytest.fixture
def channel():
    view = ChannelTracker()
    view.note_set_up()
    return view


def sound(channel, gain, was_disturbed=False, change=0.0, at=0):
    """Return the average after this pilot."""
    isi = MultipathTaps(np.full((2, ISI_TAPS), gain / 10, complex), np.full(2, 1e-4))
    estimate = PilotEstimate(
        np.full((1, 2), gain, complex), 1e-4, at / 1e6, 0.0, 0.0, 0.0, 0.01, isi, was_disturbed
    )
    channel.take_pilot(estimate, Report(channel_change=change), at, keeps_past=True)
    return channel.estimate and channel.estimate.uplink[0, 0]


def test_a_disturbed_pilot_serves_only_until_there_is_a_clean_one(channel):
    assert sound(channel, 1.02, was_disturbed=True) == pytest.approx(1.02, abs=1e-3)
    assert sound(channel, 1.0) == pytest.approx(1, abs=1e-3)
    assert sound(channel, 2.0, was_disturbed=True) == pytest.approx(1, abs=1e-3)


def test_a_break_in_the_phase_voids_the_uplink_even_without_a_new_pilot(channel):
    sound(channel, 1.0)
    channel.take_pilot(None, Report(channel_change=1.0), 0, keeps_past=True)
    assert channel.estimate is None


@pytest.mark.parametrize(("turned", "is_fault"), [(1j, True), (np.exp(0.3j), False)])
def test_a_rotation_of_the_transmitter_alone_shows_in_later_pilots(channel, turned, is_fault):
    sound(channel, 1.0, at=100)
    sound(channel, turned, at=150)
    assert channel.detect_step_change(0.0, sounded_at=100, at=200) == is_fault


@pytest.mark.parametrize(("gain", "was_disturbed"), [(0.01, False), (1.0, True)])
def test_noise_or_interference_in_a_pilot_is_no_step_change(channel, gain, was_disturbed):
    sound(channel, gain, at=100)
    sound(channel, 1j * gain, was_disturbed, at=150)
    assert not channel.detect_step_change(0.0, sounded_at=100, at=200)


@pytest.mark.parametrize("keeps_moving", [False, True])
def test_a_first_large_change_is_no_fault_if_the_device_saw_the_channel_moving(channel, keeps_moving):
    sound(channel, 1.0, at=0)
    assert channel.detect_step_change(0.5, sounded_at=0, at=100, keeps_moving=keeps_moving) != keeps_moving


def test_a_second_step_change_on_a_link_that_other_pilots_show_steady_is_a_fault_too(channel):
    sound(channel, 1.0, at=0)
    assert channel.detect_step_change(1.0, sounded_at=0, at=100)
    for at, change in [(120, 0.0), (130, 1.0), (140, 0.0)]:
        sound(channel, 1.0, change=change, at=at)
    assert channel.detect_step_change(1.0, sounded_at=110, at=200)


def test_steps_on_an_earlier_counter_do_not_hide_a_step_change(channel):
    for at in (9000, 9100):
        sound(channel, 1.0, change=0.2, at=at)
    channel.note_set_up()
    assert channel.detect_step_change(0.5, sounded_at=100, at=200)


@pytest.mark.parametrize(
    ("report", "fault", "state"),
    [(None, "missing_device at a", "searching"), (Report(lock=Lock.LOST), "lock_lost at a", "lost")],
)
def test_the_exchange_in_which_a_device_drops_out_is_flagged(report, fault, state):
    view, faults = DeviceState(0, "a", link=None), Faults()
    view.take(Report(lock=Lock.LOCKED), faults)
    view.take(report, faults)
    assert (list(map(str, faults)), view.lock.state) == ([fault], state)


def test_poor_harvests_never_take_the_efficiency_to_nothing():
    energy = EnergyTracker()
    energy.take_cold_start(0.5, 1e-6, 0.7)
    for _ in range(20):
        energy.take_charge(0.0)
    assert energy.efficiency == 1e-4


def test_a_floor_that_was_taken_during_interference_falls_at_once():
    noise = NoiseFloor(2)
    noise.measure(np.full((2, 128), 10.0), full_scale_w=1e3)
    assert noise.follow(np.ones((2, 128)), signal_w=0.0)
    assert noise.mean_w == 1


def test_a_converter_that_reads_zeros_has_its_rounding_for_a_floor():
    noise = NoiseFloor(2)
    noise.measure(np.zeros((2, 128)), full_scale_w=1e3)
    assert noise.mean_w == pytest.approx(1e-6)


def test_noise_that_antennas_share_is_counted_through_the_combiner():
    generator, floor = np.random.default_rng(0), NoiseFloor(2)
    own, shared = complex_normal(generator, 2, 4096), complex_normal(generator, 4096)
    floor.measure(own + np.outer([1, 1j], shared), full_scale_w=1.0)
    assert [floor.through(np.array([1, sign * 1j])) for sign in (1, -1)] == pytest.approx([6, 2], rel=0.05)


def test_only_a_lasting_uncertainty_in_the_frequency_asks_for_training_and_then_until_it_comes():
    view = LockTracker()
    view.note_training(Report(carrier_offset_std_hz=0.1))

    def is_unsure_after(*stds_hz):
        for std_hz in stds_hz:
            view.take(Report(downlink_gain=1.0, carrier_offset_std_hz=std_hz))
        return view.is_unsure(tolerable_hz=0.01)

    assert [is_unsure_after(0.1, 0.5, 0.5), is_unsure_after(0.5), is_unsure_after(0.1)] == [False, True, True]
    view.note_training(Report(carrier_offset_std_hz=0.1))
    assert not is_unsure_after(0.1)


def test_a_prediction_is_corrected_by_what_was_found_but_one_mishap_counts_little():
    bias = BiasCorrection()
    bias.learn(1.0, 1e6)
    assert bias.corrected(1.0) == pytest.approx(2)
    for _ in range(300):
        bias.learn(1.0, 3.0)
    assert bias.corrected(1.0) == pytest.approx(3, rel=0.1)
    bias.learn(1.0, -1e3)  # what was found is a difference of two errors
    assert bias.corrected(1.0) == 0


def test_motion_is_predicted_from_its_speed_up_to_what_scattered_paths_can_do():
    view = MotionTracker()
    view.take_change(0.01, span_s=0.1)
    view.take_change(1.0, span_s=0.1)  # the device lost track, which says nothing of the speed
    assert [view.ageing_nmse(span_s) for span_s in (0.1, 0.2, 10)] == pytest.approx([0.01, 0.04, 0.3])
    assert not view.keeps_moving_over(0.5)
    for _ in range(10):
        view.take(Report(downlink_gain=1.0, channel_speed=1.0))
    assert view.keeps_moving_over(0.5)

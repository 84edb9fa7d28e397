"""A device keeps to its own limits, whatever it is commanded to do."""

import numpy as np
import pytest

import hil
from hil.access_point.design.problem import isotropic_covariance
from hil.access_point.slots.charge import ChargeSlot
from hil.access_point.slots.frame import run_alone
from hil.device.agent import Agent
from hil.device.rounds import DeviceRounds
from hil.device.store import EnergyStore
from hil.limits import MAX_IN_FLIGHT
from hil.protocol.codec import Envelope, encode
from hil.protocol.faults import Faults
from hil.protocol.lock import Lock, LockEvent, after
from hil.protocol.messages import Batch, SendData, SendPilot, SetLevels
from tests.support.bench import access_point_of, decibels, simulation_of, views_of, watch_orders

DATA_S = 0.016384
SYMBOLS = np.exp(2j * np.pi * np.random.default_rng(0).random(4096)).astype(np.complex64)


class OneDevice:
    """Gives commands by hand, with no sequence numbers, as a controller of the first release does."""

    def __init__(self, bench):
        self.access_point, self._truth = access_point_of(bench), simulation_of(bench).truth
        [self.device] = self.access_point.devices

    def charge(self, round_index=5):
        covariance = isotropic_covariance(self.access_point)
        samples = self.access_point.transceiver.energy_samples(covariance, 16384)
        result = run_alone(
            self.access_point, lambda frame: ChargeSlot(frame, Faults(), samples, round_index=round_index)
        )
        return result.reports[self.device]

    def send_data(self, power_w, symbols=SYMBOLS, round_index=5):
        return self._command(SendData, round=round_index, coefficient=(power_w**0.5, 0), symbols=symbols)

    def send_pilot(self, power_w, paid=True):
        return self._command(SendPilot, ranging=False, power_w=power_w, level_w=power_w / 2, paid=paid)

    def _command(self, kind, **fields):
        """Return the report, and the energy that truly left."""
        transceiver, before_j = self.access_point.transceiver, self._truth.energy()[1][1]
        command = kind(at=transceiver.next_start(), advance_samples=0, **fields)
        report = self.access_point.ask([self.device], lambda _: command, Faults())[self.device]
        transceiver.wait_until(command.at + 20_000, Faults())
        return report, self._truth.energy()[1][1] - before_j


@pytest.fixture
def one_device(request):
    with hil.Testbed("ideal", {"sim.devices": 1} | getattr(request, "param", {})) as bench:
        yield OneDevice(bench)


def test_data_is_cut_to_the_rounds_own_harvest_however_much_is_saved(one_device):
    for _ in range(4):
        one_device.charge(round_index=None)
    harvest = one_device.charge()
    report, radiated_j = one_device.send_data(3 * harvest.available_w)
    assert harvest.store_j > 5 * harvest.harvested_j
    assert radiated_j == pytest.approx(harvest.harvested_j, rel=1e-3)
    assert report.spent_j == pytest.approx(harvest.harvested_j)


def test_a_pilot_between_a_charge_and_its_data_leaves_the_data_its_energy(one_device):
    harvest = one_device.charge()
    assert one_device.send_pilot(harvest.available_w)[1] > 0
    report, radiated_j = one_device.send_data(harvest.available_w)
    assert not report.faults
    assert radiated_j == pytest.approx(harvest.harvested_j, rel=1e-3)


def test_a_pilot_takes_half_of_the_savings_at_most_and_none_of_a_rounds_harvest(one_device):
    harvest = one_device.charge()
    assert one_device.send_pilot(1e-3)[1] == pytest.approx(
        (harvest.store_j - harvest.harvested_j) / 2, rel=1e-3
    )


def test_data_is_sent_once_and_only_in_the_round_that_was_charged(one_device):
    power_w = one_device.charge().available_w / 4
    outcomes = [one_device.send_data(power_w, round_index=index) for index in (4, 5, 5)]
    assert [(report.faults, radiated_j > 0) for report, radiated_j in outcomes] == [
        (["stale_order"], False),
        ([], True),
        (["stale_order"], False),
    ]


@pytest.mark.parametrize(
    "one_device",
    [{"devices": [{"name": "a", "max_power_dbm": -40}]}, {"link.device_power_dbm": -40}],
    indirect=True,
)
def test_no_command_takes_a_device_past_its_power_limit(one_device):
    assert one_device.charge().available_w == pytest.approx(1e-7)
    for power_w, amplitude in ((1.15e-7, 1), (1e-7, 1.5)):  # by the coefficient, and by the symbols
        one_device.charge()
        report, radiated_j = one_device.send_data(power_w, amplitude * SYMBOLS)
        assert decibels(radiated_j / DATA_S) + 30 == pytest.approx(-40, abs=0.01)
        assert report.spent_j == pytest.approx(radiated_j, rel=1e-3)
    pilot_s = 64 * 4e-6
    for paid, expected_dbm in ((True, -40), (False, -43.01)):  # calibration does not yet know the true level
        report, radiated_j = one_device.send_pilot(1e-5, paid)
        assert decibels(radiated_j / pilot_s) + 30 == pytest.approx(expected_dbm, abs=0.01)
        assert report.sent_w == pytest.approx(radiated_j / pilot_s, rel=2e-3)


def test_a_command_that_a_later_one_has_overtaken_is_refused():
    batches = []
    with hil.Testbed("ideal", {"sim.devices": 1}) as bench:
        watch_orders(bench, batches.append)
        access_point_of(bench)
        agent, levels = (
            Agent("a", views_of(bench)[0].link._device),
            Batch(orders=[SetLevels(tx_offset_db=0, rx_offset_db=0)]),
        )

        def faults_of(batch, serial, session="run"):
            envelope = Envelope(device="a", session=session, serial=serial, batch=batch)
            return agent.answer(encode(envelope)).reports[0].faults

        assert faults_of(levels, 1) == ["stale_order"]  # from a run that has not set it up
        assert faults_of(batches[0], 2) == faults_of(levels, 4) == []
        assert faults_of(levels, 3) == faults_of(levels, 5, session="another") == ["stale_order"]


def test_rounds_that_are_given_up_free_their_energy_and_are_forgotten():
    store = EnergyStore()
    rounds = DeviceRounds(store)
    for number in range(1, MAX_IN_FLIGHT + 2):
        rounds[number].charged_round = number
        store.credit(number, 1.0)
    assert store.pilot_allowance_j == 0.5  # the oldest made room
    rounds.finish(10)
    assert (store.pilot_allowance_j, rounds[11].charged_round) == (5, 11)
    rounds.keep_only({12})
    assert (store.pilot_allowance_j, store.data_allowance_j(12)) == (MAX_IN_FLIGHT / 2, 1)


def test_only_a_found_word_and_then_training_lead_to_the_lock():
    assert [state for state in Lock if after(state, LockEvent.TRAINED) is Lock.LOCKED] == [
        "training",
        "locked",
    ]
    assert {after(state, event) for state in (Lock.SEARCHING, Lock.LOST) for event in LockEvent} == {
        Lock.SEARCHING,
        Lock.TRAINING,
        Lock.LOST,
    }

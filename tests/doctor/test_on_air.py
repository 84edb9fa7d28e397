"""The checks that send tones, on simulated radios whose cables and synthesisers the tests spoil."""

import re
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import pytest

from hil.config import load_config
from hil.doctor.findings import run_check
from hil.doctor.on_air import examine_tones
from hil.doctor.ports import check_array
from hil.doctor.tones import exchange
from hil.radio.power import PowerLimits
from hil.testbed.simulator import Simulation
from hil.units import dbm_to_w
from tests.support.bench import decibels

AP = "access-point"
NAMES = (AP, "a", "b")
TONE_S = 0.1116  # 0.05 s to listen and 0.03 s at each end, in whole periods
CROSSED = np.eye(4)[[1, 0, 2, 3]]


class Wired:
    """A radio behind cables, which are matrices from and to its ports, with its carriers moved."""

    def __init__(self, radio, tx=None, rx=None, tx_hz=0.0, rx_hz=0.0):
        straight = np.eye(radio.info.antennas)
        self._radio, self._tx_hz, self._rx_hz = radio, tx_hz, rx_hz
        self._tx, self._rx = (straight if cables is None else cables for cables in (tx, rx))

    def __getattr__(self, name):
        if name.startswith("post_"):
            raise AttributeError(name)
        return getattr(self._radio, name)

    def transmit(self, start, samples):
        return self._radio.transmit(start, self._through(self._tx, samples, self._tx_hz))

    def capture(self, start, length):
        capture = self._radio.capture(start, length)
        return replace(capture, samples=self._through(self._rx, capture.samples, -self._rx_hz))

    def _through(self, cables, samples, shift_hz):
        turn = np.exp(2j * np.pi * shift_hz / self.info.sample_rate_hz * np.arange(samples.shape[1]))
        return cables.astype(np.complex64) @ samples * turn.astype(np.complex64)


@pytest.fixture(autouse=True)
def _listen_briefly(monkeypatch):
    monkeypatch.setattr("hil.doctor.tones._LISTEN_S", 0.05)


def simulate_desk(overrides=(), preset="desk"):
    return Simulation(load_config(preset, {"sim.devices": 2, "sim.latency_s": 0.01} | dict(overrides)))


@pytest.fixture(scope="module")
def desk():
    with simulate_desk() as simulation:
        yield simulation


@pytest.fixture(scope="module")
def shared_antennas():
    """Behind circulators that isolate better than neighbouring antennas do."""
    with simulate_desk({"sim.separate_antennas": False, "sim.isolation_db": 50.0}) as simulation:
        yield simulation


def examined(simulation, wiring=(), downlink="auto", names=NAMES, limit_dbm=0):
    with ExitStack() as stack:
        radios = {
            name: Wired(stack.enter_context(closing(simulation.open_radio(n))), **dict(wiring).get(name, {}))
            for n, name in enumerate(names)
        }
        limits = dict.fromkeys(names, PowerLimits(dbm_to_w(limit_dbm)))
        findings = {(each.radio, each.check): each for each in examine_tones(radios, limits, downlink)}
        assert not simulation.truth.air_power_w(leakage=False).any()
    return findings


def failures(findings):
    failed = {key: finding for key, finding in findings.items() if finding.status == "failed"}
    assert all(finding.remedy for finding in failed.values())
    return {key: finding.detail for key, finding in failed.items()}


def hertz(finding):
    return float(re.search(r"[+-][\d.]+(?= Hz)", finding.detail)[0])


def cut(port):
    return np.diag(np.where(np.arange(4) == port, 0.01, 1))  # an open connector still radiates a little


def test_separate_antennas_pass_in_any_order_and_each_lo_is_measured(desk):
    wiring = {AP: {"tx": CROSSED, "tx_hz": -45.0}, "a": {"tx_hz": 1.5}, "b": {"tx_hz": 8.0, "rx_hz": 8.0}}
    findings = examined(desk, wiring)
    assert {finding.status for finding in findings.values()} == {"ok"}
    assert "not reciprocal" in findings[AP, "ports"].detail
    assert [hertz(findings[name, "lo"]) for name in NAMES] == pytest.approx([-45, 1.5, 0], abs=0.11)
    assert [hertz(findings[name, "clock"]) for name in "ab"] == pytest.approx([0, 8], abs=0.11)


def test_separate_antennas_fail_where_the_file_insists_on_reciprocity(desk):
    found = failures(examined(desk, downlink="reciprocal"))
    assert found.keys() == {(AP, "ports")}
    assert "do not share antennas" in found[AP, "ports"]


def test_report_10_crossed_ports_are_told_from_loud_neighbours(shared_antennas):
    sound = examined(shared_antennas, downlink="reciprocal")
    assert not failures(sound) and sound[AP, "ports"].detail.endswith("are reciprocal")
    found = failures(examined(shared_antennas, {AP: {"tx": CROSSED}}, "reciprocal"))
    assert found.keys() == {(AP, "ports")}
    assert found[AP, "ports"].startswith("TX 1 seems to share its antenna with RX 2")


def test_dead_ports_and_an_lo_past_correction_are_named(desk):
    wiring = {AP: {"tx": cut(0), "rx": cut(2)}, "a": {"tx_hz": 55.0}, "b": {"tx": np.zeros((1, 1))}}
    findings = examined(desk, wiring)
    found = failures(findings)
    assert found.keys() == {(AP, "ports"), ("a", "lo"), ("b", "ports")}
    assert found[AP, "ports"].startswith("TX 1 and RX 3:")
    assert hertz(findings["a", "lo"]) == 55


def own_clock(offset_hz, lo_hz=0.0):
    """Only the carriers move, and not the sample rate."""
    return {"tx_hz": offset_hz + lo_hz, "rx_hz": offset_hz}


def test_report_13_a_wrong_reference_and_a_deaf_device_are_found(desk):
    desk.scene.block(2, 200)
    try:
        findings = examined(desk, {AP: {"tx": cut(1) ** 2}, "a": own_clock(-183e3)})
    finally:
        desk.scene.block(2, 0)
    found = failures(findings)
    assert found.keys() == {("a", "clock"), ("b", "clock"), (AP, "ports")}
    assert hertz(findings["a", "clock"]) == pytest.approx(-183e3, rel=1e-3)
    assert "not heard" in found["b", "clock"]
    assert {findings[name, check].status for name in "ab" for check in ("lo", "ports")} == {"skipped"}
    assert found[AP, "ports"] == "TX 2: over 40 dB under the best port in its leak"


def test_on_their_own_oscillators_los_and_ports_are_judged_as_on_one_clock():
    """At 2.4 GHz, these oscillators lie so far apart that the grid of tones is raised."""
    world = {"sim.separate_antennas": False, "sim.isolation_db": 50.0, "link.carrier_hz": 2.4e9}
    with simulate_desk(world, "stock") as stock:
        sound = examined(stock, {"a": {"tx_hz": 1.5}}, "reciprocal")
        spoiled = examined(stock, {AP: {"tx": CROSSED}, "a": {"tx_hz": 55.0}}, "reciprocal")
    assert {finding.status for finding in sound.values()} == {"ok"}
    assert all(sound[name, "clock"].detail.endswith("the clocks are separate") for name in "ab")
    assert hertz(sound["a", "clock"]) > 70e3
    assert [hertz(sound[name, "lo"]) for name in NAMES] == pytest.approx([0, 1.5, 0], abs=0.11)
    assert sound[AP, "ports"].detail.endswith("are reciprocal")
    found = failures(spoiled)
    assert found.keys() == {(AP, "ports"), ("a", "lo")}
    assert found[AP, "ports"].startswith("TX 1 seems to share its antenna with RX 2")


def test_a_carrier_that_lies_on_a_line_hides_no_port():
    """Device a has line 0 of the grid at its DC, and so would take TX 1 for dead."""
    with simulate_desk({"link.carrier_hz": 2.4e9}) as desk:
        findings = examined(desk, {"a": own_clock(125e3, lo_hz=3.0)}, names=NAMES[:2])
    assert {finding.status for finding in findings.values()} == {"ok"}
    assert hertz(findings["a", "lo"]) == 3


@pytest.mark.parametrize(
    ("limits", "tones", "expected_dbm"),
    [
        (PowerLimits(total_w=dbm_to_w(20), antenna_w=dbm_to_w(10)), [[0]], 4),
        (PowerLimits(total_w=dbm_to_w(10)), [[0, 2], [4, 6]], 4),
        (PowerLimits(total_w=dbm_to_w(-50)), [[0]], -50),  # under what the least gain gives
    ],
)
def test_tones_keep_under_the_limits_and_leave_the_radio_muted(small_lab, limits, tones, expected_dbm):
    truth = small_lab.truth
    with closing(small_lab.open_radio(0)) as radio:
        before_j = truth.energy()[1][0]
        exchange({AP: radio}, {AP: limits}, {AP: tones})
        chain_db = decibels(np.mean(np.abs(truth.chains()[0].tx[: len(tones)]) ** 2))
        radiated_dbm = decibels((truth.energy()[1][0] - before_j) / TONE_S) + 30
        assert radiated_dbm - chain_db == pytest.approx(expected_dbm, abs=0.3)
        radio.transmit(radio.now() + 100_000, np.full((2, 8), 0.5))
        assert truth.air_power_w()[0] == 0


@pytest.mark.parametrize(
    ("turn_rad", "doubt", "detail"),
    [
        (0.04, 0.0, "are reciprocal"),  # crossed, but by less than sound wiring misfits
        (0.2, 0.0, "TX 1 seems to share its antenna with RX 2"),
        (0.05, 0.3, "are reciprocal"),  # the other order fits better, but not clearly
    ],
)
def test_a_crossing_that_costs_little_is_named_only_if_it_is_clear(turn_rad, doubt, detail):
    uplinks = [np.array([1, np.exp(1j * angle)]) for angle in (turn_rad, -turn_rad)]
    downlinks = [uplinks[0][::-1] * [1, np.exp(-1j * doubt)], uplinks[1][::-1]]
    assert detail in run_check("ports", AP, check_array, uplinks, downlinks, None, "reciprocal").detail


def test_a_slip_costs_a_try_and_a_clipped_receiver_backs_off(desk):
    with closing(desk.open_radio(0)) as radio:
        desk.scene.slip(0, "underflow")
        loud = Wired(radio, tx=2 * np.eye(4))
        gains_db, set_rx_gain = [], radio.set_rx_gain
        loud.set_rx_gain = lambda gain_db: gains_db.append(gain_db) or set_rx_gain(gain_db)
        exchange({AP: loud}, {AP: PowerLimits()}, {AP: [[0]] * 4})
    assert gains_db == [10, 10, 0]

"""The front ends, the ZMQ radio and its link, at their limits."""

import os
import signal
from contextlib import closing

import numpy as np
import pytest

from hil.errors import InputError, RadioError
from hil.radio import simulated
from hil.radio.frontend import RxFrontEnd, TxFrontEnd
from hil.radio.power import PowerLimits
from hil.radio.simulator_link import SimulatorLink, loopback_endpoint
from tests.support.small_lab import small_simulator


@pytest.fixture
def radio(small_lab):
    with closing(small_lab.open_radio(1)) as opened:
        yield opened


def test_a_wanted_gain_stays_in_the_radios_range(radio):
    tx, rx = TxFrontEnd(radio, PowerLimits()), RxFrontEnd(radio, None, removes_dc=False)
    assert (tx.gain_for(1e-30), tx.gain_for(1e9)) == radio.info.tx_gain_range_db
    assert (rx.gain_for(1e9), rx.gain_for(1e-30)) == radio.info.rx_gain_range_db


def test_a_fixed_receive_gain_never_moves(radio):
    rx = RxFrontEnd(radio, 33.0, removes_dc=False)
    assert (rx.set_gain(10), rx.gain_db, rx.gain_for(1.0)) == (False, 33, 33)


def test_a_burst_without_an_antenna_axis_is_told_its_shape(radio):
    with pytest.raises(InputError, match=r"shaped \(antennas, samples\)"):
        radio.transmit(radio.now(), np.zeros(8))


def test_a_slip_after_a_capture_is_found_by_the_next_request(radio, small_lab):
    radio.capture(radio.now(), 1)
    small_lab.scene.slip(1, "underflow")
    radio.now()
    assert radio.take_slips() == {"underflow"}


def test_captures_that_one_request_cannot_hold_take_one_each(radio, monkeypatch):
    first = radio.now()
    assert len(radio.post_captures([(first + n, 1) for n in range(65)])()) == 65
    monkeypatch.setattr(simulated, "MAX_SAMPLE_BYTES", 8 * 150)
    monkeypatch.setattr(radio, "_post", lambda *_, **__: pytest.fail("both were asked for at once"))
    assert len(radio.post_captures([(first, 100)] * 2)()) == 2


@pytest.mark.parametrize("port", [0, 65536])
def test_a_port_out_of_range_is_refused(port):
    with pytest.raises(InputError, match=r"sim\.address"):
        loopback_endpoint(f"127.0.0.1:{port}")


def test_a_simulator_that_has_ended_is_not_waited_for_but_one_that_may_be_starting_is():
    with small_simulator() as simulation, closing(SimulatorLink(simulation.address, timeout_s=30)) as link:
        link.request("describe")
        os.kill(simulation.pid, signal.SIGKILL)
        with pytest.raises(RadioError, match="no longer listens"):
            link.request("describe")
        with (
            closing(SimulatorLink(simulation.address, timeout_s=0.3)) as new,
            pytest.raises(RadioError, match=r"within 0\.3 s"),
        ):
            new.request("describe")


def test_a_reply_that_comes_after_its_timeout_is_never_taken(small_lab):
    with closing(SimulatorLink(small_lab.address, timeout_s=0.05)) as link:
        os.kill(small_lab.pid, signal.SIGSTOP)
        try:
            os.waitid(os.P_PID, small_lab.pid, os.WSTOPPED)
            reply = link.post("describe")
            with pytest.raises(RadioError, match="did not answer"):
                reply()
        finally:
            os.kill(small_lab.pid, signal.SIGCONT)
        with pytest.raises(RadioError, match="closed before describe"):
            reply()

"""What the pyadi-iio radio promises beyond the contract."""

import socket
import subprocess
import sys

import numpy as np
import pytest

from hil.config import load_config
from hil.config.schema import RadioEntry
from hil.errors import BenchError, InputError, RadioError
from hil.radio.iio import open_radio
from hil.radio.iio.connection import check_uri
from hil.radio.iio.libraries import load
from hil.radio.power import PowerLimits
from hil.units import dbm_to_w
from tests.support.virtual_radios import BURST, is_aligned, on_antenna, require_libiio, set_power, soon


@pytest.mark.parametrize("uri", [None, "", "ip:", "usb:", "ip: ", "ip::30431", "127.0.0.1", "ip:é", "ip:\0"])
def test_a_uri_that_names_no_radio_is_refused(uri):
    with pytest.raises(InputError, match="never scans"):
        check_uri(uri)


def test_no_radio_opens_without_a_power_limit(bench, tap):
    with pytest.raises(InputError, match="max_power_dbm"), bench.open(1, uri=tap.uri, max_power_dbm=None):
        pass
    assert tap.commands == []


def test_an_address_where_nothing_listens_is_named():
    require_libiio()
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        uri = f"ip:127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(RadioError, match=f"no radio answers at {uri}"):
            open_radio(RadioEntry(uri=uri, max_power_dbm=0.0), load_config())


@pytest.mark.slow
def test_without_libiio_the_error_says_what_to_install():
    script = """
import ctypes.util
ctypes.util.find_library = lambda name: None
from hil.radio.iio import libraries
libraries._LIBIIO_0 = "libiio.so.absent"
from hil.cli.main import main
main()
"""
    result = subprocess.run(
        [sys.executable, "-c", script, "doctor"], capture_output=True, text=True, timeout=60
    )
    assert (result.returncode, result.stderr) == (1, "")
    assert "apt install libiio0" in result.stdout


def test_the_power_limit_holds_for_bursts_their_sums_and_later_gains(bench):
    with bench.open(0, max_power_dbm=20.0) as radio:
        gain_db = set_power(radio, 22)
        start, burst = soon(radio) + 5_000_000, on_antenna(radio, BURST)
        assert radio.transmit(start, burst) == set()
        for too_much in (
            lambda: radio.transmit(start + 10_000, np.tile(BURST, (4, 1))),
            lambda: radio.transmit(start, burst),
            lambda: radio.set_tx_gain(gain_db + 2),
        ):
            with pytest.raises(BenchError, match="max_power_dbm = 20"):
                too_much()
        assert radio.set_tx_gain(gain_db) == gain_db


@pytest.mark.slow
def test_the_marker_keeps_under_a_low_limit_and_is_still_heard(bench, tap):
    with bench.open(1, uri=tap.uri, max_power_dbm=-55.0):
        tx_gains_db = [
            float(c.split()[-1])
            for c in tap.commands
            if c.startswith("WRITE ") and "OUTPUT voltage0 hardwaregain" in c
        ]
    assert -89.75 < max(tx_gains_db) <= -55 - 7 + 6  # 7 dBm at full scale, and the marker at half of it


@pytest.mark.slow
def test_the_marker_is_heard_under_a_stronger_signal(bench):
    with bench.open(0) as access_point:
        set_power(access_point, 30)
        tone = 0.25 * np.exp(0.3j * np.arange(1_500_000))
        access_point.transmit(soon(access_point) + 200_000, on_antenna(access_point, tone))
        access_point.capture(soon(access_point), 1)
        with bench.open(1) as device:
            access_point.mute()
            set_power(device, -10)
            assert is_aligned(device)


def test_a_radio_that_cannot_hear_itself_says_so_and_is_left_silent(bench):
    with (
        pytest.raises(RadioError, match="does not hear its own"),
        bench.open(1, max_power_dbm=-100.0, amplifier_gain_db=80.0),
    ):
        pass
    assert bench.sim.truth.air_power_w()[1] < 1e-12


def test_a_dropped_link_raises_and_close_mutes_through_a_new_one(bench):
    with bench.open(1) as radio:
        set_power(radio, -10)
        bench.sim.scene.drop(1)
        with pytest.raises(RadioError):
            radio.capture(radio.now() + 5_000_000, 1)
    assert load("adi").Pluto(bench.sim.uris[1]).tx_hardwaregain_chan0 == -89.75
    with bench.open(1) as radio:
        set_power(radio, -10)
        assert is_aligned(radio)


@pytest.mark.slow
def test_the_marker_keeps_to_a_limit_below_the_radios_own(bench):
    radiated_j = []
    for limits in (None, PowerLimits(antenna_w=dbm_to_w(-20))):
        before_j = bench.sim.truth.energy()[1][1]
        open_radio(bench.entry(1), bench.config, limits).close()
        radiated_j.append(bench.sim.truth.energy()[1][1] - before_j)
    marker_j = dbm_to_w(-20 - 15) * 8192e-6  # a slip on a busy machine has it sent again
    assert radiated_j[0] > 50 * marker_j
    assert 0.5 * marker_j < radiated_j[1] < 20 * marker_j

"""A chip that calibrates as slowly as its sources allow, and holds every client's requests meanwhile."""

import pytest

from firmware_cfg import board_profiles
from hil.errors import RadioError
from hil.radio.iio.board import Board
from hil.radio.iio.connection import Connection
from hil.radio.iio.libraries import load
from hil.radio.iio.silence import silence_afresh
from hil.units import dbm_to_w
from tests.support.iiod_tap import IiodTap
from tests.support.virtual_radios import virtual_bench

pytestmark = pytest.mark.slow

PASS_J = 0.005 * dbm_to_w(7 - 6)
CALIBRATING = {"calib_mode", "sampling_frequency", "voltage_filter_fir_en", "rf_bandwidth", "frequency"}
LONGEST_MS = 5.5e6 / 521e3 * 1e3  # a DC calibration at the lowest sample rate


@pytest.fixture(scope="module")
def bench():
    exact = {"sim.tx_leakage_dbc": "none", "sim.chain_gain_db": 0.0}
    with virtual_bench(antennas=4, overrides=exact) as running:
        running.inject("slow_calibration", 1, state="on")
        yield running


def test_a_radio_opens_though_its_calibrations_outlast_the_timeout_and_radiate_35_passes(bench):
    before_j = bench.sim.truth.energy()[1][1]
    with bench.open(1, max_power_dbm=-20.0):  # the DC calibration takes 5.5 s, and the timeout is 3 s
        assert (bench.sim.truth.energy()[1][1] - before_j) / PASS_J == pytest.approx(35, abs=0.5)


def test_only_tuning_waits_long_and_it_does_for_every_write_that_may_calibrate(bench):
    with IiodTap(bench.sim.uris[0]) as tap:
        with Connection(tap.uri, 3) as connection:  # as the doctor does
            Board(connection, board_profiles()["fmcomms5"]).set_rate_quietly(2e6)
        with bench.open(0, uri=tap.uri):
            commands = [command.split() for command in tap.commands if command]
    timeouts_ms = {}
    for words in commands:
        if words[0] == "TIMEOUT":
            timeout_ms = 2 * int(words[1])  # libiio tells the radio half of its own
        elif words[0] in ("WRITE", "OPEN"):
            timeouts_ms.setdefault(words[-2] if words[0] == "WRITE" else "OPEN", set()).add(timeout_ms)
    assert min(min(timeouts_ms[name]) for name in (*CALIBRATING, "multichip_sync")) > LONGEST_MS
    assert timeouts_ms["OPEN"] == timeouts_ms["hardwaregain"] == {3000}


def test_a_radio_that_was_abandoned_while_it_calibrates_is_waited_for_and_muted(bench):
    uri = bench.sim.uris[1]
    other = load("adi").Pluto(uri)
    other._ctrl.attrs["calib_mode"].value = "manual_tx_quad"
    other.sample_rate, other.tx_hardwaregain_chan0 = 3_000_000, -20  # the calibration then takes 1.8 s
    with Connection(uri, 0.3) as connection, pytest.raises(RadioError), connection.control("") as context:
        context.find_device("ad9361-phy").attrs["calib_mode"].value = "rf_dc_offs"
    with Connection(uri, 0.3) as connection, pytest.raises(RadioError), connection.control("") as context:
        _ = context.find_device("ad9361-phy").attrs["calib_mode"].value
    silence_afresh(uri, 0.5)
    assert (other.tx_hardwaregain_chan0, other._ctrl.attrs["calib_mode"].value) == (-89.75, "auto")

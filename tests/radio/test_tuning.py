"""What the driver writes to a chip when it opens it, and what that radiates and disturbs."""

from contextlib import contextmanager

import numpy as np
import pytest
from scipy import signal

from firmware_cfg import board_profiles
from hil.errors import RadioError
from hil.radio.iio.board import Board
from hil.radio.iio.connection import Connection
from hil.radio.iio.fir import unit_gain_fir
from hil.radio.iio.identity import identify
from hil.radio.iio.libraries import load
from hil.radio.iio.silence import silence, silence_afresh
from hil.units import dbm_to_w
from tests.support.iiod_tap import IiodTap
from tests.support.virtual_radios import BURST, echo, set_power, virtual_bench

BURST_J = 0.005 * dbm_to_w(7 - 6)
TUNING = {"carrier_hz": 915e6, "sample_rate_hz": 1e6, "bandwidth_hz": 3e6}


@pytest.fixture(scope="module")
def bench():
    exact = {"sim.tx_leakage_dbc": "none", "sim.chain_gain_db": 0.0, "sim.amplifier_gain_db": 0.0}
    with virtual_bench(antennas=4, overrides=exact | {"sim.counter_offsets": False}) as running:
        yield running


@pytest.fixture
def pluto(bench):
    """Another program's handle on the Pluto, which is as it powers on."""
    sdr = load("adi").Pluto(bench.sim.uris[1])
    sdr._ctrl.debug_attrs["initialize"].value = "1"
    return sdr


@contextmanager
def board_of(bench, index, uri=None):
    with Connection(uri or bench.sim.uris[index], 3) as connection:
        silence(connection)
        yield Board(connection, board_profiles()[bench.entry(index).board])


def configure(bench, index, uri=None, **changes):
    """Returns how many calibration bursts each antenna radiated."""
    with board_of(bench, index, uri) as board:
        before_j = bench.sim.truth.energy()[1][index]
        board.configure(**TUNING | changes)
        return round((bench.sim.truth.energy()[1][index] - before_j) / BURST_J / (1 if index else 4), 2)


def chains(bench, index):
    found = bench.sim.truth.chains()[index]
    return np.concatenate([found.tx, found.rx])


@pytest.mark.parametrize(("rate_hz", "factor"), [(521e3, 4), (20e6, 4), (20.1e6, 2), (61.44e6, 2)])
def test_the_taps_are_flat_over_the_signal_and_fold_nothing_into_it(rate_hz, factor):
    taps = np.array([int(line.split(",")[0]) for line in unit_gain_fir(rate_hz).text.split("\n")[2:-2]])
    assert len(taps) == 32 * factor and np.abs(taps).max() < 32768
    cycles = np.linspace(0, factor / 2, 4000)
    gains = np.abs(signal.freqz(taps / 32768 / factor, worN=cycles, fs=factor)[1])
    assert np.abs(gains[cycles <= 0.39] - 1).max() < 1e-4
    assert gains[cycles >= 0.61].max() < 10 ** (-79 / 20)


@pytest.mark.slow
def test_the_levels_are_nominal_even_over_another_programs_taps_and_the_phases_stay(bench, pluto):
    configure(bench, 1)
    before = chains(bench, 1)
    pluto._ctrl.attrs["filter_fir_config"].value = "TX 3 GAIN 0 INT 4\nRX 3 GAIN -12 DEC 4\n" + "512\n" * 128
    assert configure(bench, 1) == 0
    assert np.array_equal(chains(bench, 1), before)
    with bench.open(1, {"driver.rf_bandwidth_ratio": 2.5}) as radio:
        gain_db, _ = set_power(radio, -10), radio.set_rx_gain(40)
        heard = echo(radio)
    assert pluto.rx_rf_bandwidth == 2_500_000
    assert 20 * np.log10(abs(np.vdot(BURST, heard) / np.vdot(BURST, BURST))) == pytest.approx(
        7 + gain_db - 50 + 40, abs=0.05
    )


@pytest.mark.parametrize(("rate_hz", "other_rate_hz"), [(3e6, 3e6), (30e6, 30e6), (3e6, 30e6)])
def test_full_scale_radiates_7_dbm_whichever_fir_pyadi_iio_has_left(bench, pluto, rate_hz, other_rate_hz):
    pluto.sample_rate = int(other_rate_hz)
    pluto._ctrl.find_channel("voltage0").attrs["sampling_frequency"].value = str(int(rate_hz))
    configure(bench, 1, sample_rate_hz=rate_hz)
    pluto.dds_single_tone(50_000, 0.5)
    pluto.tx_hardwaregain_chan0 = 0
    assert bench.sim.truth.air_power_w()[1] == pytest.approx(dbm_to_w(7) / 4, rel=1e-3)
    assert pluto.filter == 2 * ([128, 4] if rate_hz == 3e6 else [64, 2])


def test_tuning_radiates_once_at_the_carrier_and_never_again(bench, pluto, tap):
    assert configure(bench, 1, tap.uri) == 1
    writes = [command.split()[-2:] for command in tap.commands if command.startswith("WRITE ")]
    tuning = [i for i, (name, _) in enumerate(writes) if name in ("frequency", "rf_bandwidth")]
    assert max(tuning) < writes.index(["calib_mode", "tx_quad"])
    assert pluto._ctrl.attrs["calib_mode"].value == "auto"
    assert configure(bench, 1) == 0


def test_two_chips_are_synchronised_after_a_retune_only(bench):
    def retune(**changes):
        before = chains(bench, 0)
        with IiodTap(bench.sim.uris[0]) as tap:
            bursts = configure(bench, 0, tap.uri, **changes)
        return bursts, bool(tap.written("multichip_sync")), np.array_equal(chains(bench, 0), before)

    assert retune(carrier_hz=2.4e9) == retune() == (1, True, False)
    assert retune() == (0, False, True)
    assert retune(bandwidth_hz=2e6) == (1, False, True)
    with board_of(bench, 0) as board:
        board.set_rate_quietly(2e6)
    assert retune(bandwidth_hz=2e6, sample_rate_hz=2e6) == (1, True, False)


def test_interrupted_tuning_restores_the_calibration_mode_and_is_done_anew(bench, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    configure(bench, 0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(load("ad9361"), "fmcomms5_multichip_sync", interrupt)
        configure(bench, 0, carrier_hz=868e6)
    context = load("iio").Context(bench.sim.uris[0])
    assert [d.attrs["calib_mode"].value for d in context.devices if "calib_mode" in d.attrs] == ["auto"] * 2
    with IiodTap(bench.sim.uris[0]) as tap:
        configure(bench, 0, tap.uri, carrier_hz=868e6)
    assert tap.written("multichip_sync")


def test_the_calibration_mode_is_restored_after_a_lost_link_too(bench, pluto, tap):
    tap.before_command = lambda command: "filter_fir_config TX" in command and bench.sim.scene.drop(1)
    with pytest.raises(RadioError, match="timed out or broke"):
        configure(bench, 1, tap.uri)
    context = load("iio").Context(bench.sim.uris[1])
    mode = context.find_device("ad9361-phy").attrs["calib_mode"]
    assert mode.value.startswith("manual_tx_quad")
    silence_afresh(bench.sim.uris[1], 3)
    assert mode.value == "auto"


def test_the_frozen_dc_correction_is_made_at_the_carrier(bench, pluto):
    configure(bench, 1)
    pluto.rx_hardwaregain_chan0 = 0
    offset = pluto.rx().mean() / 2048
    pluto.rx_destroy_buffer()
    assert 20 * np.log10(abs(offset)) == pytest.approx(-40, abs=0.1)


@pytest.mark.parametrize(("wanted_hz", "set_hz"), [(1e5, 200e3), (2.5e6, 2.5e6), (90e6, 20e6)])
def test_the_bandwidth_is_clamped_to_the_boards_range(bench, pluto, wanted_hz, set_hz):
    configure(bench, 1, bandwidth_hz=wanted_hz)
    assert pluto.rx_rf_bandwidth == pluto.tx_rf_bandwidth == set_hz


def test_los_that_were_left_2_hz_apart_are_made_alike_or_refused(bench, pluto, tap):
    configure(bench, 1)
    pluto.tx_lo = 915_000_002
    tap.rewrite_value = lambda command, value: "915000002" if "altvoltage1 frequency" in command else value
    with pytest.raises(RadioError, match="tx_lo = 915000000 but reads back 915000002"):
        configure(bench, 1, tap.uri)
    configure(bench, 1)
    pluto.tx_lo = 915_000_002
    configure(bench, 1)
    assert pluto.tx_lo == pluto.rx_lo == 915_000_000


def test_what_other_programs_leave_switched_on_is_undone(bench, pluto):
    configure(bench, 1)
    pluto.rx_dec8_filter_en = pluto.tx_int8_filter_en = True
    pluto.loopback = 2
    assert configure(bench, 1) == 0
    assert (pluto.rx_dec8_filter_en, pluto.tx_int8_filter_en, pluto.loopback) == (False, False, 0)
    pluto._ctrl.attrs["ensm_mode"].value = "sleep"
    assert configure(bench, 1) == 1


def test_a_stored_xo_correction_is_reported(bench):
    for reference_hz in (40_000_123, 40_000_000):
        bench.store_xo_correction(1, reference_hz)
        with Connection(bench.sim.uris[1], 3) as connection:
            assert identify(connection).xo_correction_hz == reference_hz

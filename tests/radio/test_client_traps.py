"""The twelve ways in which pyadi-iio and libiio mislead a client, numbered as in docs/driver.md."""

import subprocess
import sys
import time

import numpy as np
import pytest

from firmware_cfg import board_profiles
from hil.errors import InputError, RadioError
from hil.radio.iio.board import Board
from hil.radio.iio.buffer import BlockBuffer
from hil.radio.iio.connection import Connection
from hil.radio.iio.libraries import load
from hil.radio.protocol import RadioFlag
from tests.support.iiod_tap import IiodTap
from tests.support.virtual_radios import echo, is_aligned, set_power, undisturbed


@pytest.mark.slow
def test_trap_1_a_late_reply_is_never_taken_for_another(bench, tap):
    with bench.open(1, {"driver.timeout_s": 1.0}, uri=tap.uri) as radio:
        set_power(radio, -10)
        delays_s = [1.3]
        tap.before_command = lambda command: (
            command.startswith("READ ") and delays_s and time.sleep(delays_s.pop())
        )
        with pytest.raises(RadioError, match="timed out"):
            radio.set_rx_gain(31)
        sent = len(tap.commands)
        for call in (radio.now, radio.take_slips, radio.mute, lambda: radio.set_rx_gain(32)):
            with pytest.raises(RadioError):
                call()
        assert not [command for command in tap.commands[sent:] if command.startswith(("READ ", "WRITE "))]
    assert tap.commands.count("PRINT") == 2  # the second context is the one that muted it
    assert tap.written("hardwaregain")[-1] == "-89.75"


@pytest.mark.slow
def test_trap_2_radios_in_reference_cycles_are_collected_without_a_crash(bench):
    script = f"""
import gc
from hil.config import load_config
from hil.config.schema import RadioEntry
from hil.radio.iio import open_radio
for closed in (True, False):
    radio = open_radio(RadioEntry(**{bench.entry(1).model_dump()}), load_config())
    radio.cycle = radio
    if closed:
        radio.close()
    del radio
    gc.collect()
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert (result.returncode, result.stderr) == (0, "")


def test_trap_3_close_mutes_and_then_releases_both_buffers(bench, tap):
    with bench.open(1, uri=tap.uri) as radio:
        set_power(radio, -10)
        tap.commands.clear()
    steps = [
        "mute" if command.endswith("hardwaregain -89.75") else "close"
        for command in tap.commands
        if command.endswith("hardwaregain -89.75") or command.startswith("CLOSE")
    ]
    assert steps == ["mute", "close", "close"]


def test_trap_4_channels_left_enabled_do_not_reach_the_stream(bench):
    with IiodTap(bench.sim.uris[0]) as tap, Connection(tap.uri, 3) as connection:
        for antennas in (4, 1):
            BlockBuffer(connection, "cf-ad9361-dds-core-lpc", antennas, 1024, 4).destroy()
    assert [c.split()[-1] for c in tap.commands if c.startswith("OPEN")] == ["000000ff", "00000003"]


def test_trap_5_full_scale_is_rounded_and_clipped_not_wrapped(bench):
    levels = np.array([0, 0.5, 1.0, 3.0, -3.0, 0.7 / 2048])
    with bench.open(1) as radio:
        radio.set_tx_gain(-5)
        radio.set_rx_gain(40)
        heard = echo(radio, np.repeat(levels, 4000)).reshape(len(levels), -1)[:, 50:-50].mean(axis=1)
    found = ((heard - heard[0]) / (heard[1] - heard[0])).real / 2
    assert found[:-1] == pytest.approx([0, 0.5, 1, 1, -1], abs=0.01)
    assert found[-1] == pytest.approx(1 / 2048, rel=0.3)


def test_traps_6_and_8_gains_of_any_number_type_arrive_though_agc_was_on(bench):
    other = load("adi").Pluto(bench.sim.uris[1])
    other.gain_control_mode_chan0 = "slow_attack"
    with bench.open(1, {"link.carrier_hz": 915e6}) as radio:
        radio.set_rx_gain(np.int64(33))
        radio.set_tx_gain(np.float32(-40.5))
        assert (other.gain_control_mode_chan0, other.rx_hardwaregain_chan0) == ("manual", 33)
        assert other.tx_hardwaregain_chan0 == -40.5
        assert other.tx_lo == pytest.approx(915e6, abs=5)


def test_trap_7_a_setting_that_goes_nowhere_is_an_error(bench, tap):
    with Connection(tap.uri, 3) as connection:
        board = Board(connection, board_profiles()["pluto"])
        with pytest.raises(AttributeError):
            board.set_gain("transmit", -50)
        tap.rewrite_value = lambda command, value: "-60"
        with pytest.raises(RadioError, match="reads back -60"):
            board.set_gain("tx", -50)


@pytest.mark.slow
def test_traps_9_and_12_both_chips_are_set_and_synchronised_and_give_one_array(bench):
    other = load("adi").FMComms5(bench.sim.uris[0])
    other.rx_lo_chip_b = other.tx_lo_chip_b = 2_000_000_000
    with IiodTap(bench.sim.uris[0]) as tap, bench.open(0, uri=tap.uri) as radio:
        radio.set_rx_gain(45)
        gain_db = set_power(radio, 25)
        assert [other.rx_lo_chip_b, other.tx_lo_chip_b] == pytest.approx([915e6] * 2, abs=5)
        assert other.rx_rf_bandwidth_chip_b == other.tx_rf_bandwidth_chip_b == 3e6
        assert (other.rx_hardwaregain_chip_b_chan1, other.tx_hardwaregain_chip_b_chan1) == (45, gain_db)
        tuning = [
            c.split()[-2]
            for c in tap.commands
            if c.split()[-2:-1] in (["frequency"], ["multichip_sync"]) and c.startswith("WRITE ")
        ]
        assert tuning[-1] == "multichip_sync" and "frequency" in tuning
        assert is_aligned(radio, antenna=3)
        assert radio.capture(radio.now(), 10).samples.shape == (4, 10)


@pytest.mark.parametrize(
    ("board", "message"), [("ad9361", "1 of the 2 channels"), ("fmcomms5", "board to pluto")]
)
def test_trap_10_the_wrong_board_is_refused_untouched(bench, tap, board, message):
    with pytest.raises(InputError, match=message), bench.open(1, uri=tap.uri, board=board):
        pass
    assert not [command for command in tap.commands if command.startswith("WRITE")]


@pytest.mark.slow
def test_trap_11_a_short_block_is_a_slip_and_the_capture_keeps_its_length(bench):
    with bench.open(1) as radio:
        set_power(radio, -10)
        start = undisturbed(radio.now, radio)
        bench.sim.scene.short_read(1)
        length = radio.now() - start + 200_000
        capture = radio.capture(start, length)
        assert capture.samples.shape == (1, length)
        assert RadioFlag.OVERFLOW in capture.flags & radio.take_slips()
        assert is_aligned(radio)

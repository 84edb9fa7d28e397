"""The emulated boards, through unmodified pyadi-iio."""

import errno
import os
import signal
import subprocess
import time
from contextlib import ExitStack

import ad9361
import adi
import numpy as np
import pytest

from hil.errors import InputError
from tests.support.virtual_boards import (
    LO_HZ,
    OVERFLOW,
    PYADI_FIR,
    PYADI_FIR_DB,
    RATE_HZ,
    STATUS,
    UNDERFLOW,
    fresh,
    peak_hz,
    phy,
    repeat,
    virtual_boards,
)
from tests.support.virtual_radios import until


@pytest.fixture
def start():
    with ExitStack() as stack:
        yield lambda *preset, **sim: stack.enter_context(virtual_boards(*preset, **sim))


def test_iio_info_reads_every_board(start):
    simulation = start(antennas=4).simulation
    for uri, words in zip(simulation.uris, ("FMCOMMS5", "PlutoSDR"), strict=True):
        info = subprocess.run(["iio_info", "-u", uri], capture_output=True, text=True, timeout=60)
        assert (info.returncode, info.stderr) == (0, "")
        assert words in info.stdout and "hw_serial: sim-" in info.stdout
        assert all("multichip_sync" in line for line in info.stdout.splitlines() if "ERROR" in line)


def test_settings_start_clamp_and_refuse_as_on_a_pluto(start):
    sdr = start().open(1, tuned=False)
    assert (sdr.sample_rate, sdr.gain_control_mode_chan0, sdr.tx_hardwaregain_chan0) == (
        30_720_000,
        "slow_attack",
        -10,
    )
    sdr.rx_rf_bandwidth = 50_000_000
    assert sdr.rx_rf_bandwidth == 20_000_000
    assert phy(sdr, "voltage0", "hardwaregain_available").value == "[-3 1 71]"
    for attribute, value in [
        (phy(sdr, "altvoltage0", "frequency", True), "5000000000"),
        (phy(sdr, "voltage0", "hardwaregain", True), "1"),
        (phy(sdr, "voltage0", "sampling_frequency"), "1000000"),  # needs the FIR
        (phy(sdr, "voltage0", "gain_control_mode"), "auto"),
    ]:
        with pytest.raises(OSError) as refusal:
            attribute.value = value
        assert refusal.value.errno == errno.EINVAL
    sdr.sample_rate, sdr.rx_lo = 521_000, LO_HZ
    assert (sdr.sample_rate, phy(sdr, "voltage0", "hardwaregain_available").value) == (521_000, "[-1 1 73]")


def test_levels_scale_through_twelve_bits_the_air_and_the_isolation(start, tone):
    boards = start(meter_error_db=0.0)
    access_point, device = boards.open(0), boards.open(1)
    access_point.tx_hardwaregain_chan0 = -30
    repeat(access_point, tone(0.125, 800, 2**14))
    radiated_dbm = 7 - 6.02 - 30 + 50 + PYADI_FIR_DB
    gain_db = 20 * np.log10(abs(boards.truth.channels()[0, 0]))
    for sdr, incident_dbm in ((device, radiated_dbm + gain_db), (access_point, radiated_dbm - 50 - 50)):
        heard = fresh(sdr)
        assert peak_hz(heard) == 125_000
        level = abs(np.mean(heard * tone(-0.125, 4000, 1))) / 2048
        assert 20 * np.log10(level) == pytest.approx(incident_dbm + 30, abs=0.3)
    assert boards.simulation.meter.radiated_dbm(0, 0) == pytest.approx(radiated_dbm, abs=0.01)
    assert boards.simulation.meter.incident_dbm(1, 0) == pytest.approx(radiated_dbm + gain_db, abs=0.01)
    device.rx_hardwaregain_chan0 = 73
    heard = fresh(device).real
    assert (heard.min(), heard.max()) == (-2048, 2047)
    device.gain_control_mode_chan0 = "slow_attack"
    assert 20 * np.log10(np.abs(fresh(device)).mean() / 2048) == pytest.approx(-12.5, abs=0.6)


def test_the_meter_finds_a_burst_among_streamed_zeros(start, tone):
    boards = start(meter_error_db=0.0, tx_leakage_dbc=-40.0)
    device = boards.open(1)
    device.tx(np.pad(tone(0.2, 20_000, 2**14), 3000))
    for _ in range(6):
        device.tx(np.zeros(26_000))
    assert boards.simulation.meter.radiated_dbm(1, 0) == pytest.approx(7 - 6.02 - 10 + PYADI_FIR_DB, abs=0.01)


def test_spans_of_the_truth_are_counted_from_the_start_of_the_stream(start, tone):
    boards = start()
    access_point = boards.open(0)
    fresh(access_point)  # time passes in silence
    access_point.tx_hardwaregain_chan0 = -30
    repeat(access_point, tone(0.125, 800, 2**14))
    fresh(access_point)
    *_, (_, radiated_j) = boards.truth.post_channels_and_energy(0.0, [(0, 4000)])()
    assert radiated_j[0] == pytest.approx(
        0.004 * 1e-3 * PYADI_FIR * 10 ** ((7 - 6.02 - 30 + 50) / 10), rel=0.01
    )


def test_other_los_rates_and_references_shift_or_lose_the_signal(start, tone):
    boards = start()
    access_point, device = boards.open(0), boards.open(1)
    access_point.tx_hardwaregain_chan0 = -30
    repeat(access_point, tone(0.125, 800, 2**14))
    device.rx_lo = LO_HZ + 25_000
    assert peak_hz(fresh(device)) == 100_000
    device._ctrl.attrs["xo_correction"].value = "40001000"
    assert peak_hz(fresh(device)) == pytest.approx(100_000 + 25e-6 * LO_HZ, abs=250)
    device._ctrl.attrs["xo_correction"].value = "40000000"
    device.sample_rate = 2 * RATE_HZ
    assert 2 * peak_hz(fresh(device)) == 100_000
    device.rx_lo = LO_HZ + 5_000_000
    assert np.abs(fresh(device)).max() < 10


def test_an_idle_reader_gets_stale_blocks_then_a_gap(start):
    sdr = start().open(1)
    sdr.loopback = 1
    ramp = np.arange(2000 * 500)
    repeat(sdr, 16 * (ramp % 2000 + 1j * (ramp // 2000)))
    fresh(sdr)
    sdr.rx_destroy_buffer()
    sdr._rxadc.reg_write(STATUS, OVERFLOW)
    sdr._rx_init_channels()
    until(lambda: sdr._rxadc.reg_read(STATUS) & OVERFLOW)
    time.sleep(0.02)
    heard = np.concatenate([sdr.rx() for _ in range(5)])
    assert np.flatnonzero(np.diff(heard.real + 2000 * heard.imag) % len(ramp) != 1).tolist() == [4 * 4000 - 1]


def test_a_writer_is_held_back_and_a_dry_queue_underflows(start):
    boards = start(speed=0.5)
    sdr = boards.open(1)
    began = time.monotonic()
    for _ in range(8):
        sdr.tx(np.full(20_000, 2.0**14))
    assert time.monotonic() - began > (8 - 4) * 0.02 / 0.5
    until(lambda: boards.truth.air_power_w()[1] == 0)
    sdr._txdac.reg_write(STATUS, UNDERFLOW)
    until(lambda: sdr._txdac.reg_read(STATUS) & UNDERFLOW)
    assert boards.truth.energy()[1][1] == pytest.approx(8 * 0.02 * 0.25 * PYADI_FIR * 10 ** (-3.3), rel=1e-4)


@pytest.mark.parametrize(("kind", "device", "bit"), [("overflow", "_rxadc", 4), ("underflow", "_txdac", 1)])
def test_a_slip_moves_one_stream_but_a_stalled_server_does_not(start, kind, device, bit):
    boards = start()
    sdr = boards.open(1)
    sdr.loopback, sdr.rx_buffer_size = 1, 20_000
    sdr._rxadc.set_kernel_buffers_count(20)
    ramp = np.arange(20_000)
    repeat(sdr, 16 * (ramp % 2000 + 1j * (ramp // 2000)))
    before = fresh(sdr)
    getattr(sdr, device).reg_write(STATUS, bit)
    os.kill(boards.simulation.pid, signal.SIGSTOP)
    time.sleep(0.5)  # longer than the queue
    os.kill(boards.simulation.pid, signal.SIGCONT)
    assert all(np.array_equal(sdr.rx(), before) for _ in range(3))
    assert not getattr(sdr, device).reg_read(STATUS)
    boards.scene.slip(1, kind)
    until(lambda: not np.array_equal(sdr.rx(), before))
    assert getattr(sdr, device).reg_read(STATUS) == bit


@pytest.mark.parametrize("ending", ["close", "drop"])
def test_the_dds_takes_over_from_a_buffer(start, ending):
    boards = start()
    access_point, device = boards.open(0), boards.open(1)
    device.dds_single_tone(-50_000, 0.5)
    device.tx(np.zeros(1000))
    assert boards.truth.air_power_w()[1] == 0
    device.tx_destroy_buffer() if ending == "close" else boards.scene.drop(1)
    until(lambda: boards.truth.air_power_w()[1] == pytest.approx(0.25 * PYADI_FIR * 10**-3.3, rel=1e-3))
    access_point.rx_hardwaregain_chan0 = 60
    assert peak_hz(fresh(access_point)) == -50_000


def test_zeros_leak_the_carrier_until_the_lo_is_powered_down(start):
    boards = start(tx_leakage_dbc=-40.0)
    access_point, device = boards.open(0), boards.open(1)
    assert boards.truth.air_power_w()[0] == pytest.approx(10 ** ((57 - 10 - 50 - 30) / 10))
    assert boards.truth.air_power_w(leakage=False)[0] == 0
    device.rx_hardwaregain_chan0 = 50
    assert abs(fresh(device).mean()) < 1
    for name in ("rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en"):
        phy(device, "voltage0", name).value = "0"
    assert abs(fresh(device).mean()) > 100
    for sdr in (access_point, device):
        phy(sdr, "altvoltage1", "powerdown", True).value = "1"
    assert not boards.truth.air_power_w().any()
    assert abs(fresh(device).mean()) < 1


def test_each_chip_retunes_alone_and_multichip_sync_redraws_both(start):
    boards = start("lab", antennas=4)
    sdr = boards.open(0, adi.FMComms5)
    before = boards.truth.chains()[0]
    sdr.rx_lo_chip_b = LO_HZ
    after = boards.truth.chains()[0]
    assert (after.rx != before.rx).tolist() == [False, False, True, True]
    assert np.array_equal(after.tx, before.tx)
    ad9361.fmcomms5_multichip_sync(sdr._ctx, 3)
    synchronised = boards.truth.chains()[0]
    assert (synchronised.rx != after.rx).all() and (synchronised.tx != after.tx).all()


def test_chips_are_a_sample_apart_until_multichip_sync(start, tone):
    boards = start(antennas=4)
    access_point, device = boards.open(0, adi.FMComms5), boards.open(1)
    device.tx_hardwaregain_chan0 = 0
    repeat(device, tone(0.25, 800, 2**15 - 1))

    def skew_deg():
        gains = fresh(access_point) @ tone(-0.25, 4000) / boards.truth.channels()[:, 0]
        return np.angle(gains / gains[0], deg=True)

    for attribute in (
        phy(access_point, "altvoltage0", "frequency", True),
        phy(access_point, "voltage0", "sampling_frequency"),
    ):
        ad9361.fmcomms5_multichip_sync(access_point._ctx, 3)
        assert skew_deg() == pytest.approx(0, abs=2)
        attribute.value = attribute.value
        assert skew_deg() == pytest.approx([0, 0, -90, -90], abs=2)


def test_ports_can_be_swapped(start, tone):
    boards = start(antennas=2)
    sdr = boards.open(0, adi.ad9361)
    sdr.tx_hardwaregain_chan0 = sdr.tx_hardwaregain_chan1 = 0
    repeat(sdr, [tone(0.125, 800, 2**14), tone(-0.25, 800, 2**14)])
    assert list(map(peak_hz, fresh(sdr))) == [125_000, -250_000]
    boards.scene.swap_ports(0)
    assert list(map(peak_hz, fresh(sdr))) == [-250_000, 125_000]
    with pytest.raises(InputError, match="one antenna"):
        boards.scene.swap_ports(1)


def test_link_faults_reach_the_client(start):
    boards = start()
    sdr = boards.open(1)
    boards.scene.short_read(1)
    assert [len(sdr.rx()) for _ in range(2)] == [2000, 4000]
    began = time.monotonic()
    boards.scene.stall(1, 0.2)
    assert sdr.rx_lo == LO_HZ
    assert time.monotonic() - began >= 0.2
    boards.scene.drop(1)
    with pytest.raises(OSError):
        sdr.rx()
    assert boards.open(1, tuned=False).rx_lo == LO_HZ

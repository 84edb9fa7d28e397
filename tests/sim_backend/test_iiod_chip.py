"""The emulated chip, FPGA, kernel and iiod do what their sources say, and what users' scripts rely on."""

import errno
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support.virtual_boards import (
    LO_HZ,
    OVERFLOW,
    PYADI_FIR_DB,
    RATE_HZ,
    STATUS,
    fresh,
    peak_hz,
    phy,
    repeat,
    virtual_boards,
)
from tests.support.virtual_radios import until

BURST_J = 0.005 * 10 ** ((7 - 6 - 30) / 10)
OWN_TONE_DBFS = 7 - 6.02 - 50 + 30 + PYADI_FIR_DB  # of half the full scale, through the isolation


@pytest.fixture(scope="module")
def running():
    with virtual_boards(extended_range=True, rx_dc_dbfs=-50.0) as boards:
        boards.open(0)._ctrl.attrs["ensm_mode"].value = "sleep"
        yield boards


@pytest.fixture
def boards(running):
    running.open(1, tuned=False)._ctrl.debug_attrs["initialize"].value = "1"
    yield running
    running.close_buffers()


@pytest.fixture
def sdr(boards):
    sdr = boards.open(1)
    sdr.tx_hardwaregain_chan0 = 0
    return sdr


def level_dbfs(samples, cycles):
    return 20 * np.log10(
        abs(np.mean(samples * np.exp(-2j * np.pi * cycles * np.arange(len(samples))))) / 2048
    )


def fir_text(tx_gain_db, rx_gain_db, tx_sum, rx_sum):
    rows = f"{tx_sum * 2048},{rx_sum * 2048}\n" * 16
    return f"TX 3 GAIN {tx_gain_db} INT 4\nRX 3 GAIN {rx_gain_db} DEC 4\n{rows}"


def test_initialize_returns_a_chip_to_its_power_on_state(sdr):
    sdr._ctrl.debug_attrs["initialize"].value = "1"
    assert (sdr.sample_rate, sdr.tx_lo, sdr.tx_hardwaregain_chan0) == (30_720_000, 2_450_000_000, -10)
    assert (sdr.gain_control_mode_chan0, sdr.filter) == ("slow_attack", [0, 0, 0, 0])


def test_each_direction_has_the_gain_of_its_taps_its_gain_field_and_its_factor(boards, sdr, tone):
    repeat(sdr, tone(0.125, 800, 2**14))
    assert level_dbfs(fresh(sdr), 0.125) == pytest.approx(OWN_TONE_DBFS, abs=0.02)
    for fields, tx_db, rx_db in (((0, -12, 4, 4), 0, 0), ((-6, 6, 2, 1), -12.04, 6.02)):
        sdr._ctrl.attrs["filter_fir_config"].value = fir_text(*fields)
        expected_dbfs = OWN_TONE_DBFS - PYADI_FIR_DB + tx_db + rx_db
        assert level_dbfs(fresh(sdr), 0.125) == pytest.approx(expected_dbfs, abs=0.02)
        assert boards.truth.air_power_w()[1] == pytest.approx(10 ** ((7 - 6.02 + tx_db - 30) / 10), rel=0.01)
    for text in (fir_text(3, 0, 1, 1), fir_text(0, 0, 1, 1) + "1,1\n", "1,1\n" * 16):
        with pytest.raises(OSError, match="Invalid"):
            sdr._ctrl.attrs["filter_fir_config"].value = text


@pytest.mark.parametrize(
    ("mode", "bursts"),
    [("auto", [2, 1, 1, 0, 1, 0]), ("manual", [2, 1, 1, 0, 0, 0]), ("manual_tx_quad", [0] * 6)],
)
def test_tuning_radiates_whatever_the_attenuation(boards, mode, bursts):
    sdr, found = boards.open(1, tuned=False), []
    sdr.tx_hardwaregain_chan0 = -89.75
    sdr._ctrl.attrs["calib_mode"].value = mode
    for name, value in [
        ("sample_rate", RATE_HZ),  # switches the FIR on, then writes the rate
        ("rx_rf_bandwidth", 3_000_000),
        ("tx_rf_bandwidth", 3_000_000),
        ("tx_rf_bandwidth", 3_000_000),
        ("tx_lo", LO_HZ),
        ("tx_lo", LO_HZ + 99_000_000),
    ]:
        before_j = boards.truth.energy()[1][1]
        setattr(sdr, name, value)
        found.append((boards.truth.energy()[1][1] - before_j) / BURST_J)
    assert found == pytest.approx(bursts, abs=0.01)


def test_the_calibration_mode_cannot_be_written_back(sdr):
    mode = sdr._ctrl.attrs["calib_mode"]
    read_back = mode.value
    assert read_back.split()[0] == "manual_tx_quad" != read_back
    mode.value = "auto"
    mode.value = read_back
    assert mode.value == "auto"


def test_a_frozen_dc_correction_is_stale_beyond_100_mhz(sdr):
    for stage in ("rf", "bb"):
        phy(sdr, "voltage0", f"{stage}_dc_offset_tracking_en").value = "0"
    assert level_dbfs(fresh(sdr), 0) == pytest.approx(-30, abs=0.1)
    sdr._ctrl.attrs["calib_mode"].value = "rf_dc_offs"
    sdr.rx_lo = LO_HZ + 99_000_000
    assert level_dbfs(fresh(sdr), 0) == pytest.approx(-50, abs=0.1)


def test_the_overflow_flag_clears_itself_at_the_next_block(sdr):
    sdr.rx_buffer_size = 200_000  # so that it cannot be raised anew before it is read
    sdr._rxadc.set_kernel_buffers_count(1)
    sdr.rx()
    until(lambda: sdr._rxadc.reg_read(STATUS) & OVERFLOW)
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(sdr.rx)
        until(lambda: not sdr._rxadc.reg_read(STATUS) & OVERFLOW or reading.done())
        assert not reading.done()
    sdr.rx_destroy_buffer()
    sdr._rxadc.set_kernel_buffers_count(4)


def test_the_kernel_grants_64_blocks_at_most(sdr):
    ramp = np.arange(2000 * 500)
    sdr.loopback, sdr.rx_buffer_size = 1, 1000
    repeat(sdr, 16 * (ramp % 2000 + 1j * (ramp // 2000)))
    fresh(sdr)
    sdr.rx_destroy_buffer()
    sdr._rxadc.set_kernel_buffers_count(70)
    sdr._rx_init_channels()
    until(lambda: sdr._rxadc.reg_read(STATUS) & OVERFLOW)
    heard = np.concatenate([sdr.rx() for _ in range(65)])
    assert np.flatnonzero(np.diff(heard.real + 2000 * heard.imag) % len(ramp) != 1).tolist() == [63_999]
    sdr.rx_destroy_buffer()
    sdr._rxadc.set_kernel_buffers_count(4)


def test_a_second_client_shares_a_stream_and_takes_its_blocks_unless_one_is_cyclic(boards, sdr):
    other = boards.open(1, tuned=False)
    ramp = np.arange(2000 * 2000)
    sdr.loopback, sdr.rx_buffer_size, other.rx_buffer_size = 1, 1000, 20_000
    repeat(sdr, 16 * (ramp % 2000 + 1j * (ramp // 2000)))
    fresh(sdr)
    other._rxadc.set_kernel_buffers_count(1)  # reports success, and changes nothing
    heard = np.array([other.rx()[0], sdr.rx()[0], sdr.rx()[0]])
    assert np.diff(heard.real + 2000 * heard.imag).tolist() == [20_000, 20_000]
    with pytest.raises(OSError) as refusal:
        other.tx(np.zeros(100))
    assert refusal.value.errno == errno.EBUSY


def test_the_converter_is_noisy_at_a_low_gain(sdr):
    sdr.rx_hardwaregain_chan0, sdr.rx_buffer_size = 0, 40_000
    # Either rail passes half a step when its 0.364 steps rms reach 1.37 standard deviations.
    assert np.mean(fresh(sdr).real != 0) == pytest.approx(0.170, abs=0.01)


def test_rssi_is_the_input_level_under_0_dbm_at_any_gain(sdr):
    sdr.dds_single_tone(50_000, 0.5)
    for gain_db in (0, 40):
        sdr.rx_hardwaregain_chan0 = gain_db
        assert sdr._get_iio_attr("voltage0", "rssi", False) == pytest.approx(30 - OWN_TONE_DBFS, abs=0.25)


def test_attributes_read_as_the_kernel_prints_them(sdr):
    def read(device, channel, name, output=False):
        return device.find_channel(channel, output).attrs[name].value

    chip, adc, dac = sdr._ctrl, sdr._rxadc, sdr._txdac
    assert read(chip, "voltage0", "hardwaregain_available", True) == "[-89.750000 0.250000 0.000000]"
    assert read(chip, "voltage0", "gain_control_mode_available") == "manual fast_attack slow_attack hybrid"
    assert read(chip, "voltage0", "sampling_frequency_available") == "[520833 1 61440000]"
    assert read(chip, "voltage0", "rf_port_select_available", True) == "A B"
    assert re.fullmatch(r"\d+\.(00|25|50|75) dB", read(chip, "voltage0", "rssi"))
    assert chip.attrs["ensm_mode_available"].value == "sleep wait alert fdd pinctrl pinctrl_fdd_indep"
    assert read(adc, "voltage0", "sampling_frequency_available") == "1000000 125000 "
    calibration = [read(adc, "voltage1", f"calib{name}") for name in ("bias", "phase", "scale")]
    assert calibration == ["0", "0.000000", "1.000000"]
    assert read(dac, "altvoltage3", "sampling_frequency", True) == "1000000"
    assert sdr._ctx.attrs["ad9361-phy,xo_correction"] == "40000000"


def test_a_setting_that_is_not_modelled_takes_its_usual_value_and_refuses_any_other(sdr):
    for attribute, usual, other in [
        (phy(sdr, "voltage0", "rf_port_select"), "A_BALANCED", "B_BALANCED"),
        (phy(sdr, "altvoltage1", "external", True), "0", "1"),
        (sdr._ctrl.attrs["trx_rate_governor"], "nominal", "highest_osr"),
        (sdr._rxadc.find_channel("voltage0").attrs["calibbias"], "0", "5"),
    ]:
        attribute.value = usual
        with pytest.raises(OSError, match="Invalid"):
            attribute.value = other
        assert attribute.value == usual


def test_the_fpga_mixes_i_and_q(sdr, tone):
    repeat(sdr, tone(0.125, 800, 2**14))
    for device, is_output, expected_db in ((sdr._rxadc, False, 0), (sdr._txdac, True, -6.02)):
        lanes = [device.find_channel(f"voltage{lane}", is_output).attrs for lane in (0, 1)]
        for lane in lanes:  # swap I and Q, which mirrors the spectrum
            lane["calibscale"].value, lane["calibphase"].value = "0", str(10 ** (expected_db / 20))
        assert level_dbfs(fresh(sdr), -0.125) == pytest.approx(OWN_TONE_DBFS + expected_db, abs=0.05)
        for lane in lanes:
            lane["calibscale"].value, lane["calibphase"].value = "1", "0"


def test_a_plutos_fpga_divides_the_rate_by_eight(sdr, tone):
    assert sdr._get_rates(sdr._rxadc, False) == [RATE_HZ, RATE_HZ // 8]
    assert not sdr.rx_dec8_filter_en
    sdr.tx_int8_filter_en, sdr.rx_buffer_size = True, 1280
    repeat(sdr, tone(0.125, 800, 2**14))
    assert level_dbfs(fresh(sdr), 0.125 / 8) == pytest.approx(OWN_TONE_DBFS, abs=0.05)
    sdr.rx_dec8_filter_en = True
    assert level_dbfs(fresh(sdr), 0.125) == pytest.approx(OWN_TONE_DBFS, abs=0.05)
    sdr.rx_dec8_filter_en = sdr.tx_int8_filter_en = False


def test_rf_loopback_sends_again_what_is_received(boards, sdr):
    sdr.dds_single_tone(50_000, 0.5)
    for stage in ("rf", "bb"):
        phy(sdr, "voltage0", f"{stage}_dc_offset_tracking_en").value = "0"
    sdr.rx_hardwaregain_chan0, sdr.loopback = 0, 2  # it then receives only its stale DC offset, of −30 dBFS
    expected_w = 10 ** ((7 - 30 + PYADI_FIR_DB - 30) / 10)
    until(lambda: boards.truth.air_power_w()[1] == pytest.approx(expected_w, rel=0.03))


def test_with_the_extended_range_a_pluto_tunes_as_an_ad9361(sdr):
    sdr.rx_lo = sdr.tx_lo = 100_000_000
    sdr.rx_rf_bandwidth = 56_000_000
    assert (sdr.rx_lo, sdr.rx_rf_bandwidth) == (100_000_000, 56_000_000)
    sdr.dds_single_tone(50_000, 0.5)
    assert peak_hz(fresh(sdr)) == 50_000

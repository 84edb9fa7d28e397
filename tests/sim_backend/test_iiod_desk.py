"""The effects of the `desk` preset reach the virtual Plutos, each as its closed form says."""

import adi
import numpy as np
import pytest
from scipy import signal

from hil.config import load_config
from hil.units import SAMPLES_PER_SYMBOL
from sim_backend.oscillator import Oscillator
from sim_backend.settings import Settings
from tests.support.virtual_boards import PYADI_FIR_DB, fresh, phy, repeat, virtual_boards

WAVELENGTH_M = 299_792_458 / 915e6
ROOM_DBM = load_config("desk").link.noise_dbm + 10 * np.log10(SAMPLES_PER_SYMBOL)  # in each sample


@pytest.fixture(scope="module")
def running():
    """With matched chains, no offsets, and transmitters that are noisy enough to measure."""
    plain = {"chain_gain_db": 0.0, "iq_image_dbc": "none", "rx_dc_dbfs": "none", "counter_offsets": False}
    world = {"antennas": 2, "devices": 2, "distances_m": [1.0, 1000.0], "tx_noise_dbm_per_hz": -120.0}
    with virtual_boards("desk", **plain, **world, synthesiser_walk_deg=0.0, tx_lo_error_hz=100.0) as boards:
        boards.open(0, adi.ad9361), boards.open(1), boards.open(2)
        yield boards


@pytest.fixture
def radios(running):
    """The access point, a device beside it, and one that is out of earshot."""
    for sdr in running.opened:
        sdr.rx_rf_bandwidth = sdr.tx_rf_bandwidth = 20_000_000
        sdr.rx_buffer_size = 20_000
        for index in sdr.tx_enabled_channels:
            setattr(sdr, f"tx_hardwaregain_chan{index}", -89.75)
            setattr(sdr, f"rx_hardwaregain_chan{index}", 10)
        for name in ("rf_dc_offset", "bb_dc_offset", "quadrature"):
            phy(sdr, "voltage0", f"{name}_tracking_en").value = "0"
    yield running.opened
    running.close_buffers()


def line_dbfs(samples, cycles):
    """The power within 500 Hz of a frequency, for the transmit LO is a little off."""
    window = np.hanning(samples.shape[-1])
    spectrum = np.abs(np.fft.fft(samples / 2048 * window)) ** 2 / (len(window) * np.sum(window**2))
    return 10 * np.log10(spectrum[..., np.abs(np.fft.fftfreq(len(window)) - cycles) < 5e-4].sum(axis=-1))


def noise_dbfs(samples):
    spectrum = np.abs(np.fft.fft(samples / 2048 * np.hanning(len(samples)))) ** 2
    return 10 * np.log10(spectrum[100:-100].mean() / np.sum(np.hanning(len(samples)) ** 2))


def total_db(*levels_db):
    return 10 * np.log10(sum(10 ** (level_db / 10) for level_db in levels_db))


def test_a_port_is_heard_through_the_isolation_free_space_and_the_downlink(running, radios, tone):
    access_point, device, _ = radios
    access_point.tx_hardwaregain_chan0 = -10
    repeat(access_point, [tone(0.125, 800, 2**14), np.zeros(800)])
    sent_dbfs = 7 - 6.02 + PYADI_FIR_DB - 10 + 10  # with no amplifier
    expected = [sent_dbfs - 20, sent_dbfs - 20 * np.log10(2 * np.pi)]
    assert line_dbfs(fresh(access_point), 0.125) == pytest.approx(expected, abs=0.1)
    downlink_db = 20 * np.log10(abs(running.truth.downlink()[0, 0]))
    assert line_dbfs(fresh(device), 0.125) == pytest.approx(sent_dbfs + downlink_db, abs=0.1)
    assert downlink_db != pytest.approx(20 * np.log10(abs(running.truth.channels()[0, 0])), abs=0.5)


def test_devices_hear_each_other(radios, tone):
    _, near, far = radios
    near.tx_hardwaregain_chan0, far.rx_hardwaregain_chan0 = 0, 60
    repeat(near, tone(0.125, 800, 2**14))
    friis_db = 20 * np.log10(WAVELENGTH_M / (4 * np.pi * 1000))
    assert line_dbfs(fresh(far), 0.125) == pytest.approx(7 - 6.02 + PYADI_FIR_DB + friis_db + 60, abs=0.5)


@pytest.mark.parametrize("gain_db", [0, -10, -40])
def test_leakage_is_steady_and_falls_to_a_floor(radios, gain_db):
    sdr = radios[2]
    sdr.tx_hardwaregain_chan0, sdr.rx_hardwaregain_chan0 = gain_db, 40
    assert line_dbfs(fresh(sdr), 0) == pytest.approx(7 + total_db(gain_db - 50, -72) - 20 + 40, abs=0.1)


@pytest.mark.parametrize(("tx_gain_db", "rx_gain_db"), [(-89.75, 0), (-89.75, 30), (0, 40)])
def test_the_noise_is_the_rooms_the_converters_and_the_transmitters(radios, tx_gain_db, rx_gain_db):
    sdr = radios[2]
    sdr.tx_hardwaregain_chan0, sdr.rx_hardwaregain_chan0 = tx_gain_db, rx_gain_db
    room_dbm, receiver_dbm, transmitter_dbm = ROOM_DBM, -114.0, -120 + 60 + tx_gain_db - 20
    rounding_dbfs = 10 * np.log10(1 / 6 / 2048**2)
    expected = total_db(total_db(room_dbm, receiver_dbm, transmitter_dbm) + rx_gain_db, -64, rounding_dbfs)
    assert noise_dbfs(fresh(sdr)) == pytest.approx(expected, abs=0.2)


def test_the_filters_follow_the_loaded_taps_and_each_bandwidth(radios, tone):
    sdr, cycles = radios[2], 0.35
    taps = np.rint(signal.firwin(32, 0.2) * 4 * 32768).astype(int)
    wide = np.rint(signal.firwin(32, 0.24) * 4 * 32768).astype(int)
    rows = "".join(f"{tx},{rx}\n" for tx, rx in zip(taps, wide, strict=True))
    sdr._ctrl.attrs["filter_fir_config"].value = f"TX 3 GAIN 0 INT 4\nRX 3 GAIN -12 DEC 4\n{rows}"
    sdr.tx_rf_bandwidth, sdr.rx_rf_bandwidth, sdr.tx_hardwaregain_chan0 = 500_000, 400_000, 0
    repeat(sdr, tone(cycles, 800, 2**14))
    expected_db = 7 - 6.02 - 20 + 10
    for fir, half_band, butterworth, pole in ((taps, 0.25, 1.6, 5), (wide, 0.2, 1.4, 2.5)):
        expected_db += 20 * np.log10(abs(signal.freqz(fir / 4 / 32768, worN=[cycles / 4], fs=1)[1][0]))
        expected_db -= 10 * np.log10(1 + (cycles / half_band / butterworth) ** 6)
        expected_db -= 10 * np.log10(1 + (cycles / half_band / pole) ** 2)
    heard = fresh(sdr)
    assert line_dbfs(heard, cycles) == pytest.approx(expected_db, abs=0.05)
    envelope = np.abs(heard - heard.mean())
    assert np.ptp(envelope) < 0.12 * envelope.mean()  # no seam where the blocks meet
    sdr.sample_rate = 1_000_000


def test_the_transmit_synthesiser_runs_apart_from_the_receivers(radios, tone):
    sdr = radios[2]
    sdr.tx_hardwaregain_chan0 = 0
    repeat(sdr, tone(0.125, 800, 2**14))
    phases = np.unwrap(np.angle(fresh(sdr) * tone(-0.125, 20_000)))
    error_hz = np.polyfit(np.arange(20_000) / 1e6, phases, 1)[0] / (2 * np.pi)
    assert error_hz == pytest.approx(Oscillator(Settings(tx_lo_error_hz=100.0), 2).tx_error_hz, abs=0.1)

"""What a person with a power meter and a signal generator needs for one row of the power table."""

import numpy as np

from hil.errors import BenchError
from hil.phy.bursts import DIGITAL_IF
from hil.radio.frontend import Burst, TxFrontEnd
from hil.radio.protocol import Radio
from hil.units import to_db

TONE_LEVEL_DBFS = -12.0
BLOCK_SAMPLES = 1 << 16
_TONE_HALF_WIDTH = 64  # bins, 1 kHz at 1 MS/s: room for the drift and phase noise of two oscillators
_MIN_TONE_SHARE = 0.5  # of the capture's power. Noise alone puts 0.2 % into those bins


def hold_tone(radio: Radio, tx: TxFrontEnd, port: int, duration_s: float) -> None:
    """Send a steady tone of TONE_LEVEL_DBFS from one port, at the gain already set."""
    info = radio.info
    block = np.zeros((info.antennas, BLOCK_SAMPLES), np.complex64)
    block[port] = 10 ** (TONE_LEVEL_DBFS / 20) * np.exp(2j * np.pi * DIGITAL_IF * np.arange(BLOCK_SAMPLES))
    block *= tx.true_full_scale
    ahead = info.lead_samples + round(0.2 * info.sample_rate_hz)
    first = radio.now() + ahead
    end = first + round(duration_s * info.sample_rate_hz)
    for start in range(first, end, BLOCK_SAMPLES):
        radio.capture(start - ahead, 1)
        if tx.send([Burst(start, block, BLOCK_SAMPLES)])[0].flags or radio.take_slips():
            raise BenchError(
                "The tone had a gap, so discard the reading. Close other programs and try again."
            )
    radio.capture(start + BLOCK_SAMPLES, 1)


def tone_offset_hz(radio: Radio) -> float:
    """Where above the carrier a generator's tone belongs: where the run's own signals are."""
    return DIGITAL_IF * radio.info.sample_rate_hz


def read_tone_dbfs(radio: Radio, port: int) -> float:
    """The level of the tone at a port, without the noise beside it."""
    capture = radio.capture(radio.now() + radio.info.lead_samples, BLOCK_SAMPLES)
    if capture.flags:
        raise BenchError(
            f"The capture is flagged ({', '.join(sorted(capture.flags))}). "
            "If it clipped, lower the generator's level or --gain-db."
        )
    window = np.hanning(BLOCK_SAMPLES)
    spectrum = np.fft.fftshift(np.fft.fft(capture.samples[port] * window))
    powers = np.abs(spectrum) ** 2 / (BLOCK_SAMPLES * np.sum(window**2))
    powers[_bins_around(BLOCK_SAMPLES // 2)] = 0  # the radio's own DC and leaked carrier
    tone_power = float(powers[_bins_around(int(powers.argmax()))].sum())
    if tone_power <= _MIN_TONE_SHARE * powers.sum():
        raise BenchError(
            f"No tone stands out of the noise at RX port {port}. Check the cable, set the generator about "
            f"{tone_offset_hz(radio) / 1e3:.0f} kHz above the carrier, and raise its level or --gain-db."
        )
    return to_db(tone_power)


def _bins_around(centre: int) -> slice:
    return slice(max(centre - _TONE_HALF_WIDTH, 0), centre + _TONE_HALF_WIDTH + 1)

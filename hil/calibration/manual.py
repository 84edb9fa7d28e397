"""What a person with a power meter needs for one row of the power table."""

import numpy as np

from hil.errors import BenchError
from hil.phy.estimation import mean_power
from hil.phy.waveforms import SUBCARRIER
from hil.radio.frontend import Burst, TxFrontEnd
from hil.radio.protocol import Radio
from hil.units import to_db

TONE_LEVEL_DBFS = -12.0
_BLOCK_SAMPLES = 1 << 16


def hold_tone(radio: Radio, tx: TxFrontEnd, port: int, duration_s: float) -> None:
    """Send a steady tone of TONE_LEVEL_DBFS from one port, at the gain already set."""
    info = radio.info
    block = np.zeros((info.antennas, _BLOCK_SAMPLES), np.complex64)
    block[port] = 10 ** (TONE_LEVEL_DBFS / 20) * np.exp(2j * np.pi * SUBCARRIER * np.arange(_BLOCK_SAMPLES))
    block *= tx.true_full_scale
    ahead = info.lead_samples + round(0.2 * info.sample_rate_hz)
    first = radio.now() + ahead
    end = first + round(duration_s * info.sample_rate_hz)
    for start in range(first, end, _BLOCK_SAMPLES):
        radio.capture(start - ahead, 1)
        if tx.send([Burst(start, block, _BLOCK_SAMPLES)])[0].flags or radio.take_slips():
            raise BenchError(
                "The tone had a gap, so discard the reading. Close other programs and try again."
            )
    radio.capture(start + _BLOCK_SAMPLES, 1)


def read_level_dbfs(radio: Radio, port: int) -> float:
    capture = radio.capture(radio.now() + radio.info.lead_samples, _BLOCK_SAMPLES)
    if capture.flags:
        raise BenchError(
            f"The capture is flagged ({', '.join(sorted(capture.flags))}). If it clipped, lower --gain-db."
        )
    samples = capture.samples[port]
    return to_db(mean_power(samples - samples.mean()))

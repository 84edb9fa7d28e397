"""Reads a WAV recording through SciPy. Its channels are I and Q by turns, as SDR programs write them."""

import warnings
from pathlib import Path

import numpy as np

from hil.errors import InputError
from hil.readers.files import check_shape, checked_size, reading
from hil.readers.raw_iq import Recording, decode


def read_wav(path: Path) -> Recording:
    from scipy.io import wavfile  # slow to import

    check_shape(path, (checked_size(path),), 1)
    # SciPy warns of each chunk that it passes over, such as a receiver's notes.
    with reading(path, "WAV"), warnings.catch_warnings(action="ignore"):
        rate_hz, values = wavfile.read(path)
    if not values.size:
        raise InputError(
            f"{path} declares no samples, as when a recorder is stopped before it closes the file. Repair it "
            "with `sox --ignore-length FILE out.wav`."
        )
    channels = values.size // len(values)
    pairs, is_real = divmod(channels, 2)
    order = "be" if values.dtype.str[0] == ">" else "le"
    datatype = f"{'r' if is_real else 'c'}{values.dtype.kind}{8 * values.itemsize}_{order}"
    data = values.reshape(-1).view(np.uint8)
    samples, full_scale = decode(path, data, datatype, channels if is_real else pairs, to_unit=True)
    return samples, float(rate_hz) or None, full_scale

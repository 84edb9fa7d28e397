"""Bytes as QPSK symbols, after a preamble for channel estimation. The caller adds any checksum."""

import numpy as np

from hil.phy.bursts import known_symbols
from hil.units import ComplexArray

_PREAMBLE_SYMBOLS, _SYMBOLS_PER_BYTE = 16, 4


def packet_length(size_bytes: int) -> int:
    """In symbols."""
    return _PREAMBLE_SYMBOLS + _SYMBOLS_PER_BYTE * size_bytes


def packet_symbols(payload: bytes) -> ComplexArray:
    """Of unit power. They are scrambled, so that runs of zeros make no tone."""
    signs = 1.0 - 2 * np.unpackbits(np.frombuffer(payload, np.uint8))
    data = (signs[::2] + 1j * signs[1::2]) / np.sqrt(2)
    return np.concatenate([np.ones(_PREAMBLE_SYMBOLS), data]) * _scrambler(packet_length(len(payload)))


def packet_payload(received: ComplexArray) -> bytes:
    """Hard decisions, from a packet's matched-filter outputs."""
    preamble, data = np.split(received * _scrambler(len(received)).conj(), [_PREAMBLE_SYMBOLS])
    data = data * preamble.sum().conjugate()
    return np.packbits(np.column_stack([data.real, data.imag]) < 0).tobytes()


def _scrambler(length: int) -> ComplexArray:
    return known_symbols(1, length, variant=2).symbols[0]

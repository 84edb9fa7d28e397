"""What the transmit stream hands to libiio, and what a read returns, sample for sample."""

import ctypes
from types import SimpleNamespace

import numpy as np
import pytest

from hil.radio.iio.buffer import BlockBuffer
from hil.radio.iio.converters import from_adc, from_dac, to_dac
from hil.radio.iio.streams import Receiver, Transmitter

BLOCK = 64
CONNECTION = SimpleNamespace(uri="ip:127.0.0.1", timeout_s=1.0, check=lambda: None)


class MemoryBuffer(BlockBuffer):
    """libiio's buffer is replaced by one block of memory, which it reuses as libiio does."""

    def __init__(self, antennas, to_receive=()):
        self.antennas, self.block_samples, self.block_bytes = antennas, BLOCK, 4 * antennas * BLOCK
        self._zeros, self.pushed = bytes(self.block_bytes), bytearray()
        memory = ctypes.create_string_buffer(self.block_bytes)
        self._start = lambda _: ctypes.addressof(memory)
        self._buffer = SimpleNamespace(_buffer=None, push=lambda: self.pushed.extend(memory.raw))
        self.read = iter(to_receive).__next__


def as_complex(raw, antennas):
    iq = np.frombuffer(raw, np.int16).reshape(-1, antennas, 2)
    return (iq[..., 0] + 1j * iq[..., 1]).T


@pytest.mark.parametrize("antennas", [1, 4])
def test_overlapping_bursts_add_across_blocks_and_zeros_fill_the_rest(antennas):
    rng, buffer = np.random.default_rng(0), MemoryBuffer(antennas)
    tx, expected = Transmitter(CONNECTION, buffer), np.zeros((antennas, 12 * BLOCK), complex)
    spans = [(0, 1), (63, 2), (64, 64), *rng.integers((0, 1), (6 * BLOCK, 3 * BLOCK), (20, 2)).tolist()]
    for start, length in spans:
        steps = rng.integers(-80, 80, (antennas, length, 2)) @ [1, 1j]
        total = expected[:, start : start + length]
        total += steps
        words, power, clipped = to_dac(steps / 2048, added_to=tx.scheduled(start, length))
        assert tx.schedule(start, words) and not clipped
        assert np.array_equal(from_dac(words), total / 2048)
        assert power == pytest.approx(np.sum(np.abs(total / 2048) ** 2) / length, rel=1e-5)
    for _ in range(12):
        tx._move_block()
    assert np.array_equal(as_complex(buffer.pushed, antennas), 16 * expected)
    assert tx.signal_end == BLOCK * -(-max(map(sum, spans)) // BLOCK)
    assert not tx.schedule(tx.count - 1, words) and tx.schedule(tx.count, words)


def test_the_dac_rounds_and_clips_where_a_cast_would_wrap():
    words, _, clipped = to_dac(np.array([[1.5 - 1.5j, (0.6 - 0.6j) / 2048]]))
    assert clipped and words.view(np.int16).tolist() == [[32752, -32768, 16, -16]]


@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize(("start", "length"), [(-10, 5), (100, 200), (191, 2), (192, 1), (200, 184)])
def test_a_read_gives_the_held_samples_and_zeros_for_older_ones(antennas, start, length):
    raw = np.random.default_rng(1).integers(-2000, 2000, (6, BLOCK, antennas, 2), np.int16)
    buffer = MemoryBuffer(antennas, [block.tobytes() for block in raw])
    rx = Receiver(CONNECTION, buffer, 3 * BLOCK, Transmitter(CONNECTION, buffer))
    for _ in raw:
        rx._move_block()
    indices = np.arange(start, start + length)
    expected = as_complex(raw.tobytes(), antennas)[:, indices] * (indices >= 3 * BLOCK) / 2048
    words, held = rx.read(start, length)
    samples, clipped = from_adc(words)
    assert np.array_equal(samples, expected) and not clipped
    assert held == (start >= 3 * BLOCK)

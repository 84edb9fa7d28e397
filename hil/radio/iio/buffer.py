"""A libiio buffer that moves whole raw blocks, and is destroyed at a known time."""

import ctypes
from collections.abc import Iterable
from functools import cache
from typing import Any

from firmware_cfg import BoardProfile
from hil.radio.iio.connection import Connection
from hil.radio.iio.libraries import load
from hil.radio.iio.silence import silence

BYTES_PER_SAMPLE = 4  # int16 I, then int16 Q
_PROBE_SAMPLES = 4096


@cache
def _address_function(name: str) -> Any:
    """Bind a libiio getter so that it keeps the GIL.

    A thread that drops the GIL may wait 5 ms to get it back. pyadi-iio's rx() drops it dozens of times
    a block; this way a block costs one wait, for the transfer itself.
    """
    return ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)((name, load("iio")._lib))


class BlockBuffer:
    def __init__(
        self, connection: Connection, device_name: str, antennas: int, block_samples: int, kernel_buffers: int
    ) -> None:
        self._connection = connection
        self.antennas = antennas
        self.block_samples = block_samples
        self.block_bytes = block_samples * antennas * BYTES_PER_SAMPLE
        self._zeros = bytes(self.block_bytes)
        self._start = _address_function("iio_buffer_start")
        self._end = _address_function("iio_buffer_end")
        with connection.control("opening a stream") as context:
            device = _with_antennas(context.find_device(device_name), antennas)
            device.set_kernel_buffers_count(kernel_buffers)
            # Never cyclic: a cyclic buffer would go on transmitting for a controller that hangs.
            self._buffer = load("iio").Buffer(device, block_samples, False)

    def read(self) -> bytes:
        """Wait for the next block, which may come short."""
        self._buffer.refill()
        start = self._start(self._buffer._buffer)
        return ctypes.string_at(start, self._end(self._buffer._buffer) - start)

    def write(self, bursts: Iterable[tuple[int, memoryview]]) -> None:
        """Queue a block of zeros with these (sample offset, interleaved words) over it, waiting for room.

        It copies through memoryviews, because NumPy would drop the GIL.
        """
        memory = (ctypes.c_char * self.block_bytes).from_address(self._start(self._buffer._buffer))
        block = memoryview(memory).cast("B")
        block[:] = self._zeros
        for offset, words in bursts:
            block[offset * self.antennas * BYTES_PER_SAMPLE :][: words.nbytes] = words.cast("B")
        self._buffer.push()

    def cancel(self) -> None:
        """Make a read or write in another thread fail at once."""
        self._buffer.cancel()

    def destroy(self) -> None:
        """Left to the garbage collector, a buffer may outlive its context and crash the process."""
        if self._connection.failure is not None:
            self.cancel()  # or libiio would wait for a dead radio's reply
        _destroy(self._buffer)


def mute_if_idle(connection: Connection, profile: BoardProfile) -> None:
    """Fail if any program, on any computer, streams from the radio or to it.

    An ordinary buffer would join that program's stream and break it. A cyclic one is refused instead.
    """

    def probe(device_name: str) -> Any:
        device = _with_antennas(context.find_device(device_name), 1)
        return load("iio").Buffer(device, _PROBE_SAMPLES, True)

    with connection.control("opening a stream") as context:
        _destroy(probe(profile.rx_device))
        transmit_buffer = probe(profile.tx_device)
        try:
            silence(connection)  # first, because closing a transmit buffer starts the tone generators
        finally:
            if connection.failure is not None:
                transmit_buffer.cancel()
            _destroy(transmit_buffer)


def _with_antennas(device: Any, antennas: int) -> Any:
    wanted = {f"voltage{index}" for index in range(2 * antennas)}
    for channel in device.channels:
        if channel.scan_element:
            channel.enabled = channel.id in wanted  # any other would garble the layout
    return device


def _destroy(buffer: Any) -> None:
    buffer.__del__()
    buffer._buffer = None

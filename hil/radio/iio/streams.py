"""The continuous transmit and receive streams, each with its own thread and sample index."""

import threading
from collections import deque
from itertools import islice

import numpy as np

from hil.errors import RadioError
from hil.radio.iio.buffer import BlockBuffer
from hil.radio.iio.connection import Connection
from hil.radio.iio.converters import Words

_STOP_GRACE_S = 1.0


def _overlap(start: int, length: int, other_start: int, other_length: int) -> tuple[slice, slice]:
    """The samples that two spans share, as a slice of each. It is empty if they share none."""
    first = max(start, other_start)
    end = max(min(start + length, other_start + other_length), first)
    return slice(first - start, end - start), slice(first - other_start, end - other_start)


class _Stream:
    _action: str

    def __init__(self, connection: Connection, buffer: BlockBuffer) -> None:
        self.count = 0  # the samples transferred so far, and so the index of the next
        self.antennas = buffer.antennas
        self._connection = connection
        self._buffer = buffer
        self._block = buffer.block_samples
        self._changed = threading.Condition()
        self._stopping = False
        self._thread = threading.Thread(
            target=self._run, name=f"{self._action} {connection.uri}", daemon=True
        )

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """End the thread, then destroy the buffer."""
        with self._changed:
            self._stopping = True
            self._changed.notify_all()
        if self._thread.is_alive() and self._connection.failure is None:
            self._thread.join(_STOP_GRACE_S)
        if self._thread.is_alive():
            self._buffer.cancel()
            self._thread.join()
        self._buffer.destroy()

    def _run(self) -> None:
        try:
            while not self._stopping and self._connection.failure is None:
                self._move_block()
        except Exception as error:
            self._connection.fail(self._action, error)
        with self._changed:
            self._stopping = True
            self._changed.notify_all()

    def _move_block(self) -> None:
        raise NotImplementedError


class Transmitter(_Stream):
    """Sends each scheduled burst at its sample index, and zeros in between."""

    _action = "transmitting"

    def __init__(self, connection: Connection, buffer: BlockBuffer) -> None:
        super().__init__(connection, buffer)
        self.signal_end = 0  # the radio has been handed only zeros from this index on
        self._send_until: int | None = None
        # By each block's first index: the (offset, interleaved words) of its bursts, in the order given.
        self._scheduled: dict[int, list[tuple[int, Words]]] = {}

    def run_until(self, count: int | None) -> None:
        """Send no sample past index `count`. With None, keep the radio's queue full."""
        with self._changed:
            self._send_until = count
            self._changed.notify()

    def scheduled(self, start: int, length: int) -> Words | None:
        """What would be sent over a span. None if no burst overlaps it."""
        words = None
        for block_start in self._block_starts(start, length):
            for offset, burst in self._scheduled.get(block_start, ()):
                in_span, in_burst = _overlap(start, length, block_start + offset, len(burst))
                if in_span.start < in_span.stop:
                    words = np.zeros((self.antennas, length), np.int32) if words is None else words
                    words[:, in_span] = burst[in_burst].T
        return words

    def schedule(self, start: int, words: Words) -> bool:
        """Replace what is scheduled over the burst's span, unless the radio has been handed its start."""
        burst = np.stack(list(words), axis=1)  # several times faster than a transposed copy
        with self._changed:
            if start < self.count:
                return False
            for block_start in self._block_starts(start, len(burst)):
                in_block, in_burst = _overlap(block_start, self._block, start, len(burst))
                self._scheduled.setdefault(block_start, []).append((in_block.start, burst[in_burst]))
            return True

    def schedule_next(self, words: Words) -> int:
        """Schedule a burst as early as possible, and return its start."""
        with self._changed:
            self.schedule(self.count, words)
            return self.count

    def drop_scheduled(self) -> None:
        with self._changed:
            self._scheduled.clear()

    def _block_starts(self, start: int, length: int) -> range:
        return range(start - start % self._block, start + length, self._block)

    def _may_send(self) -> bool:
        return self._stopping or self._send_until is None or self.count + self._block <= self._send_until

    def _move_block(self) -> None:
        with self._changed:
            if not self._changed.wait_for(self._may_send, self._connection.timeout_s) or self._stopping:
                return
            bursts = self._scheduled.pop(self.count, [])
            self.count += self._block
            if bursts:
                self.signal_end = self.count
        self._buffer.write((offset, burst.data) for offset, burst in bursts)


class Receiver(_Stream):
    """Keeps the latest raw blocks. Once the streams are aligned, it also paces the transmitter."""

    _action = "receiving"

    def __init__(
        self, connection: Connection, buffer: BlockBuffer, history_samples: int, transmitter: Transmitter
    ) -> None:
        super().__init__(connection, buffer)
        self._short_blocks = 0
        self._max_tx_ahead = 0
        self._history = history_samples
        self._transmitter = transmitter
        self._tx_ahead: int | None = None
        self._blocks: deque[bytes] = deque()
        self._oldest = 0
        self._wanted_from: int | None = None
        self._wanted_until = 0

    def pace(self, tx_ahead: int | None) -> None:
        """Keep the transmit index at most this far ahead of the receive index. None removes the limit."""
        with self._changed:
            self._tx_ahead = tx_ahead
            self._transmitter.run_until(None if tx_ahead is None else self.count + tx_ahead)

    @property
    def had_short_block(self) -> bool:
        return self._short_blocks > 0

    @property
    def max_tx_ahead(self) -> int:
        """The furthest that the transmit index has been ahead of the receive index."""
        with self._changed:
            return max(self._max_tx_ahead, self._transmitter.count - self.count)

    def reset_statistics(self) -> None:
        """Reset `had_short_block` and `max_tx_ahead`."""
        with self._changed:
            self._short_blocks, self._max_tx_ahead = 0, self._transmitter.count - self.count

    def wait(self, count: int) -> None:
        """Wait until `count` samples have been received. It cannot hang: each block arrives or times out."""
        with self._changed:
            self._wanted_until = count
            self._changed.wait_for(lambda: self.count >= count or self._stopping)
        self._connection.check()
        if self.count < count:
            raise RadioError(f"the radio at {self._connection.uri} is closed.")

    def read(self, start: int, length: int) -> tuple[Words, bool]:
        """Wait for a span. Return its words, zero where they are no longer held, and whether all were."""
        self._wanted_from = start  # a span may be longer than the history
        try:
            self.wait(start + length)
            with self._changed:
                oldest = self._oldest
                skipped = max(start - oldest, 0) // self._block
                blocks = list(islice(self._blocks, skipped, None))
        finally:
            self._wanted_from = None
        words = np.empty((self.antennas, length), np.int32)
        words[:, : max(oldest - start, 0)] = 0
        block_starts = range(oldest + skipped * self._block, start + length, self._block)
        for block_start, block in zip(block_starts, blocks, strict=False):
            in_span, in_block = _overlap(start, length, block_start, self._block)
            words[:, in_span] = np.frombuffer(block, np.int32).reshape(self._block, -1)[in_block].T
        return words, start >= oldest

    def _move_block(self) -> None:
        block = self._buffer.read()
        with self._changed:
            self._max_tx_ahead = self.max_tx_ahead
            self._short_blocks += len(block) < self._buffer.block_bytes
            self._blocks.append(block.ljust(self._buffer.block_bytes, b"\0"))
            self.count += self._block
            keep_from = self.count - self._history
            if (wanted_from := self._wanted_from) is not None:
                keep_from = min(keep_from, wanted_from)
            while self._oldest + self._block <= keep_from:
                self._blocks.popleft()
                self._oldest += self._block
            if self._tx_ahead is not None:
                self._transmitter.run_until(self.count + self._tx_ahead)
            if self.count >= self._wanted_until:
                self._changed.notify_all()

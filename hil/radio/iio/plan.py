"""The sizes of a radio's blocks and queues.

The overflow flag is cleared at every block, but the underflow flag is sticky. So the receive queue is longer
than the transmit queue: any pause that loses received samples has caused an underflow first.
"""

import math
from dataclasses import dataclass

from hil.config.schema import Config

_HISTORY_S = 2.0
_MIN_LEAD_BLOCKS = 4  # one being received, one for the caller, one on the link and one leaving
_MAX_KERNEL_BUFFERS = 64  # the kernel grants no more, and does not say so
_MIN_SPARE_RX_BUFFERS = 2  # the one that the host is reading, and one of margin
_SPARE_RX_BUFFERS = 6  # so that even the unpaced transmitter, during alignment, underflows first


@dataclass(frozen=True)
class StreamPlan:
    """How a radio streams. Sizes are in samples."""

    rate_hz: float
    block: int
    kernel_buffers: int  # of the receiver
    tx_kernel_buffers: int
    tx_queue: int  # how far ahead of `now()` samples are handed to the radio
    lead: int
    history: int
    timeout_s: float

    @classmethod
    def for_config(cls, config: Config) -> "StreamPlan":
        rate_hz, blocks = config.link.sample_rate_hz, max(config.driver.kernel_buffers, _MIN_LEAD_BLOCKS)
        block = 8 * math.ceil(config.driver.block_s * rate_hz / 8)  # the DMA moves aligned words
        tx_buffers = min(blocks, _MAX_KERNEL_BUFFERS - _MIN_SPARE_RX_BUFFERS)
        return cls(
            rate_hz=rate_hz,
            block=block,
            kernel_buffers=min(tx_buffers + _SPARE_RX_BUFFERS, _MAX_KERNEL_BUFFERS),
            tx_kernel_buffers=tx_buffers,
            # A block less than the lead, so that a block may arrive between `now()` and `transmit`.
            tx_queue=(tx_buffers - 1) * block,
            lead=blocks * block,
            history=math.ceil(_HISTORY_S * rate_hz) + blocks * block,
            timeout_s=max(config.driver.timeout_s, 4 * config.driver.block_s),  # a whole block must fit in it
        )

    @property
    def rx_queue(self) -> int:
        """How far the host may fall behind the radio before a received sample is lost."""
        return (self.kernel_buffers - 1) * self.block

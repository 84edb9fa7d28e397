"""The sizes of a radio's blocks and queues."""

import math
from dataclasses import dataclass

from hil.config.schema import Config

SLOW_LINK_REMEDY = (
    "Lower link.sample_rate_hz, raise driver.kernel_buffers, or give the radio its own USB bus or computer."
)
_HISTORY_S = 2.0
_LEAST_LEAD_S = 0.1


@dataclass(frozen=True)
class StreamPlan:
    """How a radio streams. Sizes are in samples."""

    block: int
    kernel_buffers: int
    tx_queue: int  # how far ahead of `now()` samples are handed to the radio
    lead: int
    history: int
    timeout_s: float

    @classmethod
    def for_config(cls, config: Config) -> "StreamPlan":
        rate_hz, kernel_buffers = config.link.sample_rate_hz, config.driver.kernel_buffers
        block = 8 * math.ceil(config.driver.block_s * rate_hz / 8)  # the DMA moves aligned words
        # One block more than the queue lets the count advance between `now()` and `transmit`.
        lead = max((max(kernel_buffers - 1, 3) + 1) * block, math.ceil(_LEAST_LEAD_S * rate_hz))
        history = math.ceil(_HISTORY_S * rate_hz) + lead
        timeout_s = max(config.driver.timeout_s, 4 * config.driver.block_s)  # a whole block must fit in it
        return cls(block, kernel_buffers, lead - block, lead, history, timeout_s)

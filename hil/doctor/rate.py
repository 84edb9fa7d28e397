"""Whether the streams keep their sample rate.

The overflow flag is cleared at every block, so a clear flag proves nothing. The number of received samples
is also compared with this computer's clock.
"""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial

from firmware_cfg import board_profiles
from hil.config.schema import Config, RadioEntry
from hil.errors import BenchError
from hil.radio.iio.board import Board
from hil.radio.iio.buffer import BlockBuffer
from hil.radio.iio.identity import identify
from hil.radio.iio.lease import Lease
from hil.radio.iio.plan import StreamPlan
from hil.radio.protocol import SLOW_LINK_REMEDY, Radio, RadioFlag

_WATCH_S = 1.0
_MIN_BLOCKS = 8  # long blocks are watched for longer, to have some at each end
_TOLERANCE = 0.03  # 20 ms between the two ends, which is far more than the least delayed blocks differ by
_TRIES = 3  # one pause of a busy computer is no fault of the link
_PACE_REMEDY = (
    "If the link is not full and the radio has an external reference, set clock_hz to its true frequency "
    "and apply the lines from `hil firmware FILE`. "
    "Emulated radios need sim.speed = 1 and an idle computer, unless the doctor starts them at a lower one."
)

Arrival = tuple[float, int]  # this computer's time, and the count of samples received by then


@dataclass(frozen=True)
class Pace:
    """How fast blocks should come, by this computer's clock."""

    rate_hz: float
    watch_s: float

    @classmethod
    def of(cls, config: Config) -> "Pace":
        """`sim.speed` counts only for a simulator that the doctor starts itself."""
        speed = config.sim.speed if config.simulated and config.sim.address is None else 1.0
        watch_s = max(_WATCH_S, _MIN_BLOCKS * config.driver.block_s / speed)
        return cls(config.link.sample_rate_hz * speed, watch_s)


def check_duplex_rate(radio: Radio, pace: Pace, tries: int = _TRIES) -> str:
    """The stream has carried zeros since it was opened, beside every other radio's."""

    def next_count() -> int:
        radio.capture(radio.now() + 1, 1)
        return radio.now()

    return _check(next_count, radio.take_slips, pace, tries, "both ways")


def check_receive_rate(entry: RadioEntry, config: Config, pace: Pace) -> str:
    """Mute the radio, set its rate, and receive for a while. Its oscillators are left alone."""
    profile, plan = board_profiles()[entry.board], StreamPlan.for_config(config)
    with closing(Lease(entry.uri, plan.timeout_s)) as lease:
        connection = lease.connection
        lease.take(identify(connection), profile)
        board = Board(connection, profile)
        board.set_rate_quietly(config.link.sample_rate_hz)
        buffer = BlockBuffer(connection, profile.rx_device, profile.antennas, plan.block, plan.kernel_buffers)
        lease.streams.callback(buffer.destroy)
        with connection.control("receiving"):
            reader = _Reader(buffer, board)
            return _check(reader.next_count, reader.take_slips, pace, _TRIES, "received")


def rate_of(arrivals: list[Arrival], expected_hz: float) -> float:
    """A block may come late but never early. So use the least delayed of the first and last thirds."""
    third = max(len(arrivals) // 3, 1)
    least_delayed = partial(min, key=lambda arrival: arrival[0] - arrival[1] / expected_hz)
    (first_s, first_count), (last_s, last_count) = (
        least_delayed(arrivals[:third]),
        least_delayed(arrivals[-third:]),
    )
    return (last_count - first_count) / (last_s - first_s)


class _Reader:
    """Counts the samples of a bare receive buffer."""

    def __init__(self, buffer: BlockBuffer, board: Board) -> None:
        self._buffer, self._board = buffer, board
        self._count, self._came_short = 0, False
        buffer.read()
        board.clear_flags()

    def next_count(self) -> int:
        self._came_short |= len(self._buffer.read()) < self._buffer.block_bytes
        self._count += self._buffer.block_samples
        return self._count

    def take_slips(self) -> frozenset[RadioFlag]:
        is_lost = self._came_short or self._board.raised_flags((RadioFlag.OVERFLOW,))
        self._came_short = False
        self._board.clear_flags()
        return frozenset({RadioFlag.OVERFLOW} if is_lost else ())


def _check(
    next_count: Callable[[], int],
    take_slips: Callable[[], frozenset[RadioFlag]],
    pace: Pace,
    tries: int,
    direction: str,
) -> str:
    for failed in range(tries):
        seen_hz = rate_of(_watch(next_count, pace.watch_s), pace.rate_hz)
        seen = f"{seen_hz / 1e6:.2f} of {pace.rate_hz / 1e6:g} MS/s {direction} by this computer's clock"
        if slips := take_slips():
            problem = f"{' and '.join(sorted(slips))}, with {seen}. {SLOW_LINK_REMEDY}"
        elif abs(seen_hz / pace.rate_hz - 1) > _TOLERANCE:
            problem = f"{seen}. {SLOW_LINK_REMEDY} {_PACE_REMEDY}"
        else:
            return f"{seen}, no sample lost" + (f", at try {failed + 1}" if failed else "")
    raise BenchError(problem)


def _watch(next_count: Callable[[], int], watch_s: float) -> list[Arrival]:
    arrivals: list[Arrival] = []
    while not arrivals or arrivals[-1][0] - arrivals[0][0] < watch_s:
        count = next_count()
        arrivals.append((time.monotonic(), count))
    return arrivals

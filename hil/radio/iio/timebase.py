"""Aligns the transmit sample index with the receive sample index.

The DAC and the ADC share a clock, so the two indices differ by a constant until a stream slips (loses
samples). The radio measures that offset by sending a marker and finding it in its own TX-to-RX leakage.
"""

import math
import secrets
from dataclasses import dataclass

import numpy as np

from hil.errors import RadioError
from hil.radio.iio.board import Board
from hil.radio.iio.converters import from_adc, to_dac
from hil.radio.iio.elapsed import ElapsedTime
from hil.radio.iio.gains import Gains
from hil.radio.iio.leak import LeakCheck
from hil.radio.iio.marker import find_marker, make_marker
from hil.radio.iio.plan import StreamPlan
from hil.radio.iio.streams import Receiver, Transmitter
from hil.radio.power import PowerLimits
from hil.radio.protocol import SLOW_LINK_REMEDY, RadioFlag
from hil.units import ComplexArray, from_db, to_db, w_to_dbm

_MARKER_AMPLITUDE = 0.5
_MIN_MARKER_AMPLITUDE = 0.005  # ten steps of the DAC
_PEAK_SPREAD = 64  # samples over which the filters smear the marker's correlation peak
_MAX_SLIPS = 12  # while aligning, before the link is given up as too slow


@dataclass(frozen=True)
class _Attempt:
    backoff_db: float  # under the power limit, or under the radio's maximum if that is lower
    rx_gain_db: float | None  # None keeps both gains as they are
    length: int
    max_delay: int = 0  # in samples. A random delay separates the markers of radios that collided


_KEEPING_GAINS = _Attempt(10, None, 8192)
_ATTEMPTS = (
    _Attempt(15, 40, 8192),
    _Attempt(5, 20, 16384, 131072),  # beside a strong signal
    _Attempt(0, 60, 65536, 262144),  # through high isolation
    _Attempt(0, 10, 65536, 262144),
    _Attempt(0, 40, 65536, 262144),
)


class Timebase:
    def __init__(
        self,
        board: Board,
        gains: Gains,
        streams: tuple[Receiver, Transmitter],
        plan: StreamPlan,
        limits: PowerLimits,
        name: str,
    ) -> None:
        self.offset = 0  # the receive index at which transmit sample 0 is on the air
        self.heard_at = 0  # the receive index of the latest marker; all slips lie before it
        self.leak_check = LeakCheck(streams[0], gains)
        self._board = board
        self._gains = gains
        self._rx, self._tx = streams
        self._plan = plan
        antennas = self._tx.antennas
        self._max_power_dbm = min(gains.limit_dbm, w_to_dbm(antennas * limits.each_w(antennas)))
        self._name = name
        self._elapsed = ElapsedTime(board.time_s, self._rx, plan)

    def slips(self) -> set[RadioFlag]:
        """What has slipped since the last alignment. An underflow may hide an overflow."""
        if flags := self._flagged():
            return flags
        has_lost = self.leak_check.misses_a_burst() or self._elapsed.shows_loss()
        return {RadioFlag.OVERFLOW} if has_lost else set()

    def align(self, gains_in_use: bool) -> None:
        """Drop what is scheduled and measure the offset. The gains are left for the caller to restore."""
        # Gains that are in use are tried first, since changing them may step the phase.
        attempts = [_KEEPING_GAINS, *_ATTEMPTS] if gains_in_use else list(_ATTEMPTS)
        self._tx.drop_scheduled()
        self._rx.pace(None)
        # Queued bursts must leave before the gain changes. With the offset unknown, wait out both queues.
        holds_bursts = self._tx.signal_end > max(self._tx.count - self._max_loop_delay, 0)
        drained_at = self._rx.count + self._max_loop_delay if holds_bursts else 0
        slips = 0
        while attempts:
            amplitude = self._prepare(attempts[0], drained_at)
            # The flags mean nothing until both streams flow: an idle DAC always underflows.
            self._rx.wait(self._rx.count + 2 * self._plan.block)
            self._rx.reset_statistics()
            self._board.clear_flags()
            antenna = len(attempts) % self._tx.antennas  # each attempt listens on another
            heard = amplitude >= _MIN_MARKER_AMPLITUDE and self._sound(amplitude, attempts[0], antenna)
            if heard:
                self._rx.pace(self._plan.tx_queue - self.offset)
                self._rx.wait(self._tx.count + self.offset - self._plan.tx_queue)
                self._elapsed.restart()
            if self._flagged():
                self._rx.pace(None)
            elif not heard:
                del attempts[0]
                continue
            elif self._rx.max_tx_ahead + self.offset < self._plan.rx_queue:
                return
            # Retry: a stream slipped, or the unpaced transmitter ran far enough ahead to hide an overflow.
            slips += 1
            if slips == _MAX_SLIPS:
                raise RadioError(f"{self._name} keeps losing samples. {SLOW_LINK_REMEDY}")
        raise RadioError(
            f"{self._name} does not hear its own transmitter, so it cannot time its bursts. Connect its "
            "antennas, check its power limits and amplifier_gain_db, and switch off strong signals nearby."
        )

    def _flagged(self) -> set[RadioFlag]:
        return self._board.raised_flags() | ({RadioFlag.OVERFLOW} if self._rx.had_short_block else set())

    def _prepare(self, attempt: _Attempt, drained_at: int) -> float:
        """Set the attempt's gains, and return the marker's amplitude on each antenna."""
        gains = self._gains
        unit_dbm = gains.full_scale_dbm + to_db(self._tx.antennas)  # for |x| = 1 at 0 dB gain
        marker_dbm = unit_dbm + 2 * to_db(_MARKER_AMPLITUDE)
        power_dbm = min(self._max_power_dbm, marker_dbm) - attempt.backoff_db
        if attempt.rx_gain_db is not None:
            self._rx.wait(drained_at)
            gains.set_rx(attempt.rx_gain_db)
            gains.set_tx(power_dbm - marker_dbm)
        return min(math.sqrt(from_db(power_dbm - unit_dbm - gains.tx_db)), _MARKER_AMPLITUDE)

    @property
    def _max_loop_delay(self) -> int:
        """The most samples between handing one to the radio and reading it back."""
        return (self._plan.tx_kernel_buffers + self._plan.kernel_buffers + 3) * self._plan.block

    def _sound(self, amplitude: float, attempt: _Attempt, antenna: int) -> bool:
        """Send a marker on every antenna, and take the offset from it if `antenna` hears it."""
        # Other radios hear it too, and an earlier one of this radio's may still be queued.
        marker = make_marker(f"{self._name} {secrets.token_hex()}", attempt.length)
        words, _, _ = to_dac(np.tile(amplitude * marker, (self._tx.antennas, 1)))
        self._rx.wait(self._rx.count + secrets.randbelow(attempt.max_delay + 1))
        earliest = self._rx.count
        sent_at = self._tx.schedule_next(words)
        heard_at = self._listen(marker, earliest, antenna)
        if heard_at is not None:
            heard = self._heard(heard_at, len(marker), antenna)
            has_moved = abs(heard_at - sent_at - self.offset) > 1
            self.leak_check.restart(amplitude * marker, heard, has_moved)
            self._elapsed.note_marker(has_moved)
            self.heard_at, self.offset = heard_at, heard_at - sent_at
        return heard_at is not None

    def _heard(self, start: int, length: int, antenna: int) -> ComplexArray:
        words, _ = self._rx.read(start, length)
        return from_adc(words[antenna])[0]

    def _listen(self, marker: ComplexArray, earliest: int, antenna: int) -> int | None:
        def search(start: int, lags: int) -> int | None:
            index = find_marker(self._heard(start, lags + len(marker) - 1, antenna), marker)
            return None if index is None else start + index

        step = max(self._plan.block, len(marker))
        for start in range(earliest, earliest + self._max_loop_delay, step):
            if (found := search(start, step)) is not None:
                # Near the edge of a step, this may be a sidelobe of a peak that lies just past it.
                return search(found - _PEAK_SPREAD, 2 * _PEAK_SPREAD) or found
        return None

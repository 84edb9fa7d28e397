"""One board of an array: its radio, its gains, and its clock and carrier relative to the leader's."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from hil.errors import BoardError, RadioError
from hil.phy.retiming import REACH, ClockMap
from hil.radio.array.track import MarkerTrack
from hil.radio.protocol import Capture, Pending, Radio, RadioFlag, batching
from hil.units import ComplexArray, dbm_to_w

_Result = TypeVar("_Result")
_MARGIN_SAMPLES = REACH + 3  # plus 3: markers that arrive after a capture is requested may shift its window
_HIGHEST_PEAK = 0.999  # of full scale, so that rounding cannot carry it over


class Board:
    """Its radio's errors are raised as `BoardError`, with the board's name."""

    leader: MarkerTrack  # the leader's markers, as it hears them
    own: MarkerTrack | None = None  # and its own, unless it is the leader

    def __init__(self, name: str, radio: Radio, first_antenna: int, fixed_rx_gain_db: float | None) -> None:
        self.name, self.info, self.fixed_rx_gain_db = name, radio.info, fixed_rx_gain_db
        self.antennas = slice(first_antenna, first_antenna + self.info.antennas)  # of the array's
        self._radio, self._batching = radio, batching(radio)
        self.tx_gain_db = self.rx_gain_db = math.nan

    @property
    def tx_full_scale_w(self) -> float:
        return dbm_to_w(self.info.tx_full_scale_dbm + self.tx_gain_db)

    @property
    def rx_full_scale_w(self) -> float:
        return dbm_to_w(self.info.rx_full_scale_dbm - self.rx_gain_db)

    def set_tx_full_scale(self, power_dbm: float) -> bool:
        """Unmute it. Return whether the gain moved."""
        before_db, wanted_db = self.tx_gain_db, power_dbm - self.info.tx_full_scale_dbm
        self.tx_gain_db = self._naming_board(partial(self._radio.set_tx_gain, wanted_db))
        return self.tx_gain_db != before_db

    def set_rx_full_scale(self, power_dbm: float) -> bool:
        before_db, fixed_db = self.rx_gain_db, self.fixed_rx_gain_db
        wanted_db = self.info.rx_full_scale_dbm - power_dbm if fixed_db is None else fixed_db
        self.rx_gain_db = self._naming_board(partial(self._radio.set_rx_gain, wanted_db))
        return self.rx_gain_db != before_db

    def forget_phases(self) -> None:
        for track in filter(None, (self.leader, self.own)):
            track.forget_phase()

    def window(self, start: int, length: int) -> tuple[int, int]:
        """The (start, length) to capture on this board, for a span of the leader's sample indices."""
        return self.leader.predicted(start).window(start, length, _MARGIN_SAMPLES)

    def resample_to_leader(self, capture: Capture, start: int, length: int) -> ComplexArray:
        return self.leader.smoothed(start, length).as_sent(capture.samples, capture.start, start, length)

    @staticmethod
    def flags_within(capture: Capture) -> frozenset[RadioFlag]:
        """The window's margins may reach into a burst of the array's own, which clips and does no harm."""
        if RadioFlag.CLIPPED in capture.flags:
            parts = np.maximum(np.abs(capture.samples.real), np.abs(capture.samples.imag))
            if parts[:, _MARGIN_SAMPLES:-_MARGIN_SAMPLES].max(initial=0) < _HIGHEST_PEAK * parts.max():
                return capture.flags - {RadioFlag.CLIPPED}
        return capture.flags

    def sending_map(self, at: float) -> ClockMap:
        """From the leader's transmitter to its own, by way of its receiver, which hears both."""
        leader = self.leader.predicted(at)
        own = (self.own or self.leader).predicted(leader.heard_at if self.own else at)
        index = own.sent(leader.heard_at)
        rotation = leader.phase_rad - own.phase(index), leader.rad_per_sample - own.rad_per_sample
        return ClockMap(at, index, leader.ratio / own.ratio, *rotation)

    def resample_from_leader(self, start: int, samples: ComplexArray) -> tuple[int, ComplexArray]:
        """Resample and rotate a burst, so that it leaves this board as if the leader sent it at `start`."""
        if self.own is None:
            return start, samples
        first, retimed = self.sending_map(start + samples.shape[1] / 2).as_heard(samples, start)
        if np.abs(samples.view(np.float32)).max() <= 1:  # then only the ringing at its edges would clip
            parts = retimed.view(np.float32)
            np.clip(parts, -_HIGHEST_PEAK, _HIGHEST_PEAK, out=parts)
        return first, retimed

    def post_bursts(self, bursts: Sequence[tuple[int, ComplexArray]]) -> Pending[list[frozenset[RadioFlag]]]:
        return partial(self._naming_board, self._naming_board(partial(self._batching.post_bursts, bursts)))

    def post_captures(self, windows: Sequence[tuple[int, int]]) -> Pending[list[Capture]]:
        return partial(self._naming_board, self._naming_board(partial(self._batching.post_captures, windows)))

    def now(self) -> int:
        return self._naming_board(self._radio.now)

    def take_slips(self) -> frozenset[RadioFlag]:
        return self._naming_board(self._radio.take_slips)

    def mute(self) -> None:
        self._naming_board(self._radio.mute)

    def close(self) -> None:
        self._radio.close()

    def _naming_board(self, action: Callable[[], _Result]) -> _Result:
        try:
            return action()
        except RadioError as error:
            raise BoardError(self.name, str(error)) from None

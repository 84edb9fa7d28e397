"""The `Radio` that several boards make together. Its sample indices are the leader's transmitter's."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from hil.errors import InputError
from hil.radio.array.board import Board
from hil.radio.array.gains import Gains
from hil.radio.array.markers import Markers, Slot
from hil.radio.array.returns import ReturnWatch
from hil.radio.array.search import align
from hil.radio.protocol import Capture, Pending, RadioFlag, RadioInfo
from hil.units import ComplexArray, RealArray, w_to_dbm

_log = logging.getLogger(__name__)
_MISSED_MARKER = "lock_lost"
_NEAR_SAMPLES = 1024  # a slot that follows a capture this closely is waited for, to know its phase at the end


class BoardArray:
    """`boards` are those that work, the leader first. The others' antennas send nothing, and read zeros.

    It stays aligned only while its user reserves marker slots, close to the captures whose phases matter.
    """

    def __init__(
        self, boards: Sequence[Board], info: RadioInfo, marker_w: float, margin_s: float, watch: ReturnWatch
    ) -> None:
        self.boards, self.info, self._margin_s, self._watch = boards, info, margin_s, watch
        self._markers, self._gains = Markers(boards, marker_w), Gains(boards, info)
        self.slot_samples = self._markers.slot_samples
        self.groups = [list(range(info.antennas))[board.antennas] for board in boards]
        self.identities = {board.name: board.info.identity for board in boards}
        self._slots_at: list[int] = []
        self._faults: set[tuple[str, str]] = set()
        self._newest = 0  # the sample index at the last `now`
        self._align()
        self.info = self._gains.keep_rx_under(w_to_dbm(self._markers.most_rx_full_scale_w()))

    @property
    def absent(self) -> tuple[str, ...]:
        return self._watch.names

    @property
    def has_returned(self) -> bool:
        return self._watch.has_returned

    def reserve_slot(self, at: int) -> None:
        self._slots_at.append(at)

    def phase_errors_rad(self, slot_at: int) -> RealArray:
        errors_rad = np.zeros(self.info.antennas)
        for board in self.boards:
            errors_rad[board.antennas] = self._markers.phase_error_rad(board, slot_at)
        return errors_rad

    def take_faults(self) -> set[tuple[str, str]]:
        faults, self._faults = self._faults, set()
        return faults

    def now(self) -> int:
        self._newest = self.boards[0].now()
        return self._newest

    def transmit(self, start: int, samples: ComplexArray) -> frozenset[RadioFlag]:
        return self.post_bursts([(start, samples)])()[0]

    def capture(self, start: int, length: int) -> Capture:
        return self.post_captures([(start, length)])()[0]

    def post_bursts(self, bursts: Sequence[tuple[int, ComplexArray]]) -> Pending[list[frozenset[RadioFlag]]]:
        slots_at, self._slots_at = self._slots_at, []
        for _, samples in bursts:
            if samples.ndim != 2 or len(samples) != self.info.antennas or not samples.size:
                raise InputError(
                    f"A burst must be shaped ({self.info.antennas}, samples), not {samples.shape}."
                )
        if past := self._markers.take_due(self._newest - self.slot_samples):  # they sharpen the prediction
            self._post_captures(past, [])()
        slots = [] if self._gains.is_muted else [self._markers.slot(at) for at in slots_at]
        pending = []
        for number, board in enumerate(self.boards):
            scale = np.complex64(self._gains.tx_scale(board))
            own = [
                board.resample_from_leader(int(start), scale * samples[board.antennas])
                for start, samples in bursts
            ]
            pending.append(board.post_bursts([*(slot[number].burst for slot in slots), *own]))

        def flags() -> list[frozenset[RadioFlag]]:
            joined = [frozenset().union(*each) for each in zip(*(wait() for wait in pending), strict=True)]
            for slot, raised in zip(slots, joined, strict=False):
                if RadioFlag.LATE not in raised:
                    self._markers.expect(slot)
            return joined[len(slots) :]

        return flags

    def post_captures(self, windows: Sequence[tuple[int, int]]) -> Pending[list[Capture]]:
        windows = [(int(start), int(length)) for start, length in windows]
        return self._post_captures(self._markers.take_due(max(map(sum, windows)) + _NEAR_SAMPLES), windows)

    def _post_captures(self, slots: list[Slot], windows: Sequence[tuple[int, int]]) -> Pending[list[Capture]]:
        pending = [
            board.post_captures(
                [*(self._markers.window(board, slot) for slot in slots), *(board.window(*w) for w in windows)]
            )
            for board in self.boards
        ]

        def captures() -> list[Capture]:
            heard = [wait() for wait in pending]
            for board, own in zip(self.boards, heard, strict=True):
                for slot, capture in zip(slots, own, strict=False):
                    if not self._markers.follow(board, slot, capture):
                        self._faults.add((board.name, _MISSED_MARKER))
            by_window = zip(*(own[len(slots) :] for own in heard), strict=True)
            return [self._joined(*window, parts) for window, parts in zip(windows, by_window, strict=True)]

        return captures

    def set_tx_gain(self, gain_db: float) -> float:
        return self._note_gain(*self._gains.set_tx(gain_db))

    def set_rx_gain(self, gain_db: float) -> float:
        return self._note_gain(*self._gains.set_rx(gain_db))

    def take_slips(self) -> frozenset[RadioFlag]:
        """After any board's slip, all are aligned anew."""
        slips = {board: flags for board in self.boards if (flags := board.take_slips())}
        slips = dict.fromkeys(self._markers.lost, frozenset({RadioFlag.OVERFLOW})) | slips
        if slips:
            _log.info("Aligning the boards anew after a slip at %s.", ", ".join(each.name for each in slips))
            self._faults |= {(board.name, flag) for board, flags in slips.items() for flag in flags}
            self._align()
        return frozenset().union(*slips.values())

    def mute(self) -> None:
        self._gains.note_mute()
        self._markers.drop()
        with ExitStack() as every:  # one that fails must not keep the others on the air
            for board in self.boards:
                every.callback(board.mute)

    def close(self) -> None:
        with ExitStack() as every:
            every.callback(self._watch.stop)
            for board in self.boards:
                every.callback(board.close)

    def _align(self) -> None:
        align(self.boards, self._markers, self._margin_s)
        self._newest = 0  # the leader's counter may have gone back
        self._gains.restore()
        self._forget_phases()

    def _note_gain(self, gain_db: float, has_moved: bool) -> float:
        if has_moved:
            self._forget_phases()
        return gain_db

    def _forget_phases(self) -> None:
        self._markers.drop()
        for board in self.boards:
            board.forget_phases()

    def _joined(self, start: int, length: int, captures: Sequence[Capture]) -> Capture:
        samples = np.zeros((self.info.antennas, length), np.complex64)
        for board, capture in zip(self.boards, captures, strict=True):
            scale = np.float32(self._gains.rx_scale(board))
            np.multiply(board.resample_to_leader(capture, start, length), scale, out=samples[board.antennas])
        slipped = {RadioFlag.OVERFLOW} if self._markers.lost else ()
        return Capture(start, samples, frozenset(slipped).union(*map(Board.flags_within, captures)))

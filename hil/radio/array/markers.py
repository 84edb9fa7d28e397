"""The slots in which an array's boards send their markers, from queueing them to following them.

    | the leader's marker | the second board's | the third's | … |

The receivers are set for the devices' weak signals, and a new gain would turn their phases. So a marker is
made weak in its samples instead.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hil.phy.bursts import SyncSignals, burst_samples, guarded_samples, known_symbols
from hil.phy.estimation import KnownSymbols
from hil.phy.pulse import TAIL_SAMPLES
from hil.radio.array.board import Board
from hil.radio.array.track import SEARCH_SAMPLES, MarkerTrack
from hil.radio.protocol import Capture, RadioFlag
from hil.units import ComplexArray

# The leader's sets the phases of the captures, where 0.2° shows. The others serve only the energy beam.
LEADER_MARKER, OWN_MARKER = known_symbols(1, 128, variant=1), known_symbols(1, 32, variant=1)
MOST_AMPLITUDE = 0.25  # of full scale, as sent and as heard: room for its peaks, and for the boards' carriers
_LEAST_AMPLITUDE = 1 / 1024  # two steps of a 12-bit converter. A marker that then clips still has its phase
_FAINTEST = 1 / 512  # of full scale, as heard: four steps of a 12-bit converter
_REMEMBERED_SLOTS = 64  # more than one batch of orders has beacons
_GUARD_SAMPLES = 64  # a device takes what it hears just before a beacon for noise
_MOST_MISSED = 3  # slots in a row: the board has then slipped, and it was not just a burst of interference
_WAVEFORMS = SyncSignals(antennas=1)


@dataclass(frozen=True)
class Marker:
    sender: Board
    at: int  # by the sender's count
    amplitude: float
    symbols: KnownSymbols
    turn_rad: float = 0.0  # by which the sender's bursts were turned then, to match the leader's

    @property
    def burst(self) -> tuple[int, ComplexArray]:
        """From the sender's last antenna. On the first board of a row, that stands nearest to the others."""
        start, samples = _WAVEFORMS.burst(self.amplitude * self.symbols.symbols, self.at)
        return start, np.pad(samples, ((self.sender.info.antennas - 1, 0), (0, 0)))

    def level_at(self, listener: Board) -> float:
        return self.amplitude * math.sqrt(self.sender.tx_full_scale_w / listener.rx_full_scale_w)


Slot = list[Marker]  # one for each board


class Markers:
    """`boards` begin with the leader. No marker is stronger than `most_w`."""

    def __init__(self, boards: Sequence[Board], most_w: float) -> None:
        self._boards, self.most_w = boards, most_w
        self.slot_samples = self._offset(len(boards)) + _GUARD_SAMPLES
        self._queued: list[Slot] = []
        self._missed = dict.fromkeys(boards, 0)  # in a row
        self._turn_errors = {board: deque[tuple[int, float]](maxlen=_REMEMBERED_SLOTS) for board in boards}

    @property
    def lost(self) -> list[Board]:
        return [board for board, missed in self._missed.items() if missed >= _MOST_MISSED]

    def strongest(self, sender: Board) -> float:
        return min(MOST_AMPLITUDE, math.sqrt(self.most_w / sender.tx_full_scale_w))

    def most_rx_full_scale_w(self) -> float:
        """Above this, the faintest marker would be lost in the converters' rounding."""
        tracks = (track for board in self._boards for track in (board.leader, board.own) if track)
        return self.most_w * min(track.path_gain for track in tracks) / _FAINTEST**2

    def slot(self, at: int) -> Slot:
        leader, *others = self._boards
        loudest = self._amplitude(leader, {board: board.leader for board in self._boards})
        slot = [Marker(leader, at, loudest, LEADER_MARKER)]
        for turn, board in enumerate(others, start=1):
            assert board.own is not None
            own_at = round(board.leader.predicted(at).heard(at + self._offset(turn)))
            amplitude = self._amplitude(board, {board: board.own})
            slot.append(Marker(board, own_at, amplitude, OWN_MARKER, board.sending_map(at).phase_rad))
        return slot

    def expect(self, slot: Slot) -> None:
        """Once every board has taken its marker in time."""
        self._queued.append(slot)

    def drop(self) -> None:
        """For slots that will not be sent, or that would be heard at another gain."""
        self._queued.clear()

    def restart(self) -> None:
        self.drop()
        self._missed = dict.fromkeys(self._boards, 0)

    def take_due(self, latest_at: int) -> list[Slot]:
        due = [slot for slot in self._queued if slot[0].at <= latest_at]
        del self._queued[: len(due)]
        return due

    def window(self, board: Board, slot: Slot) -> tuple[int, int]:
        turn, at = self._boards.index(board), slot[0].at
        length = self._offset(turn) + burst_samples(slot[turn].symbols.length)
        return board.leader.predicted(at).window(at - TAIL_SAMPLES, length, SEARCH_SAMPLES)

    def follow(self, board: Board, slot: Slot, capture: Capture) -> bool:
        """Return False if the board has missed a marker. One that is no longer held is passed over."""
        if RadioFlag.LATE in capture.flags:
            return True
        leaders, own = slot[0], slot[self._boards.index(board)]
        is_heard = board.leader.take(capture, leaders.at, leaders.level_at(board))
        if is_heard and board.own is not None:
            is_heard = board.own.take(capture, own.at, own.level_at(board))
            self._turn_errors[board].append(
                (leaders.at, own.turn_rad - board.sending_map(leaders.at).phase_rad)
            )
        self._missed[board] = 0 if is_heard else self._missed[board] + 1
        return is_heard

    def turn_error_rad(self, board: Board, slot_at: int) -> float:
        """By how much its bursts led the leader's in phase, at a slot that has been followed."""
        return next((error for at, error in reversed(self._turn_errors[board]) if at == slot_at), 0.0)

    def _amplitude(self, sender: Board, tracks: dict[Board, MarkerTrack]) -> float:
        gain = max(track.path_gain / listener.rx_full_scale_w for listener, track in tracks.items())
        unclipped = MOST_AMPLITUDE / math.sqrt(gain * sender.tx_full_scale_w) if gain else math.inf
        return min(max(unclipped, _LEAST_AMPLITUDE), self.strongest(sender))

    @staticmethod
    def _offset(turn: int) -> int:
        """From the slot's time to that of the marker with this number."""
        return turn and guarded_samples(LEADER_MARKER.length) + (turn - 1) * guarded_samples(
            OWN_MARKER.length
        )

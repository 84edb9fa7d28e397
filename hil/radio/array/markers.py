"""The slots in which an array's boards send their markers, from queueing them to tracking them.

    | the leader's marker | the second board's | the third's | … |

The receivers are set for the devices' weak signals, and a new gain would rotate their phases. So a marker is
attenuated digitally instead.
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

# The leader's marker is longer: it sets the captures' phases, where 0.2° of error shows in the MSE. The
# others only steer the energy beam.
LEADER_MARKER, OWN_MARKER = known_symbols(1, 128, variant=1), known_symbols(1, 32, variant=1)
MAX_AMPLITUDE = 0.25  # of full scale, as sent and as heard: room for its peaks, and for the boards' carriers
# Two steps of a 12-bit converter. A marker that then clips still has its phase.
_MIN_SENT_AMPLITUDE = 1 / 1024
_MIN_RECEIVED_AMPLITUDE = 1 / 512  # of full scale, as heard: four steps of a 12-bit converter
_REMEMBERED_SLOTS = 64  # more than the beacons in one batch of commands
_GUARD_SAMPLES = 64  # a device takes what it hears just before a beacon for noise
_MAX_MISSED = 3  # slots in a row: the board has then slipped, and it was not just a burst of interference
_BURSTS = SyncSignals()


@dataclass(frozen=True)
class Marker:
    sender: Board
    at: int  # the sender's sample index
    amplitude: float
    symbols: KnownSymbols
    rotation_rad: float = 0.0  # applied to the sender's bursts at that time, to match the leader's phase

    @property
    def burst(self) -> tuple[int, ComplexArray]:
        """From the sender's last antenna. On the first board of a row, that stands nearest to the others."""
        start, samples = _BURSTS.burst(self.amplitude * self.symbols.symbols, self.at)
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
        self._phase_errors = {board: deque[tuple[int, float]](maxlen=_REMEMBERED_SLOTS) for board in boards}

    @property
    def lost(self) -> list[Board]:
        return [board for board, missed in self._missed.items() if missed >= _MAX_MISSED]

    def strongest(self, sender: Board) -> float:
        return min(MAX_AMPLITUDE, math.sqrt(self.most_w / sender.tx_full_scale_w))

    def most_rx_full_scale_w(self) -> float:
        """Above this, the faintest marker would be lost in the converters' rounding."""
        tracks = (track for board in self._boards for track in (board.leader, board.own) if track)
        return self.most_w * min(track.path_gain for track in tracks) / _MIN_RECEIVED_AMPLITUDE**2

    def slot(self, at: int) -> Slot:
        leader, *others = self._boards
        loudest = self._amplitude(leader, {board: board.leader for board in self._boards})
        slot = [Marker(leader, at, loudest, LEADER_MARKER)]
        for number, board in enumerate(others, start=1):
            assert board.own is not None
            own_at = round(board.leader.predicted(at).heard(at + self._offset(number)))
            amplitude = self._amplitude(board, {board: board.own})
            slot.append(Marker(board, own_at, amplitude, OWN_MARKER, board.sending_map(at).phase_rad))
        return slot

    def expect(self, slot: Slot) -> None:
        """Call once every board has queued its marker in time."""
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
        number, at = self._boards.index(board), slot[0].at
        length = self._offset(number) + burst_samples(slot[number].symbols.length)
        return board.leader.predicted(at).window(at - TAIL_SAMPLES, length, SEARCH_SAMPLES)

    def follow(self, board: Board, slot: Slot, capture: Capture) -> bool:
        """Return False if the board has missed a marker. A capture that came too late is skipped."""
        if RadioFlag.LATE in capture.flags:
            return True
        leaders, own = slot[0], slot[self._boards.index(board)]
        is_heard = board.leader.take(capture, leaders.at, leaders.level_at(board))
        if is_heard and board.own is not None:
            is_heard = board.own.take(capture, own.at, own.level_at(board))
            self._phase_errors[board].append(
                (leaders.at, own.rotation_rad - board.sending_map(leaders.at).phase_rad)
            )
        self._missed[board] = 0 if is_heard else self._missed[board] + 1
        return is_heard

    def phase_error_rad(self, board: Board, slot_at: int) -> float:
        """By how much its bursts led the leader's in phase, at a slot that has been tracked."""
        return next((error for at, error in reversed(self._phase_errors[board]) if at == slot_at), 0.0)

    def _amplitude(self, sender: Board, tracks: dict[Board, MarkerTrack]) -> float:
        gain = max(track.path_gain / listener.rx_full_scale_w for listener, track in tracks.items())
        unclipped = MAX_AMPLITUDE / math.sqrt(gain * sender.tx_full_scale_w) if gain else math.inf
        return min(max(unclipped, _MIN_SENT_AMPLITUDE), self.strongest(sender))

    @staticmethod
    def _offset(number: int) -> int:
        """From the slot's time to that of the marker with this number."""
        first, each = guarded_samples(LEADER_MARKER.length), guarded_samples(OWN_MARKER.length)
        return number and first + (number - 1) * each

"""How well a device follows the access point's clock, as it reports."""

from collections import deque

from hil.protocol.lock import Lock, LockEvent, after
from hil.protocol.messages import Report

_SEARCHES_BEFORE_OUT_OF_REACH = 3  # each from other antennas, so that one fade does not decide it
_UNSURE_OVER_TRAINED = 3  # the frequency's standard error over that after training, at which to train again
_UNSURE_REPORTS = 3  # in a row: after one long gap, the next rounds' beacons settle it by themselves


class LockTracker:
    def __init__(self) -> None:
        self.state = Lock.SEARCHING
        self.failed_searches = 0  # in a row, in which it heard nothing at all
        self.carrier_offset_hz = 0.0
        self._stds_hz, self._trained_std_hz = deque([0.0], maxlen=_UNSURE_REPORTS), 0.0
        self._is_unsure = False

    @property
    def hears_nothing(self) -> bool:
        return self.failed_searches >= _SEARCHES_BEFORE_OUT_OF_REACH

    def is_unsure(self, tolerable_hz: float) -> bool:
        """Once found so, it stays so until it has trained: the rounds may have stopped for that."""
        self._is_unsure |= min(self._stds_hz) > max(_UNSURE_OVER_TRAINED * self._trained_std_hz, tolerable_hz)
        return self._is_unsure

    def take(self, report: Report) -> None:
        self.state = report.lock
        if report.downlink_gain:  # it has tracked a beacon
            self.carrier_offset_hz = report.carrier_offset_hz
            self._stds_hz.append(report.carrier_offset_std_hz)

    def reset(self) -> None:
        """For when the access point knows before the device does that the lock is void."""
        self.state = after(self.state, LockEvent.RESET)

    def note_search(self, heard_nothing: bool) -> None:
        self.failed_searches = self.failed_searches + 1 if heard_nothing else 0

    def note_training(self, report: Report) -> None:
        self._trained_std_hz, self._is_unsure = report.carrier_offset_std_hz, False

"""How well a device follows the access point's clock, by its own account."""

from hil.protocol.lock import Lock, LockEvent, after
from hil.protocol.messages import Report

_SEARCHES_BEFORE_OUT_OF_REACH = 3  # each from other antennas, so that one fade does not decide it
_UNSURE_OVER_TRAINED = 3  # doubt about the frequency, over what training left: training again then pays


class LockView:
    def __init__(self) -> None:
        self.state = Lock.SEARCHING
        self.failed_searches = 0  # in a row, in which it heard nothing at all
        self.carrier_offset_hz = 0.0
        self._offset_std_hz = self._trained_std_hz = 0.0

    @property
    def hears_nothing(self) -> bool:
        return self.failed_searches >= _SEARCHES_BEFORE_OUT_OF_REACH

    def is_unsure(self, tolerable_hz: float) -> bool:
        return self._offset_std_hz > max(_UNSURE_OVER_TRAINED * self._trained_std_hz, tolerable_hz)

    def take(self, report: Report) -> None:
        self.state = report.lock
        if report.downlink_gain:  # it has tracked a beacon
            self.carrier_offset_hz = report.carrier_offset_hz
            self._offset_std_hz = report.carrier_offset_std_hz

    def reset(self) -> None:
        """For when the access point knows before the device does that the lock is void."""
        self.state = after(self.state, LockEvent.RESET)

    def note_search(self, heard_nothing: bool) -> None:
        self.failed_searches = self.failed_searches + 1 if heard_nothing else 0

    def note_training(self, report: Report) -> None:
        self._trained_std_hz = report.carrier_offset_std_hz

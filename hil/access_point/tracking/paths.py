"""A device's reported downlink, and a rough uplink from its ranging. They need not be reciprocal."""

from hil.protocol.lock import Lock
from hil.protocol.messages import Report
from hil.units import ComplexArray


class ReportedCsi:
    def __init__(self) -> None:
        self.downlink: ComplexArray | None = None  # as the device reported it from a beacon
        # The one before, unless a new lock or gain at the device has come between the two.
        self.earlier_downlink: ComplexArray | None = None
        self._is_unbroken = False
        self._word: ComplexArray | None = None  # the uplink at its last ranging word, over ‖downlink‖ then

    def take(self, report: Report) -> None:
        if report.downlink:
            self.earlier_downlink = self.downlink if self._is_unbroken else None
            self.downlink, self._is_unbroken = report.downlink_vector, True
        if report.gain_changed or report.lock is not Lock.LOCKED:
            self._is_unbroken = False

    def take_word(self, uplink: ComplexArray, downlink_gain: float) -> None:
        self._word = uplink / downlink_gain**0.5

    def rough_uplink(self, downlink_gain: float) -> ComplexArray | None:
        """Good enough to set levels by. Until a word has been heard, the downlink stands in for it."""
        return self.downlink if self._word is None else self._word * downlink_gain**0.5

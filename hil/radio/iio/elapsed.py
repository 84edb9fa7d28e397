"""Finds received samples that were lost without a flag, by holding their count against the time.

The count always lags the time: by the link's delay, by the block that is filling, and by any backlog. A
backlog drains, whereas a loss adds to the lag for good.
"""

import math
from collections.abc import Callable

from hil.radio.iio.plan import StreamPlan
from hil.radio.iio.streams import Receiver

_JITTER_S = 0.03  # of a busy host. A loss that is shorter than this and one block cannot be told from it
_DRAIN_S = 0.5  # for a backlog on a link with little to spare, beside the time that the queue holds
_CLOCK_DRIFT = 1e-3  # the host's clock may be slewed by 500 ppm, and the radio's trimmed by 200
_MOST_FALSE_ALARMS = 2  # in a row: the radio then does not run in real time, as an emulator may not


class ElapsedTime:
    def __init__(self, clock_s: Callable[[], float | None], rx: Receiver, plan: StreamPlan) -> None:
        self._clock_s, self._rx, self._rate_hz = clock_s, rx, plan.rate_hz
        self._tolerance_s = plan.block / plan.rate_hz + _JITTER_S
        self._patience = plan.rx_queue + round(_DRAIN_S * plan.rate_hz)
        self._least_lag_s = math.inf
        self._read_at_s = -math.inf
        self._has_lost = False
        self._false_alarms = 0

    def note_marker(self, has_moved: bool) -> None:
        """Lost samples always move the marker, so it tells whether the last alarm was true."""
        if self._has_lost:
            self._false_alarms, self._has_lost = 0 if has_moved else self._false_alarms + 1, False

    def restart(self) -> None:
        """Forgive what has been lost so far."""
        self._least_lag_s, self._has_lost = math.inf, False
        self._is_behind()

    def shows_loss(self) -> bool:
        """Waits for a count that is behind to catch up."""
        give_up_at = self._rx.count + self._patience
        while not self._has_lost and self._is_behind():
            self._has_lost = self._rx.count >= give_up_at
            self._rx.wait(self._rx.count + 1)
        return self._has_lost

    def _is_behind(self) -> bool:
        # With the count taken on both sides of the time, a pause of this thread can only excuse the stream.
        before, time_s, after = self._rx.count, self._clock_s(), self._rx.count
        if time_s is None or self._false_alarms >= _MOST_FALSE_ALARMS:
            return False
        drifted_s = self._least_lag_s + _CLOCK_DRIFT * (time_s - self._read_at_s)
        self._least_lag_s, self._read_at_s = min(drifted_s, time_s - before / self._rate_hz), time_s
        return time_s - after / self._rate_hz > self._least_lag_s + self._tolerance_s

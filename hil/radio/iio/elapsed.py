"""Detects received samples that were lost without a flag, by comparing the sample index with a clock.

The index always lags the clock: by the link's delay, by the block that is filling, and by any backlog. A
backlog drains, whereas a loss adds to the lag permanently.
"""

import math
from collections.abc import Callable

from hil.radio.iio.plan import StreamPlan
from hil.radio.iio.streams import Receiver

_JITTER_S = 0.03  # allowed for a busy host. A loss shorter than this plus one block goes undetected
_DRAIN_S = 0.5  # allowed for a backlog to drain over a nearly full link, on top of the queue's length
_CLOCK_DRIFT = 1e-3  # the host's clock may be slewed by 500 ppm, and the radio's trimmed by 200
_MAX_FALSE_ALARMS = 2  # in a row. The check then stops: an emulator may not run in real time


class ElapsedTime:
    def __init__(self, clock_s: Callable[[], float | None], rx: Receiver, plan: StreamPlan) -> None:
        self._clock_s, self._rx, self._rate_hz = clock_s, rx, plan.rate_hz
        self._tolerance_s = plan.block / plan.rate_hz + _JITTER_S
        self._catch_up_samples = plan.rx_queue + round(_DRAIN_S * plan.rate_hz)
        self._baseline_lag_s = math.inf
        self._read_at_s = -math.inf
        self._has_lost = False
        self._false_alarms = 0

    def note_marker(self, has_moved: bool) -> None:
        """A real loss shifts the marker's delay, so an unchanged delay means that the alarm was false."""
        if self._has_lost:
            self._false_alarms, self._has_lost = 0 if has_moved else self._false_alarms + 1, False

    def restart(self) -> None:
        """Take the present lag as the baseline."""
        self._baseline_lag_s, self._has_lost = math.inf, False
        self._is_behind()

    def shows_loss(self) -> bool:
        """If the stream is behind, this waits to see whether it catches up."""
        give_up_at = self._rx.count + self._catch_up_samples
        while not self._has_lost and self._is_behind():
            self._has_lost = self._rx.count >= give_up_at
            self._rx.wait(self._rx.count + 1)
        return self._has_lost

    def _is_behind(self) -> bool:
        # The index is read before and after the clock, so that a pause of this thread raises no alarm.
        before, time_s, after = self._rx.count, self._clock_s(), self._rx.count
        if time_s is None or self._false_alarms >= _MAX_FALSE_ALARMS:
            return False
        drifted_s = self._baseline_lag_s + _CLOCK_DRIFT * (time_s - self._read_at_s)
        self._baseline_lag_s, self._read_at_s = min(drifted_s, time_s - before / self._rate_hz), time_s
        return time_s - after / self._rate_hz > self._baseline_lag_s + self._tolerance_s

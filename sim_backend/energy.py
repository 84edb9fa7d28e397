"""The true energy that each radio has radiated and received."""

import numpy as np

from sim_backend.air import Air
from sim_backend.frontend import mean_power
from sim_backend.station import Station
from sim_backend.wire import Samples

_PIECE = 1 << 15


class EnergyLedger:
    """It must be settled before the channel or a tone changes, and before bursts are forgotten.

    At the access point the devices' signals add in power, as independent signals do.
    """

    def __init__(self, air: Air, tick_s: float, time: float) -> None:
        self._air, self._tick_s, self._time = air, tick_s, time
        self.received_j = np.zeros(len(air.stations))
        self.radiated_j = np.zeros(len(air.stations))

    def settle(self, time: float) -> None:
        if time <= self._time:
            return
        gains = self._air.channel.response(time).astype(np.complex64)
        for source in self._air.stations:
            sample_s = self._tick_s / source.samples_per_tick
            window = source.whole_count_at(self._time), source.whole_count_at(time)
            for start, end in source.timeline.busy(*window):
                for low in range(start, end, _PIECE):
                    sent = source.timeline.read(low, min(low + _PIECE, end))
                    self._count(source, sent, sent.shape[1] * sample_s, gains, low)
            for tone in source.tones:
                self._count(source, tone.amplitudes[:, None], (time - self._time) * self._tick_s, gains)
        self._time = time

    def _count(
        self, source: Station, sent: Samples, duration_s: float, gains: Samples, start: int | None = None
    ) -> None:
        radiated_j = mean_power(sent).sum() * duration_s
        self.radiated_j[source.index] += radiated_j
        if start is not None and not self._air.channel.is_flat_and_still:
            for receiver in self._air.heard_by(source):
                first = round(receiver.count_at(source.tx_time_of(start)))
                length = max(round(duration_s / self._tick_s * receiver.samples_per_tick), 1)
                arrived = self._air.signals(receiver, first, length, [source])
                self.received_j[receiver.index] += mean_power(arrived).sum() * duration_s
        elif source.index == 0:
            self.received_j[1:] += mean_power(gains.T @ sent) * duration_s
        else:
            self.received_j[0] += np.sum(np.abs(gains[:, source.index - 1]) ** 2) * radiated_j

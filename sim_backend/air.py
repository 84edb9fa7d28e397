"""The radios, and the channel between them over time."""

import math
from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from sim_backend.channel import Channel
from sim_backend.propagation import Window, add_arrivals
from sim_backend.randomness import WhiteNoise
from sim_backend.settings import Settings
from sim_backend.station import Station
from sim_backend.wire import Samples

_LONGEST_WINDOW = 1 << 15


@dataclass(frozen=True)
class Interference:
    radio: int
    start: float
    end: float
    power_w: float
    noise: WhiteNoise


class Air:
    def __init__(self, settings: Settings, power_on: float) -> None:
        self._settings = settings
        self.stations = [Station(settings, index, power_on) for index in range(settings.devices + 1)]
        self.interference: list[Interference] = []
        self._changes = [-math.inf]
        self._channels = [Channel(settings, 0, power_on, np.zeros(settings.devices))]

    @property
    def channel(self) -> Channel:
        """The newest."""
        return self._channels[-1]

    def change_channel(self, time: float, channel: Channel) -> None:
        if self._changes[-1] == time:
            self._channels[-1] = channel
        else:
            self._changes.append(time)
            self._channels.append(channel)

    def heard_by(self, receiver: Station) -> list[Station]:
        return self.stations[1:] if receiver.index == 0 else self.stations[:1]

    def add_signals(self, total: Samples, receiver: Station, start: int, sources: list[Station]) -> None:
        """Add to `total` what reaches the receiver's antennas from count `start` on."""
        tick_s = 1 / self._settings.sample_rate_hz
        done = 0
        while done < total.shape[1]:
            length = min(total.shape[1] - done, _LONGEST_WINDOW)
            following = bisect_right(self._changes, receiver.time_of(start + done + 0.5))
            if following < len(self._changes):
                change = round(receiver.count_at(self._changes[following]))
                length = min(length, max(change - start - done, 1))
            window = Window.of(receiver, start + done, length)
            for source in sources:
                add_arrivals(
                    total[:, done : done + length], source, window, self._channels[following - 1], tick_s
                )
            done += length

    def signals(self, receiver: Station, start: int, length: int, sources: list[Station]) -> Samples:
        total = np.zeros((receiver.antennas, length), np.complex64)
        self.add_signals(total, receiver, start, sources)
        return total

    def add_interference(self, total: Samples, receiver: Station, start: int) -> None:
        for burst in self.interference:
            if burst.radio != receiver.index:
                continue
            low = max(round(receiver.count_at(burst.start)), start)
            high = min(round(receiver.count_at(burst.end)), start + total.shape[1])
            if low < high:
                noise = burst.noise.window(receiver.antennas, low, high - low, burst.power_w)
                total[:, low - start : high - start] += noise

    def stored_bytes(self) -> int:
        return sum(station.timeline.size_bytes for station in self.stations)

    def forget_before(self, time: float) -> None:
        for station in self.stations:
            station.timeline.forget_before(station.tx_count_at(time))
        self.interference = [burst for burst in self.interference if burst.end > time]
        stale = bisect_right(self._changes, time) - 1
        del self._changes[1 : stale + 1], self._channels[:stale]

"""The radios, and the channel between them over time."""

import math
from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from sim_backend.channel import Channels
from sim_backend.coupling import array_paths, device_paths, own_paths
from sim_backend.filters import HALF_WIDTH
from sim_backend.propagation import Window, add_arrivals
from sim_backend.randomness import WhiteNoise
from sim_backend.settings import Settings
from sim_backend.station import Station
from sim_backend.wire import Samples

_LONGEST_WINDOW = 1 << 15


@dataclass(frozen=True)
class Generator:
    """A steady tone, the same on every antenna."""

    cycles_per_sample: float

    def window(self, antennas: int, start: int, length: int, power: float) -> Samples:
        cycles = self.cycles_per_sample * np.arange(length) + self.cycles_per_sample * start % 1
        return np.tile((power**0.5 * np.exp(2j * np.pi * cycles)).astype(np.complex64), (antennas, 1))


@dataclass(frozen=True)
class Interference:
    radio: int
    start: float
    end: float
    power_w: float
    source: WhiteNoise | Generator


class Air:
    def __init__(self, settings: Settings, power_on: float) -> None:
        self._settings = settings
        self.stations = [Station(settings, index, power_on) for index in range(settings.stations)]
        self.devices = [each for each in self.stations if each.is_device]
        self.boards = [each for each in self.stations if not each.is_device]  # the access point's
        self.interference: list[Interference] = []
        self._changes = [-math.inf]
        self._channels = [Channels.drawn(settings, 0, power_on, np.zeros(settings.devices))]
        self._array_paths, self._device_leak = array_paths(settings), own_paths(settings, 1, 0.0)
        self._device_paths = device_paths(settings) if settings.coupling else None

    @property
    def channels(self) -> Channels:
        """The latest draw."""
        return self._channels[-1]

    def change_channels(self, time: float, channels: Channels) -> None:
        if self._changes[-1] == time:
            self._channels[-1] = channels
        else:
            self._changes.append(time)
            self._channels.append(channels)

    def heard_by(self, receiver: Station) -> list[Station]:
        """The radios at the other end of its link."""
        return self.boards if receiver.is_device else self.devices

    def add_reception(self, total: Samples, receiver: Station, start: int) -> None:
        """Add to `total` all but the noise, from sample `start` on, as the receiver's filters pass it.

        With `settings.filters`, that takes in the HALF_WIDTH samples on each side.
        """
        reach = HALF_WIDTH * self._settings.filters
        arriving = np.zeros((len(total), total.shape[1] + 2 * reach), np.complex64) if reach else total
        self.add_signals(arriving, receiver, start - reach, self._audible_to(receiver))
        self._add_interference(arriving, receiver, start - reach)
        if reach:
            total += receiver.frontend.rx.filtered(arriving)

    def transmit_noise_w(self, receiver: Station, time: float) -> Samples:
        """The covariance, in each sample, of all the transmitters' noise at the receiver's antennas."""
        rate_hz = self._settings.sample_rate_hz * receiver.samples_per_tick
        ends = self._audible_to(receiver)
        densities = np.concatenate([source.frontend.tx_noise_w_per_hz() for source in ends])
        link = (self.channels.downlink if receiver.is_device else self.channels.uplink).response(time)

        def gains_from(source: Station) -> Samples:
            if (stray := self._stray_path(source, receiver)) is not None:
                return stray
            if receiver.is_device:
                return link[None, source.array_ports, receiver.index - 1]
            return link[receiver.array_ports, source.index - 1, None]

        gains = np.hstack([gains_from(source) for source in ends])
        return (gains * densities * rate_hz) @ gains.conj().T

    def add_signals(self, total: Samples, receiver: Station, start: int, sources: list[Station]) -> None:
        """Add to `total` what reaches the receiver's antennas from sample `start` on."""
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
                path = self._stray_path(source, receiver)
                route = self._channels[following - 1].leaving(source.radio) if path is None else path
                add_arrivals(total[:, done : done + length], source, window, route, tick_s)
            done += length

    def signals(self, receiver: Station, start: int, length: int, sources: list[Station]) -> Samples:
        total = np.zeros((receiver.antennas, length), np.complex64)
        self.add_signals(total, receiver, start, sources)
        return total

    def _audible_to(self, receiver: Station) -> list[Station]:
        if receiver.is_device and self._device_paths is None:
            sources = self.boards
        else:
            sources = [each for each in self.stations if each is not receiver]
        leak = self._device_leak if receiver.is_device else self._array_paths
        return [*sources, receiver] if leak.any() else sources

    def _stray_path(self, source: Station, receiver: Station) -> Samples | None:
        """The (receiving, sending) antennas' gains, unless the channel lies between the two."""
        if not source.is_device and not receiver.is_device:
            return self._array_paths[receiver.array_ports, source.array_ports]
        if source is receiver:
            return self._device_leak
        if source.is_device and receiver.is_device and self._device_paths is not None:
            return self._device_paths[None, None, receiver.index - 1, source.index - 1]
        return None

    def _add_interference(self, total: Samples, receiver: Station, start: int) -> None:
        for burst in self.interference:
            if burst.radio != receiver.index:
                continue
            low = max(round(receiver.count_at(burst.start)), start)
            high = min(round(receiver.count_at(burst.end)), start + total.shape[1])
            if low < high:
                added = burst.source.window(receiver.antennas, low, high - low, burst.power_w)
                total[:, low - start : high - start] += added

    def stored_bytes(self) -> int:
        return sum(station.timeline.size_bytes for station in self.stations)

    def forget_before(self, time: float) -> None:
        for station in self.stations:
            station.timeline.forget_before(station.tx_count_at(time))
        self.interference = [burst for burst in self.interference if burst.end > time]
        stale = bisect_right(self._changes, time) - 1
        del self._changes[1 : stale + 1], self._channels[:stale]

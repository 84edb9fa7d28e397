"""The true energy that each radio has radiated and received."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sim_backend.air import Air
from sim_backend.frontend import mean_power
from sim_backend.randomness import Reals
from sim_backend.station import Station
from sim_backend.wire import Samples

_SEGMENT_SAMPLES = 1 << 15
_ITEMISED_S = 60.0  # how long energy stays itemised by time, for `within`


class _Item(NamedTuple):
    """A stretch of one radio's signal, taken to be of even power."""

    first_time: float
    last_time: float
    source: int
    radiated_j: float
    receivers: slice
    received_j: float | Reals


class EnergyLedger:
    """It must be settled before the channel or a tone changes, and before bursts are forgotten.

    At the access point the devices' signals add in power, as independent signals do. At a device, the
    bursts of the access point's boards add in amplitude. Entry 0 is all of those boards together.
    """

    def __init__(self, air: Air, tick_s: float, time: float) -> None:
        self._air, self._tick_s, self._time = air, tick_s, time
        self.received_j, self.radiated_j = np.zeros((2, 1 + len(air.devices)))
        self._settlements: deque[tuple[float, float, list[_Item]]] = (
            deque()
        )  # each one's two times, and items

    def settle(self, time: float) -> None:
        if time <= self._time:
            return
        uplink, downlink = (channel.response(time).astype(np.complex64) for channel in self._air.channels)
        items = []
        for source in self._air.stations:
            gains = uplink if source.is_device else downlink[source.array_ports]
            items += [self._burst_item(source, *segment, gains) for segment in self._busy(source, time)]
            for tone in source.tones:
                items.append(self._item(source, tone.amplitudes[:, None], self._time, time, gains))
        if len(self._air.boards) > 1:
            items += self._array_items(time)
        for item in items:
            self.radiated_j[item.source] += item.radiated_j
            self.received_j[item.receivers] += item.received_j
        self._settlements.append((self._time, time, items))
        while (time - self._settlements[0][1]) * self._tick_s > _ITEMISED_S:
            self._settlements.popleft()
        self._time = time

    def within(self, spans: Sequence[tuple[float, float]]) -> tuple[Reals, Reals]:
        """What each radio received and radiated in these spans of time, as far as they are settled."""
        received_j, radiated_j = np.zeros((2, len(self.received_j)))
        for first, last in spans:
            for item in self._items_near(first, last):
                if (overlap := min(item.last_time, last) - max(item.first_time, first)) > 0:
                    share = overlap / (item.last_time - item.first_time)
                    radiated_j[item.source] += share * item.radiated_j
                    received_j[item.receivers] += share * item.received_j
        return received_j, radiated_j

    def _items_near(self, first: float, last: float) -> Iterator[_Item]:
        for began, ended, items in reversed(self._settlements):
            if ended <= first:
                return
            if began < last:
                yield from items

    def _busy(self, source: Station, time: float) -> Iterator[tuple[int, int]]:
        """The (start, end) sample indices of what it has sent since the last settlement, in segments."""
        for start, end in source.timeline.busy(
            source.whole_count_at(self._time), source.whole_count_at(time)
        ):
            for low in range(start, end, _SEGMENT_SAMPLES):
                yield low, min(low + _SEGMENT_SAMPLES, end)

    def _array_items(self, time: float) -> list[_Item]:
        """What the devices receive whenever any of the access point's boards sends."""
        boards, spans = self._air.boards, list[list[float]]()
        sent = (list(map(each.tx_time_of, segment)) for each in boards for segment in self._busy(each, time))
        for first_time, last_time in sorted(sent):
            if spans and first_time < spans[-1][1]:
                spans[-1][1] = max(spans[-1][1], last_time)
            else:
                spans.append([first_time, last_time])
        return [
            _Item(first, last, 0, 0.0, slice(1, None), self._received_j(boards, first, last - first))
            for first, last in spans
        ]

    def _burst_item(self, source: Station, start: int, end: int, gains: Samples) -> _Item:
        first_time, ticks = source.tx_time_of(start), (end - start) / source.samples_per_tick
        item = self._item(source, source.timeline.read(start, end), first_time, first_time + ticks, gains)
        if not source.is_device and len(self._air.boards) > 1:
            return item._replace(received_j=0.0)  # it is in `_array_items`
        if self._air.channels.uplink.is_flat_and_still:
            return item
        received_j = self._received_j([source], first_time, ticks)
        return item._replace(received_j=received_j.sum() if source.is_device else received_j)

    def _received_j(self, sources: list[Station], first_time: float, ticks: float) -> Reals:
        """At each station on the link's other end."""
        received_w = []
        for receiver in self._air.heard_by(sources[0]):
            length = max(round(ticks * receiver.samples_per_tick), 1)
            arrived = self._air.signals(receiver, round(receiver.count_at(first_time)), length, sources)
            received_w.append(mean_power(arrived).sum())
        return np.array(received_w) * ticks * self._tick_s

    def _item(
        self, source: Station, sent: Samples, first_time: float, last_time: float, gains: Samples
    ) -> _Item:
        """Through a channel that is flat and still."""
        duration_s = (last_time - first_time) * self._tick_s
        radiated_j = float(mean_power(sent).sum()) * duration_s
        if not source.is_device:
            receivers, received_j = slice(1, None), mean_power(gains.T @ sent) * duration_s
        else:
            receivers, received_j = (
                slice(0, 1),
                mean_power(gains[:, source.index - 1, None]).sum() * radiated_j,
            )
        return _Item(first_time, last_time, source.radio, radiated_j, receivers, received_j)

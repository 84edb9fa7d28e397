"""True mean powers at the antennas, and the power meter that reads them with an error."""

import math
import operator
from collections import Counter
from typing import NamedTuple

from sim_backend.frontend import mean_power
from sim_backend.randomness import Reals, keyed_rng
from sim_backend.station import Station, Tone
from sim_backend.world import World

FLOOR_DBM = -200.0
_LONGEST_READING = 1 << 16
_PRESENT_TICKS = 4096


def radiated_w(station: Station, start: int, length: int) -> Reals:
    bursts_w = mean_power(station.timeline.read(start, start + length))
    return sum((tone.power_w for tone in station.tones), bursts_w)


def received_w(world: World, station: Station, start: int, length: int) -> Reals:
    return mean_power(world.air.signals(station, start, length, world.air.heard_by(station)))


class _Arrival(NamedTuple):
    """The power at each of a radio's ports. What has been sent stays as it was, but tones can change."""

    place: tuple[int, int, int, float]  # the station, the window's start and length, and the present time
    tones: list[list[Tone]]  # of each source, which replaces its list whenever one changes
    powers_w: Reals


class Meter:
    """Reads the middle of the most recent burst, or the present level if the history holds none."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._readings: Counter[int] = Counter()
        self._last: _Arrival | None = None  # a radio's ports are read one after another

    def radiated_dbm(self, station: Station, port: int) -> float:
        start, length = self._window(station, [station])
        return self._read(station, radiated_w(station, start, length)[port])

    def incident_dbm(self, station: Station, port: int) -> float:
        sources, last = self._world.air.heard_by(station), self._last
        start, length = self._window(station, sources)
        place, tones = (station.index, start, length, self._world.now), [each.tones for each in sources]
        if last is None or last.place != place or not all(map(operator.is_, last.tones, tones)):
            last = self._last = _Arrival(place, tones, received_w(self._world, station, start, length))
        return self._read(station, last.powers_w[port])

    def _window(self, station: Station, sources: list[Station]) -> tuple[int, int]:
        world = self._world
        bursts = []
        present = world.now, world.now - _PRESENT_TICKS
        for source in sources:
            bursts += [present for tone in source.tones if not tone.is_leakage]
            held = source.whole_count_at(world.horizon), source.whole_count_at(world.now)
            for start, end in source.timeline.busy(*held)[-1:]:
                bursts.append((source.tx_time_of(end), source.tx_time_of(start)))
        last, first = map(station.count_at, max(bursts, default=present))
        margin = (last - first) / 20
        length = min(max(round(last - first - 2 * margin), 1), _LONGEST_READING)
        return round(last - margin) - length, length

    def _read(self, station: Station, power_w: float) -> float:
        settings = self._world.settings
        self._readings[station.index] += 1
        rng = keyed_rng(settings.seed, "meter", settings.boot, station.index, self._readings[station.index])
        power_dbm = 10 * math.log10(power_w) + 30 if power_w > 0 else FLOOR_DBM
        return max(power_dbm, FLOOR_DBM) + rng.normal(0, settings.meter_error_db)

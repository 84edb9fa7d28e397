"""One radio as the air sees it: a clock, a front end, and what it radiates."""

import math
from typing import NamedTuple

from sim_backend.frontend import Frontend
from sim_backend.oscillator import Oscillator
from sim_backend.randomness import Reals, keyed_rng
from sim_backend.settings import Settings
from sim_backend.timeline import Timeline
from sim_backend.wire import Samples

_MAX_PIPELINE_DELAY = 4.0


class Tone(NamedTuple):
    offset_hz: float  # from the carrier
    amplitudes: Samples  # √W at each antenna
    is_leakage: bool = False

    @property
    def power_w(self) -> Reals:
        return self.amplitudes.real**2 + self.amplitudes.imag**2


class Station:
    """Sample n is received at index n of its clock, and sent at index n + pipeline_delay.

    Station 0 is the access point or its first board, 1 to K are the devices, and its other boards follow.
    """

    def __init__(self, settings: Settings, index: int, power_on: float) -> None:
        self.index = index
        self.is_device = 1 <= index <= settings.devices
        self.radio = index if self.is_device else 0  # in the protocol, all boards are radio 0
        self.antennas = 1 if self.is_device else settings.antennas // settings.access_point_boards
        first = max(index - settings.devices, 0) * self.antennas
        self.array_ports = slice(first, first + self.antennas)  # a board's, of the access point's antennas
        self.identity = f"sim-{keyed_rng(settings.seed, 'serial', index).bytes(8).hex()}"
        self.oscillator = Oscillator(settings, index)
        self.frontend = Frontend(settings, index, self.antennas, self.is_device)
        self.timeline = Timeline(self.antennas)
        self.tones: list[Tone] = []  # radiated without end, beside the timeline's bursts
        self.samples_per_tick = 1.0
        self.pipeline_delay = 0.0
        self._count_offset = -power_on
        if settings.counter_offsets:
            rng = keyed_rng(settings.seed, "counter", settings.boot, index)
            self._count_offset += rng.uniform(1 << 24, 1 << 32)
            self.pipeline_delay = rng.uniform(-_MAX_PIPELINE_DELAY, _MAX_PIPELINE_DELAY)

    def count_at(self, time: float) -> float:
        return self.oscillator.reading(time) * self.samples_per_tick + self._count_offset

    def whole_count_at(self, time: float) -> int:
        # The margin keeps rounding from turning the time of sample n into index n − 1.
        return math.floor(self.count_at(time) + 1e-2)

    def time_of(self, count: float) -> float:
        return self.oscillator.time_of((count - self._count_offset) / self.samples_per_tick)

    def tx_count_at(self, time: float) -> float:
        return self.count_at(time) - self.pipeline_delay

    def tx_time_of(self, count: float) -> float:
        return self.time_of(count + self.pipeline_delay)

    def set_rate(self, samples_per_tick: float, time: float) -> None:
        """The counter runs on from where it is. What was sent at the old rate is forgotten."""
        count = self.count_at(time)
        self.samples_per_tick = samples_per_tick
        self._count_offset += count - self.count_at(time)
        self.timeline.forget_before(count)

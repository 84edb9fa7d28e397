"""The FPGA's tone generators, which drive the DAC whenever no buffer does."""

import cmath
from collections import defaultdict
from dataclasses import dataclass
from itertools import product

import numpy as np

from sim_backend.iiod.attributes import Attribute, IioChannel, integer, number
from sim_backend.wire import Samples

_MAX_HZ = 30_720_000


@dataclass
class _Generator:
    """Adds scale·sin(2π·frequency·t + phase) to the I or the Q of one port."""

    port: int
    rail: str
    name: str
    scale: float
    phase_millideg: int
    frequency_hz: int = 40_000

    def set_scale(self, text: str) -> None:
        self.scale = number(text, -1, 1)

    def set_phase(self, text: str) -> None:
        self.phase_millideg = int(number(text, 0, 360_000))

    def set_frequency(self, text: str) -> None:
        self.frequency_hz = int(number(text, 0, _MAX_HZ))


class Dds:
    """One chip's generators: two for each I and each Q."""

    def __init__(self, ports: slice, antennas: int, scale: float) -> None:
        self.enabled = True
        self._antennas = antennas
        self._generators = [
            _Generator(
                port, rail, f"TX{port - ports.start + 1}_{rail}_F{tone}", scale, 90_000 * (rail == "I")
            )
            for port, rail, tone in product(range(ports.start, ports.stop), "IQ", (1, 2))
        ]

    def channels(self, rate: Attribute) -> list[IioChannel]:
        """`rate` is the transmit stream's, which every generator shows too."""
        return [self._channel(index, generator, rate) for index, generator in enumerate(self._generators)]

    def tones(self) -> dict[int, Samples]:
        """The complex tones that the generators add up to, by frequency, on all the board's ports."""
        tones: dict[int, Samples] = defaultdict(lambda: np.zeros(self._antennas, complex))
        for generator in self._generators if self.enabled else []:
            half = generator.scale / (2j if generator.rail == "I" else 2)
            phasor = cmath.exp(1j * cmath.pi * generator.phase_millideg / 180_000)
            tones[generator.frequency_hz][generator.port] += half * phasor
            tones[-generator.frequency_hz][generator.port] -= half / phasor
        return {hz: levels for hz, levels in tones.items() if np.abs(levels).max() > 1e-9}

    def _channel(self, index: int, generator: _Generator, rate: Attribute) -> IioChannel:
        attributes = {
            "raw": Attribute(lambda: int(self.enabled), self._enable),
            "scale": Attribute(lambda: f"{generator.scale:.6f}", generator.set_scale),
            "phase": Attribute(lambda: generator.phase_millideg, generator.set_phase),
            "frequency": Attribute(lambda: generator.frequency_hz, generator.set_frequency),
            "sampling_frequency": rate,
        }
        return IioChannel(f"altvoltage{index}", True, attributes, generator.name)

    def _enable(self, text: str) -> None:
        self.enabled = bool(integer(text, 0, 1))

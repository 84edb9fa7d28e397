"""A capture of the access point's, with the bursts in it marked."""

from dataclasses import dataclass

from hil.units import ComplexArray


@dataclass(frozen=True)
class Annotation:
    label: str
    offset: int  # of the first symbol's centre within the capture
    length: int


@dataclass(frozen=True)
class Recording:
    start: int  # the access point's count, which fixes the subcarrier's phase
    samples: ComplexArray  # (antennas, samples) in √W
    annotations: tuple[Annotation, ...]

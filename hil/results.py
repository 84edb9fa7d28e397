"""What a round leaves behind."""

from dataclasses import dataclass

import numpy as np

from hil.protocol.faults import Fault
from hil.protocol.lock import Lock
from hil.units import ComplexArray, RealArray

# Of an error budget, in the order in which they are stored and shown.
PARTS = (
    "noise",
    "energy_shortfall",
    "channel_estimation",
    "phase",
    "timing",
    "clipping",
    "echoes",
    "unexplained",
)


@dataclass(frozen=True)
class Annotation:
    label: str
    offset: int  # of the first symbol's centre within the capture
    length: int


@dataclass(frozen=True)
class Recording:
    """A capture of the access point's, with the bursts in it marked."""

    start: int  # its first sample index, which fixes the phase of the digital IF
    samples: ComplexArray  # (antennas, samples) in √W
    annotations: tuple[Annotation, ...]


@dataclass(frozen=True)
class DeviceFigures:
    name: str
    lock: Lock
    averaged: bool  # false if it was missing, so that the round's average is over fewer devices
    unpowered: bool  # it had no energy to send with, and its whole value counts as error
    designed_w: float = 0.0  # the power that the energy beam was meant to bring it
    received_w: float = 0.0
    harvested_j: float = 0.0
    spent_j: float = 0.0  # on pilots and data
    phase_error_rad: float = 0.0  # during the data, before the combiner undoes any of it
    true_received_j: float | None = None  # from the simulator, beacons included
    true_radiated_j: float | None = None


@dataclass(frozen=True)
class CombinedSegment:
    """One data slot's capture, and the combiners that were applied to it."""

    data: Recording
    symbols: int
    combiners: ComplexArray  # (times, antennas): evenly spaced over the capture, or one for all of it
    gains: ComplexArray  # (devices,): at the combiner's output on average, by the beacons and pilots
    gain_var: RealArray  # their error variance
    common_phase_var: float = 0.0  # of a phase error that they all share, which `gain_var` includes


@dataclass(frozen=True)
class Signals:
    """A round's arrays. Where the data went in several slots, the design and `data` are the last one's."""

    uplink: ComplexArray  # (antennas, devices), as estimated
    downlink: ComplexArray
    noise_w: RealArray  # (antennas,)
    covariance: ComplexArray
    coefficients: ComplexArray
    combiner: ComplexArray  # as applied in the middle of the data, once the devices' phases were known
    # (devices, n), times each device's target gain. Real with real encoding, as the estimate is. Devices that
    # hold their own values leave it with no columns.
    symbols: np.ndarray
    estimate: np.ndarray  # (n,)
    subcarrier: float  # the digital IF, in cycles per sample
    pilots: Recording
    data: Recording
    true_uplink: ComplexArray | None = None  # from the simulator: the air alone, without the radios' chains
    pieces: tuple[CombinedSegment, ...] = ()


@dataclass(frozen=True)
class RoundResult:
    """A round that was cut short has faults and no figures."""

    index: int
    faults: tuple[Fault, ...]
    devices: tuple[DeviceFigures, ...]
    measured_mse: float | None = None
    predicted_mse: float | None = None
    optimal_mse: float | None = None
    error_budget: dict[str, float] | None = None  # parts of `measured_mse`, which add up to it
    signals: Signals | None = None
    air_s: float | None = None  # by the access point's clock, from the end of the last round to its own
    air_use: float | None = None  # the share of that time which carried any round's charge or data
    absent_boards: tuple[str, ...] = ()  # of the access point's, which the round went without

    @property
    def valid(self) -> bool:
        return not self.faults

"""What the advice is based on. A real bench gives all of it, and a run folder stores all of it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hil.config import Config
from hil.protocol.faults import Fault
from hil.results import DeviceFigures
from hil.units import ComplexArray, RealArray

Estimates = tuple[ComplexArray, ComplexArray, RealArray]  # a round's uplink, downlink and noise_w


@dataclass(frozen=True)
class Snapshot:
    """One round's link, as the controller saw it. It leaves out the devices that took no part."""

    uplink: ComplexArray  # (antennas, devices); zero for a device whose pilot was not heard
    downlink: ComplexArray
    noise_w: float
    designed_w: RealArray  # (devices,)
    received_w: RealArray
    device_indices: tuple[int, ...]  # among the bench's devices
    unpowered: tuple[str, ...]

    @classmethod
    def of(cls, devices: Sequence[DeviceFigures], estimates: Estimates) -> Self:
        # In single precision, as a run folder keeps them, so that a replay gives the run's own advice.
        uplink, downlink = (np.array(each, np.complex64) for each in estimates[:2])
        is_heard = np.count_nonzero(uplink, axis=0) > 0
        device_indices = [k for k, device in enumerate(devices) if device.unpowered or is_heard[k]]
        return cls(
            uplink[:, device_indices],
            downlink[:, device_indices],
            float(np.mean(estimates[2])),
            np.array([devices[k].designed_w for k in device_indices]),
            np.array([devices[k].received_w for k in device_indices]),
            tuple(device_indices),
            tuple(device.name for device in devices if device.unpowered),
        )


@dataclass(frozen=True)
class Evidence:
    config: Config
    budget: dict[str, float]
    snapshots: Sequence[Snapshot]  # of the last few rounds
    rounds: int
    flagged_rounds: int
    faults: Counter[Fault]
    seeded: bool  # the symbols were independent and of unit variance, which a user's own values need not be

"""What a bench tells its observers."""

from collections.abc import Callable
from dataclasses import dataclass

from hil.access_point.tracking.downlink_csi import Source
from hil.calibration.result import Calibration
from hil.results import RoundResult


@dataclass(frozen=True)
class RoundEvent:
    """A finished round, and the bench's state then. By the time it is read, the bench may have moved on."""

    result: RoundResult
    calibration: Calibration | None
    power_calibrated: bool
    downlink: Source | None


Observer = Callable[[RoundEvent], object]

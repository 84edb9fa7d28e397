"""Who sends in which data slot and how loudly, what error to expect, and how the sum is detected."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.access_point.design.round_design import RoundDesign
from hil.access_point.slots.data import Transmission
from hil.access_point.slots.frame import SlotResult
from hil.access_point.slots.payload import Payload, Segment
from hil.results import CombinedSegment
from hil.units import RealArray

ErrorBudget = dict[str, float]  # parts of an MSE, under the names in `hil.results.PARTS`


class Precoding(NamedTuple):
    design: RoundDesign  # with zero coefficients outside the segment's group
    wants_pilots_after: bool = False  # b then leaves energy for them, unless `pilots_follow` was true


@dataclass(frozen=True, eq=False)
class DataCapture:
    """All that is known of one data slot, once it has been on the air."""

    transmission: Transmission
    predicted: ErrorBudget
    data: SlotResult
    pilots_after: SlotResult | None


@dataclass(frozen=True, eq=False)
class Detection:
    estimate: np.ndarray  # of the average, for each of the payload's symbols
    error_budget: ErrorBudget  # as far as pilots and beacons explain it, so without "unexplained"
    is_interfered: bool
    segments: tuple[CombinedSegment, ...]  # at least one, for the records and for `aggregate`'s errors


class Access(Protocol):
    """A round calls `segments`, then `precode` and `predict` for each, and then `detect`.

    One instance serves many rounds at once, so it keeps no state of any. No method may read the payload's
    symbols, by which the estimate is scored. A device may be absent or unpowered, with a zero channel or b.
    """

    def segments(self, access_point: AccessPoint, design: RoundDesign, payload: Payload) -> list[Segment]:
        """What each data slot is to carry."""

    def precode(
        self,
        access_point: AccessPoint,
        design: RoundDesign,
        segment: Segment,
        available_w: RealArray,
        pilots_follow: bool,
    ) -> Precoding:
        """Choose the slot's coefficients, with |b_k|² at most `available_w`, which the harvest pays for.

        `pilots_follow` says that another round's pilots will come right after the slot. With the broadcast
        over the air this is asked a latency earlier, so that is only a guess.
        """

    def predict(self, access_point: AccessPoint, transmission: Transmission) -> ErrorBudget:
        """The slot's part in the MSE of the average, for its own symbols. Asked before the capture."""

    def detect(self, access_point: AccessPoint, captures: Sequence[DataCapture], devices: int) -> Detection:
        """Estimate the average over this many devices, from all the round's data slots."""

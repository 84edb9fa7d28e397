"""Cuts a long data frame into pieces, where the phases would not last through it.

A device cannot listen while it sends. Between pieces it hears a beacon, and each piece is ordered only one
latency ahead, so it goes out on a phase as fresh as a short frame's.
"""

import math
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.access_point.load import Load
from hil.access_point.outlook import as_planned
from hil.access_point.plan import RoundPlan

_PIECE_S = 0.02  # about the default frame; the beacons and gaps then take 4 % of the air
# A frame stays whole unless the phases and channels would move, within it, by this share of its error. Some
# of that could be undone, so that it then loses less than the pieces' own pilots would cost.
_MOST_MOVED_SHARE = 0.1


@dataclass(frozen=True)
class Piece:
    """A stretch of a round's symbols that goes on the air at one time. Most rounds have only one."""

    round_index: int
    load: Load
    stretch: slice
    number: int = 0
    is_last: bool = True
    turn: int | None = None  # the one device that sends it, where they take turns

    @property
    def count(self) -> int:
        return self.stretch.stop - self.stretch.start


def cut_into_pieces(access_point: AccessPoint, plan: RoundPlan, round_index: int, load: Load) -> list[Piece]:
    duration_s = access_point.transceiver.data_duration_s(load.count)
    can_cut = duration_s > 2 * _PIECE_S and access_point.all_take_batches
    count = math.ceil(duration_s / _PIECE_S) if can_cut and not _lasts(access_point, plan, duration_s) else 1
    size, longer = divmod(load.count, count)
    edges = [n * size + min(n, longer) for n in range(count + 1)]
    pairs = list(product(access_point.turns, pairwise(edges)))
    return [
        Piece(round_index, load, slice(*ends), number, number == len(pairs) - 1, turn)
        for number, (turn, ends) in enumerate(pairs)
    ]


def _lasts(access_point: AccessPoint, plan: RoundPlan, duration_s: float) -> bool:
    by_walk = access_point.uplink_walk.var_per_s * duration_s
    moved = [
        by_walk + device.oscillator.phase_var(duration_s) + device.motion.share_over(duration_s)
        for device in access_point.devices
    ]
    planned = as_planned(access_point, plan).error_power(plan.combiner)[0]
    return bool(np.abs(plan.gains) ** 2 @ moved <= _MOST_MOVED_SHARE * planned)

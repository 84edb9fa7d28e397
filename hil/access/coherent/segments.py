"""Cuts a long payload into segments, where the phases would not hold through it.

A device cannot listen while it sends. Between segments it hears a beacon, and each segment is commanded only
one latency ahead, so it goes out on a phase as fresh as a short payload's.
"""

import math
from itertools import pairwise

import numpy as np

from hil.access.coherent.combiner import effective_channel
from hil.access_point.access_point import AccessPoint
from hil.access_point.design.round_design import RoundDesign
from hil.access_point.slots.payload import Payload, Segment
from hil.units import ComplexArray

_SEGMENT_S = 0.02  # about the default payload; the beacons and gaps then take 4 % of the air
# A payload stays whole unless the phases and channels would move, within it, by this share of its error. Some
# of that can be corrected, so it then loses less than the segments' own pilots would cost.
_MAX_MOVED_SHARE = 0.1


def cut_into_segments(access_point: AccessPoint, design: RoundDesign, payload: Payload) -> list[Segment]:
    duration_s, count = access_point.transceiver.data_duration_s(payload.count), 1
    can_cut = duration_s > 2 * _SEGMENT_S and access_point.devices_queue_bursts
    if can_cut and not _stays_coherent(access_point, design, duration_s):
        count = math.ceil(duration_s / _SEGMENT_S)
    size, longer = divmod(payload.count, count)
    edges = [n * size + min(n, longer) for n in range(count + 1)]
    return [
        Segment(group, payload, slice(*ends)) for group in design.decision.groups for ends in pairwise(edges)
    ]


def joined(outputs: list[ComplexArray], symbols: int) -> ComplexArray:
    """From each segment's output, in their order: the sum over the groups, for each of the symbols."""
    return np.concatenate(outputs).reshape(-1, symbols).sum(axis=0)


def _stays_coherent(access_point: AccessPoint, design: RoundDesign, duration_s: float) -> bool:
    by_walk = access_point.uplink_walk.var_per_s * duration_s
    moved = [
        by_walk + device.oscillator.phase_var(duration_s) + device.motion.ageing_nmse(duration_s)
        for device in access_point.devices
    ]
    if_static = effective_channel(access_point, design).error_power(design.combiner)[0]
    return bool(np.mean(np.abs(design.gains) ** 2 @ moved) <= _MAX_MOVED_SHARE * if_static)

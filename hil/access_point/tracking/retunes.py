"""Radios do not report a retune, so the soundings are watched for one.

A retune multiplies each of a radio's chains by a new gain and phase. At the access point that changes every
device's downlink by the same factor on each antenna. At a device it changes that one downlink as a whole. A
channel that has moved does neither, and is no fault.
"""

import numpy as np

from hil.access_point.tracking import DeviceState
from hil.access_point.tracking.channel import STEADY_SHARE, STEP_CHANGE_SHARE
from hil.protocol.messages import Report
from hil.units import ComplexArray

_MAX_LEVEL_STEP_DB = 3.5  # more than a chain's tolerance, twice over: something has come in the way
# A change at every device may be the next snapshot of a channel file, whose own radios were retuned. So the
# channel must first have stood still for this many soundings: the first after a calibration does not show it.
_STEADY_SOUNDINGS_FOR_ALL = 2


class RetuneDetector:
    def __init__(self) -> None:
        self._steady_soundings = 0  # in a row; -1 after the channel has moved
        self._is_first = True

    def retuned(self, heard: dict[DeviceState, Report]) -> list[DeviceState]:
        """Take a round's sounding. Return the devices whose downlink shows a retune since the one before."""
        pairs = {
            device: (device.paths.earlier_downlink, device.paths.downlink)
            for device, report in heard.items()
            if report.downlink and not report.faults and device.paths.earlier_downlink is not None
        }
        changed = [device for device in pairs if heard[device].channel_change >= STEADY_SHARE]
        are_all = len(changed) == len(pairs)
        was_still = self._steady_soundings >= (_STEADY_SOUNDINGS_FOR_ALL if are_all else 0)
        was_still |= self._is_first and len(pairs) > 1  # no round has moved the channel since the start-up
        self._is_first = False
        if pairs:
            self._steady_soundings = -1 if changed else self._steady_soundings + 1
        if not was_still or not any(heard[device].channel_change >= STEP_CHANGE_SHARE for device in changed):
            return []
        before, after = np.array([pairs[device] for device in changed]).transpose(1, 2, 0)
        return changed if _is_retune(before, after, are_all) else []


def _is_retune(before: ComplexArray, after: ComplexArray, are_all: bool) -> bool:
    """From the (antennas, devices) downlinks of the devices that changed."""
    antennas, devices = before.shape
    keeps_shape = _unexplained_by_devices(before, after) < STEADY_SHARE
    steps_db = 20 * np.log10(np.linalg.norm(after, axis=0) / np.linalg.norm(before, axis=0))
    if keeps_shape and np.abs(steps_db).max() > _MAX_LEVEL_STEP_DB:
        return False
    if are_all:
        return _unexplained_by_access_point(before, after) < STEADY_SHARE
    return keeps_shape and (antennas > 1 or devices == 1)  # one antenna has no shape to go by


def _unexplained_by_access_point(before: ComplexArray, after: ComplexArray) -> float:
    """The share of the (antennas, devices) `after` that is not `before` times a gain for each antenna.

    Each device has also removed some common phase as its oscillator's.
    """
    scale = np.linalg.norm(before, axis=0)
    before, after = before / scale, after / scale
    phases = np.exp(-1j * np.angle(np.linalg.svd(after * before.conj(), full_matrices=False)[2][0]))
    explained = np.abs(np.vecdot(before, after * phases)) ** 2 / np.vecdot(before, before).real
    return float(1 - explained.sum() / np.vdot(after, after).real)


def _unexplained_by_devices(before: ComplexArray, after: ComplexArray) -> float:
    """Likewise for a gain at each device, at the worst of them."""
    before, after = (each / np.linalg.norm(each, axis=0) for each in (before, after))
    return float(1 - np.min(np.abs(np.vecdot(before.T, after.T)) ** 2))

"""The source of the downlink CSI that the energy beam is designed on.

If an antenna both sends and receives, the downlink is  g = c·(r ∘ h),  where h is the uplink, r the
calibrated ratio of the access point's chains, and c a factor whose size the device measures. With separate
antennas g has nothing to do with h, and only the device's own report of the beacon gives it.
"""

import logging
from collections.abc import Iterable
from typing import Literal

import numpy as np

from hil.access_point.tracking import DeviceState
from hil.config import Config
from hil.units import ComplexArray

_log = logging.getLogger(__name__)
Source = Literal["reciprocal", "reported"]

# Shares of a beam's power that would miss its device. Calibration alone leaves a tenth of the first, which
# costs 0.13 dB. The second is worth a warning to a user who has asked for reciprocity.
_MAX_MISSED, _MISSED_BADLY = 0.03, 0.3
# The uplink's noise misses too. Even with two antennas, it passes this multiple of its mean only about once
# in a hundred thousand tests.
_MISSED_OVER_NOISE = 12


class DownlinkCsi:
    def __init__(self, config: Config, antennas: int) -> None:
        self._asked = config.link.downlink
        # Switching the correction off is to show what it is worth, so nothing then makes up for it.
        self._corrects = config.corrections.reciprocity
        self._reciprocity: ComplexArray = np.ones(antennas, complex)
        self.source: Source = "reported" if self._asked == "reported" else "reciprocal"
        self.has_broken = False  # reciprocity held since the last calibration, and then failed badly
        self._has_held = self._has_warned = False

    @property
    def is_forced(self) -> bool:
        """Whether it keeps to reciprocity whatever the devices report."""
        return self._asked == "reciprocal" or (self._asked == "auto" and not self._corrects)

    def take_calibration(self, reciprocity: ComplexArray) -> None:
        if self._corrects:
            self._reciprocity = reciprocity
        if self._asked == "auto":
            self.source = "reciprocal"
        self.has_broken = self._has_held = False

    def test_reciprocity(self, devices: Iterable[DeviceState]) -> None:
        """Compare each uplink with the downlink of the same sounding, so that movement does not count."""
        if self.source == "reported":
            return
        missed = [
            self._missed_share(device, estimate.uplink, estimate.error_var)
            for device in devices
            if device.channel.is_current and (estimate := device.channel.estimate)
        ]
        if not missed:
            return
        misses_badly = np.mean(missed) > _MISSED_BADLY
        if max(missed) <= _MAX_MISSED:
            self._has_held = True
        elif not self.is_forced:
            self.source, self.has_broken = "reported", bool(self._has_held and misses_badly)
        elif misses_badly and self._corrects and not self._has_warned:
            self._has_warned = True
            _log.warning(
                "The downlink is not the uplink's reciprocal, so %.0f%% of the energy beam misses. With "
                'separate antennas to send and receive, set link.downlink = "auto".',
                100 * np.mean(missed),
            )

    def of(self, device: DeviceState, uplink: ComplexArray) -> ComplexArray:
        """From its (subcarriers, antennas) uplink. A reported downlink is the same on all subcarriers."""
        if self.source == "reported" and device.paths.downlink is not None:
            return device.paths.downlink
        shape = self._reciprocity * uplink
        return shape * np.sqrt(device.channel.downlink_gain * len(shape)) / np.linalg.norm(shape)

    def _missed_share(self, device: DeviceState, uplink: ComplexArray, error_var: float) -> float:
        """Of a beam aimed at this device by reciprocity, beyond what the uplink's noise explains."""
        if (reported := device.paths.downlink) is None:
            return 0.0
        shape = self._reciprocity * uplink
        received = np.sum(np.abs(shape.conj() @ reported) ** 2)
        hit = received / (np.vdot(shape, shape) * np.vdot(reported, reported)).real
        by_noise = error_var * (uplink.size - len(uplink)) / np.vdot(uplink, uplink).real
        return max(0.0, float(1 - hit - _MISSED_OVER_NOISE * by_noise))

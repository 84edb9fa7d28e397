"""The tracked channels of all devices, gathered into the arrays that a design takes."""

from dataclasses import dataclass

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.units import ComplexArray, RealArray


@dataclass(frozen=True, eq=False)
class ChannelState:
    """A device that does not take part, or has not been heard, has zeros."""

    uplink: ComplexArray  # (subcarriers, antennas, devices)
    downlink: ComplexArray
    error_var: RealArray  # (devices,): of each uplink entry, at the time of its pilot
    aged_error_var: RealArray  # the same by the time of the data, if the channel keeps moving as it has
    time_s: float = 0.0  # of the newest pilot, by the access point's clock

    @property
    def is_heard(self) -> np.ndarray:
        return np.asarray(self.uplink.any(axis=(0, 1)))


def zero_channels(access_point: AccessPoint) -> ChannelState:
    transceiver, devices = access_point.transceiver, len(access_point.devices)
    shape = transceiver.waveform.subcarriers, transceiver.antennas, devices
    return ChannelState(np.zeros(shape, complex), np.zeros(shape, complex), *np.zeros((2, devices)))


def channel_state(access_point: AccessPoint) -> ChannelState:
    """From every pilot so far."""
    access_point.downlink_csi.test_reciprocity(access_point.senders)
    zeros = zero_channels(access_point)
    state = with_newest_pilots(access_point, zeros, access_point.targets > 0)
    for k in np.flatnonzero(state.is_heard).tolist():
        state.downlink[..., k] = access_point.downlink_csi.of(access_point.devices[k], state.uplink[..., k])
    return state


def with_newest_pilots(access_point: AccessPoint, state: ChannelState, wanted: np.ndarray) -> ChannelState:
    """The uplinks of the `wanted` devices brought up to date, where they are known."""
    uplink, error_var, aged_var = state.uplink.copy(), state.error_var.copy(), state.error_var.copy()
    time_s = state.time_s
    for device in access_point.locked:
        if wanted[k := device.index] and (estimate := device.channel.estimate):
            uplink[..., k], error_var[k] = estimate.uplink, estimate.error_var
            aged_var[k], time_s = device.channel.aged_error_var(estimate), max(time_s, estimate.time_s)
    return ChannelState(uplink, state.downlink, error_var, aged_var, time_s)

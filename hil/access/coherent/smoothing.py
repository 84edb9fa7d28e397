"""After a data slot: the smoothed estimate of each device's channel along it, from beacons and pilots alone.

Device k arrived as  h_k(t)·b_k·exp(jε_k(t)).  The beacons on both sides of the data give ε_k, the error in
the phase that the device predicted, as a line. The pilots on both sides give its uplink h_k.
"""

import cmath
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hil.access import DataCapture
from hil.access.coherent.combiner import effective_channel
from hil.access.coherent.drift import COMMON_PHASE_SHARE
from hil.access_point.access_point import AccessPoint
from hil.access_point.tracking import DeviceState
from hil.access_point.tracking.channel import ChannelEstimate
from hil.phy.effective_channel import EffectiveChannel
from hil.phy.estimation import mean_power
from hil.units import ComplexArray, RealArray

# The times at which the channel is estimated, as shares of the capture, and Simpson's weights for a mean.
TIMES, TIME_WEIGHTS = np.array([0.0, 0.5, 1.0]), np.array([1, 4, 1]) / 6
_MAX_SWEEP_RAD = 1.0  # linear interpolation between those times cannot follow more, so it counts as variance


@dataclass(frozen=True)
class SmoothedChannel:
    channel: EffectiveChannel  # at `TIMES`
    rotated_only: EffectiveChannel  # the same, had only the phases moved
    error_var: RealArray  # of each entry of a device's uplink
    common_phase_var: float  # the part of the phases' error variance that is one error for all devices


class _Track(NamedTuple):
    """One device's uplink during the data."""

    uplinks: ComplexArray  # (times, subcarriers, antennas)
    error_var: float
    walk_var: float  # of its phase, from the synthesisers
    motion_var: float = 0.0  # of its phase, from the moving channel


def smooth(access_point: AccessPoint, capture: DataCapture) -> SmoothedChannel:
    design, recording = capture.transmission.design, capture.data.recording
    before, after = capture.data.estimates, capture.pilots_after.estimates if capture.pilots_after else {}
    times_s = (recording.start + TIMES * recording.samples.shape[1]) / access_point.transceiver.rate_hz
    uplinks, error_var = np.repeat(design.uplink[None], len(TIMES), axis=0), design.channels.error_var.copy()
    radio_vars = []
    mean_rad, sweep_rad, phase_var = np.zeros((3, len(error_var)))
    for device, report in capture.data.reports.items():
        k = device.index
        if device in after:
            track = _interpolated(access_point, before.get(device, after[device]), after[device], times_s)
        else:
            designed = ChannelEstimate(design.uplink[..., k], error_var[k], design.channels.time_s)
            track = _extrapolated(access_point, device, before.get(device, designed), float(times_s.mean()))
        uplinks[..., k], error_var[k] = track.uplinks, track.error_var
        mean_rad[k] = report.phase_error_rad
        sweep_rad[k] = report.phase_sweep_rad if abs(report.phase_sweep_rad) < _MAX_SWEEP_RAD else 0.0
        about_line_var = max(0.0, report.phase_spread_var - sweep_rad[k] ** 2 / 12)
        radio_vars.append(about_line_var + track.walk_var + device.channel.reference_phase_var)
        phase_var[k] = radio_vars[-1] + track.motion_var
    errors_rad = mean_rad + np.outer(TIMES - 0.5, sweep_rad)
    uplinks *= np.exp(1j * errors_rad)[:, None, None]
    rotations = np.exp(1j * np.angle(np.sum(design.uplink.conj() * uplinks, axis=(1, 2), keepdims=True)))
    return SmoothedChannel(
        effective_channel(access_point, design, (uplinks, error_var, phase_var)),
        effective_channel(
            access_point, design, (design.uplink * rotations, design.channels.error_var, phase_var)
        ),
        error_var,
        COMMON_PHASE_SHARE * min(radio_vars, default=0.0),
    )


def _interpolated(
    access_point: AccessPoint, before: ChannelEstimate, after: ChannelEstimate, times_s: RealArray
) -> _Track:
    """The common phase is removed before interpolating, or the chord would lose amplitude."""
    span_s = after.time_s - before.time_s
    shares = (times_s - before.time_s) / span_s if span_s > 0 else np.ones(len(times_s))
    rotation_rad = cmath.phase(np.vdot(before.uplink, after.uplink))
    step, along = after.uplink * cmath.exp(-1j * rotation_rad) - before.uplink, shares[:, None, None]
    uplinks = (before.uplink + along * step) * np.exp(1j * rotation_rad * along)
    share = float(shares.mean())
    bridge = share * (1 - share)  # of a random walk's variance over the span, what is left between its ends
    error_var = (1 - share) * before.error_var + share * after.error_var
    return _Track(uplinks, error_var, access_point.uplink_walk.var_per_s * span_s * bridge)


def _extrapolated(
    access_point: AccessPoint, device: DeviceState, last: ChannelEstimate, time_s: float
) -> _Track:
    span_s = max(0.0, time_s - last.time_s)
    moved = device.motion.ageing_nmse(span_s)
    return _Track(
        last.uplink[None] * (1 - moved / 2),
        last.error_var + moved * (1 - moved / 4) * mean_power(last.uplink),
        access_point.uplink_walk.var_per_s * span_s,
        device.motion.phase_var(span_s, span_s, access_point.transceiver.antennas),
    )

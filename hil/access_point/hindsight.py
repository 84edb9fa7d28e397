"""After a data frame: the gains with which the devices arrived along it, from beacons and pilots alone.

Device k arrived as  u_k(t)·b_k·exp(jε_k(t)).  The beacons on both sides of the data give ε_k, the error in
the phase that the device predicted, as a line. The pilots on both sides give its uplink u_k.
"""

import cmath
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hil.access_point.access_point import AccessPoint, Reports
from hil.access_point.outlook import arrivals_of
from hil.access_point.plan import RoundPlan
from hil.access_point.view import DeviceView
from hil.access_point.view.channel import Sighting
from hil.phy.estimation import mean_power
from hil.phy.refit import Arrivals
from hil.units import ComplexArray, RealArray

# The moments at which the combiner is fitted, as shares of the capture, and their weights in a mean over it.
MOMENTS, MOMENT_WEIGHTS = np.array([0.0, 0.5, 1.0]), np.array([1, 4, 1]) / 6
_MOST_SWEEP_RAD = 1.0  # straight lines between those moments cannot follow more, so it stays as doubt
# A device puts a moving channel's turn down to its oscillator, yet that turns the uplink the other way. With
# no pilots to show it, a phase error is trusted less by this multiple of the change in the channel's shape.
_DOUBT_OVER_CHANGE = 20
# A smooth channel that moves by a share c strays from the line between its ends by about (c·λ(1 − λ))², at
# λ of the way, times this. It is for Clarke's model with a tenth of the power in the scattered paths.
_CURVATURE = 4
_ACCESS_POINTS_SHARE_OF_WALK = 0.5  # an uplink's phase walks with two synthesisers, which are taken as alike


@dataclass(frozen=True)
class Hindsight:
    arrivals: Arrivals  # at `MOMENTS`
    unmoved: Arrivals  # the same, had the channels only turned
    error_var: RealArray  # of each entry of a device's uplink
    common_phase_var: float  # the part of the arrivals' phase variance that is one error for all devices


class _Track(NamedTuple):
    """One device's uplink during the data."""

    uplinks: ComplexArray  # (moments, antennas)
    error_var: float
    walk_var: float  # of its phase, from the synthesisers
    motion_var: float = 0.0  # of its phase, from the moving channel


def look_back(
    access_point: AccessPoint,
    plan: RoundPlan,
    times_s: RealArray,
    heard: Reports,
    forecast_var: RealArray,
    before: dict[DeviceView, Sighting],
    after: dict[DeviceView, Sighting],
) -> Hindsight:
    """`heard` are the reports on the closing beacon, and `forecast_var` what the devices expected of them."""
    uplinks = np.repeat(plan.uplink[None], len(MOMENTS), axis=0)
    error_var, trust = plan.error_var.copy(), np.ones(len(plan.coefficients))
    mean_rad, sweep_rad, phase_var = np.zeros((3, len(trust)))
    walk_vars = []
    for device, report in heard.items():
        k = device.index
        if device in after:
            track = _between(access_point, before.get(device, after[device]), after[device], times_s)
        else:
            planned = Sighting(plan.uplink[:, k], plan.error_var[k], plan.sounded_s)
            track = _since(access_point, device, before.get(device, planned), float(times_s.mean()))
            air_var = _DOUBT_OVER_CHANGE * report.channel_change
            trust[k] = forecast_var[k] / (forecast_var[k] + air_var) if air_var else 1.0
        uplinks[..., k], error_var[k] = track.uplinks, track.error_var
        mean_rad[k] = report.phase_error_rad
        sweep_rad[k] = report.phase_sweep_rad if abs(report.phase_sweep_rad) < _MOST_SWEEP_RAD else 0.0
        about_line_var = max(0.0, report.phase_spread_var - sweep_rad[k] ** 2 / 12)
        phase_var[k] = about_line_var + track.walk_var + track.motion_var + device.channel.reference_phase_var
        walk_vars.append(track.walk_var)
    common_rad = np.angle(np.abs(plan.gains) @ np.exp(1j * mean_rad))
    own_rad = np.angle(np.exp(1j * (mean_rad - common_rad)))
    errors_rad = common_rad + trust * own_rad + np.outer(MOMENTS - 0.5, sweep_rad)
    uplinks *= np.exp(1j * errors_rad)[:, None]
    turns = np.exp(1j * np.angle(np.vecdot(plan.uplink.T, uplinks.mT)))
    return Hindsight(
        arrivals_of(access_point, uplinks, plan, error_var, phase_var),
        arrivals_of(access_point, plan.uplink * turns[:, None], plan, plan.error_var, phase_var),
        error_var,
        _ACCESS_POINTS_SHARE_OF_WALK * min(walk_vars, default=0.0),
    )


def _between(access_point: AccessPoint, before: Sighting, after: Sighting, times_s: RealArray) -> _Track:
    """The turn is taken out before drawing the line, which would otherwise cut the corner."""
    span_s = after.time_s - before.time_s
    shares = (times_s - before.time_s) / span_s if span_s > 0 else np.ones(len(times_s))
    turn_rad = cmath.phase(np.vdot(before.uplink, after.uplink))
    step = after.uplink * cmath.exp(-1j * turn_rad) - before.uplink
    uplinks = (before.uplink + np.outer(shares, step)) * np.exp(1j * turn_rad * shares)[:, None]
    share, power = float(shares.mean()), mean_power(after.uplink)
    bend = share * (1 - share)
    error_var = (1 - share) * before.error_var + share * after.error_var
    by_curvature = _CURVATURE * (bend * mean_power(step)) ** 2 / power
    return _Track(uplinks, error_var + by_curvature, access_point.uplink_walk.var_per_s * span_s * bend)


def _since(access_point: AccessPoint, device: DeviceView, last: Sighting, time_s: float) -> _Track:
    span_s = max(0.0, time_s - last.time_s)
    motion = device.motion.share_over(span_s)
    return _Track(
        last.uplink[None] * (1 - motion / 2),
        last.error_var + motion * (1 - motion / 4) * mean_power(last.uplink),
        access_point.uplink_walk.var_per_s * span_s,
        device.motion.turn_var(span_s, span_s, len(last.uplink)),
    )

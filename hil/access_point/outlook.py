"""Before a data frame: how far the devices' gains may move from the plan, and what that should cost.

Device k will arrive as  (u_k + motion)·b_k·exp(jφ_k).  Afterwards the beacons show the oscillators' part of
φ_k. Pilots right after the data also show the motion, and the turn of the transmitters. What will be shown is
drawn here, and what will not stays as doubt.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.access_point.plan import Following, RoundPlan
from hil.phy.refit import Arrivals
from hil.units import ComplexArray, RealArray

# With like oscillators, half of a phase error's variance is the access point's, and so common to all.
_OWN_SHARE = 0.5
# Cases times devices. So few give the mean to some per cent, since each device's draws are balanced.
_DRAWS, _FEWEST_CASES, _MOST_CASES = 128, 4, 32


@dataclass(frozen=True)
class Outlook:
    """For each device, between the plan's pilots and the data."""

    oscillator_var: RealArray  # of the error in its predicted phase
    within_var: RealArray  # of its phase during the data, about the line between two beacons
    turn_var: RealArray  # of its uplink's turn, by the transmitters' walk or the air, which no beacon shows
    motion: RealArray  # the share of its channel's power that will have moved
    has_pilots_after: bool = False

    def arrivals(self, access_point: AccessPoint, plan: RoundPlan, draw: int = 0) -> Arrivals:
        """Each `draw` gives other cases."""
        phase_var = self.oscillator_var * (1 if plan.following is Following.NOTHING else _OWN_SHARE)
        doubt_var, error_var = self.within_var, plan.error_var
        turns, directions = _draws(*plan.uplink.shape, draw)
        moved_var = self.motion * np.mean(np.abs(plan.uplink) ** 2, axis=0)
        uplinks = plan.uplink * (1 - self.motion / 2)  # a channel that moves keeps its power
        moved_var = moved_var * (1 - self.motion / 4)
        if self.has_pilots_after:
            phase_var, uplinks = phase_var + self.turn_var, uplinks + directions * np.sqrt(moved_var)
        else:
            doubt_var, error_var = doubt_var + self.turn_var, error_var + moved_var
        turned = uplinks * np.exp(1j * turns * np.sqrt(phase_var))
        return arrivals_of(access_point, turned, plan, error_var, doubt_var)

    def error_power(
        self, access_point: AccessPoint, plan: RoundPlan, symbol_power: RealArray | float
    ) -> float:
        """K² times the MSE to expect."""
        arrivals = self.arrivals(access_point, plan)
        return float(arrivals.error_power(plan.combiners_for(arrivals), symbol_power).mean())

    def most_added_power(self, plan: RoundPlan) -> float:
        """A quick bound on what the movement adds to the planned error: its cost with nothing undone."""
        moved_w = self.motion * np.mean(np.abs(plan.uplink * plan.coefficients) ** 2, axis=0)
        by_phase = np.abs(plan.gains) ** 2 @ (self.oscillator_var + self.within_var + self.turn_var)
        return float(by_phase + moved_w.sum() * np.vdot(plan.combiner, plan.combiner).real)

    def with_pilots_after(self) -> "Outlook":
        return replace(self, has_pilots_after=True)


def look_ahead(access_point: AccessPoint, plan: RoundPlan, data_symbols: int) -> Outlook:
    """For data that is ordered now, right after the last part was collected, and has no pilots after it."""
    transceiver = access_point.transceiver
    duration_s = transceiver.data_duration_s(data_symbols)
    blind_s = transceiver.notice_samples / transceiver.rate_hz + duration_s / 2
    followed_s = transceiver.heard_until / transceiver.rate_hz - plan.sounded_s
    span_s = followed_s + blind_s
    rows = [
        (
            device.oscillator.phase_var(blind_s),
            device.oscillator.bridge_var(duration_s) + device.channel.reference_phase_var,
            device.turn.var_at(plan.sounded_s + span_s, access_point.uplink_walk)
            + device.motion.turn_var(span_s, followed_s, transceiver.antennas),
            device.motion.share_over(span_s),
        )
        for device in access_point.devices
    ]
    return Outlook(*np.array(rows).T)


def arrivals_of(
    access_point: AccessPoint,
    uplinks: ComplexArray,
    plan: RoundPlan,
    error_var: RealArray,
    phase_var: RealArray,
    with_echoes: bool = True,
) -> Arrivals:
    """From (cases, antennas, devices) uplinks, with the error variance of each device's entries."""
    sent_w, antennas = np.abs(plan.coefficients) ** 2, uplinks.shape[1]
    disturbance_w = access_point.transceiver.noise.covariance_w + error_var @ sent_w * np.eye(antennas)
    for device in access_point.devices:
        if with_echoes and device.channel.echoes:
            disturbance_w += sent_w[device.index] * device.channel.echoes.covariance
    columns, keeps_quadrature = uplinks * plan.coefficients, access_point.encoding.keeps_quadrature
    return Arrivals(columns, phase_var, disturbance_w, keeps_quadrature, plan.targets)


def as_planned(access_point: AccessPoint, plan: RoundPlan, with_echoes: bool = True) -> Arrivals:
    """The one case in which nothing has moved."""
    no_doubt = np.zeros(len(plan.coefficients))
    return arrivals_of(access_point, plan.uplink[None], plan, plan.error_var, no_doubt, with_echoes)


@lru_cache(maxsize=4)
def _draws(antennas: int, devices: int, draw: int) -> tuple[RealArray, ComplexArray]:
    """Gaussian turns and directions, in opposite pairs and of exactly unit variance. They are shared, and
    must not be changed."""
    generator = np.random.default_rng(draw)
    half = min(max(_DRAWS // devices, _FEWEST_CASES), _MOST_CASES) // 2
    normal = generator.standard_normal((half, (2 * antennas + 1) * devices))
    if half >= devices:  # then the devices' turns can be made uncorrelated too
        normal[:, :devices] = np.linalg.qr(normal[:, :devices])[0]
    normal = np.concatenate([normal, -normal]) / np.sqrt(np.mean(normal**2, axis=0))
    turns, real, imaginary = np.split(normal.reshape(2 * half, -1, devices), [1, 1 + antennas], axis=1)
    return turns, (real + 1j * imaginary) / np.sqrt(2)

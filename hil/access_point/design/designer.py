"""Step 2: runs the scheme on the channel estimates."""

from dataclasses import replace

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.access_point.design.channel_state import ChannelState
from hil.access_point.design.levels import follow_design, pilot_fraction
from hil.access_point.design.problem import Scheme, design_arguments, isotropic_covariance
from hil.access_point.design.round_design import RoundDesign
from hil.access_point.tracking.downlink_csi import Source
from hil.solver import Design, resolve_scheme, solve
from hil.units import ComplexArray, RealArray

_MMSE_SCHEMES = ("joint", "alternating", "alternating-ellipsoid", "isotropic")
# Of the beam's power. Less movement makes no deep null, and even a new channel keeps its line of sight.
_MIN_SPREAD_SHARE, _MAX_SPREAD_SHARE = 0.01, 0.5


class Designer:
    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self._warm_starts: dict[int, Design] = {}  # each subcarrier's last solution
        self.downlink_source: Source | None = None  # of the latest design that had a channel to beam at

    def design(self, access_point: AccessPoint, channels: ChannelState) -> RoundDesign:
        """For the policy's latest decision. The devices' power levels then follow the design."""
        efficiency = np.array([device.energy.efficiency for device in access_point.devices])
        efficiency *= channels.is_heard * (1 - pilot_fraction(access_point))
        if channels.is_heard.any():
            self.downlink_source = access_point.downlink_csi.source
        design = self.solve(access_point, channels, efficiency, access_point.transceiver.noise.symbol_w)
        if design.is_mmse:
            design = replace(design, covariance=_widened(access_point, design))
        follow_design(access_point, design, efficiency)
        return design

    def solve(
        self, access_point: AccessPoint, channels: ChannelState, efficiency: RealArray, noise_w: float
    ) -> RoundDesign:
        """Each subcarrier is solved by itself. A device with no efficiency is left out."""
        active, targets, unbiased = efficiency > 0, access_point.targets, access_point.target_gains.unbiased
        covariance = isotropic_covariance(access_point)
        combiner, coefficients = np.zeros_like(channels.uplink[..., 0]), np.zeros_like(channels.uplink[:, 0])
        for n in range(len(covariance) if active.any() else 0):
            self._warm_starts[n] = solved = solve(
                channels.uplink[n][:, active],
                **design_arguments(access_point, noise_w=noise_w, efficiency=efficiency[active]),
                downlink=channels.downlink[n][:, active],
                scheme=self._scheme,
                channel_error_var=channels.aged_error_var[active] * access_point.encoding.noise_share,
                warm_start=self._warm_starts.get(n),
                weights=targets[active],
                unbiased=unbiased,
            )
            covariance[n], coefficients[n, active] = solved.covariance, solved.coefficients
            combiner[n] = solved.combiner * targets[active].mean()  # the solver scales weights to a mean of 1
        is_mmse = self._scheme in _MMSE_SCHEMES and access_point.config.corrections.harvest_refit
        return RoundDesign(
            channels,
            access_point.decision,
            covariance,
            combiner,
            coefficients,
            targets,
            unbiased,
            is_mmse=is_mmse and bool(combiner.any()),
            is_tdma=len(access_point.decision.groups) > 1 or access_point.config.frame.is_orthogonal,
            combiner_refit=getattr(resolve_scheme(self._scheme), "combiner_refit", None),
        )


def _widened(access_point: AccessPoint, design: RoundDesign) -> ComplexArray:
    """On a moving channel a device may drift into a null of the beam before the charge, and then send
    nothing. So the share of the channel that will have moved by then is sent isotropically."""
    wait_s = access_point.transceiver.notice_samples / access_point.transceiver.rate_hz
    heard = (access_point.devices[k] for k in np.flatnonzero(design.channels.is_heard).tolist())
    share = min(_MAX_SPREAD_SHARE, max(device.motion.ageing_nmse(wait_s) for device in heard))
    if share < _MIN_SPREAD_SHARE:
        return design.covariance
    return (1 - share) * design.covariance + share * isotropic_covariance(access_point)

"""Before a data slot: how far the devices' gains may drift from the design, and the error that this causes.

Device k will arrive as  (h_k + Δh_k)·b_k·exp(jφ_k).  Afterwards the beacons measure the oscillators' part of
φ_k. Pilots right after the data also measure Δh_k and the transmitters' part. Errors that will be measured
are sampled here, since the combiner will be corrected for them; the rest count as variance.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hil.access.coherent.combiner import Correction, corrected, correction_for, effective_channel
from hil.access_point.access_point import AccessPoint
from hil.access_point.design.round_design import RoundDesign
from hil.units import ComplexArray, RealArray

# With like radios, half of a phase error's variance is the access point's, and so common to all.
COMMON_PHASE_SHARE = 0.5
# Monte Carlo cases times devices. So few give the mean to some per cent, in antithetic pairs.
_SAMPLES, _FEWEST_CASES, _MAX_CASES = 128, 4, 32


@dataclass(frozen=True)
class Drift:
    """For each device, between the design's pilots and the data."""

    oscillator_var: RealArray  # of the error in its predicted phase
    interpolation_var: RealArray  # of its phase during the data, about the line between two beacons
    uplink_phase_var: RealArray  # from the transmitters' walk or the channel, which no beacon shows
    ageing_nmse: RealArray  # of its channel's power

    def error_power(
        self,
        access_point: AccessPoint,
        design: RoundDesign,
        symbol_power: RealArray | float,
        pilots_follow: bool,
    ) -> float:
        """K² times the MSE to expect, once the combiner has been corrected."""
        correction = correction_for(access_point, design)
        sampled_var = self.oscillator_var * (1 if correction is Correction.NONE else 1 - COMMON_PHASE_SHARE)
        phase_var, error_var = self.interpolation_var, design.channels.error_var
        rotations, directions = _samples(*design.uplink.shape[1:])
        # A channel that moves keeps its power, so what is left of the old one shrinks.
        uplinks = design.uplink * (1 - self.ageing_nmse / 2)
        moved_var = (
            self.ageing_nmse * (1 - self.ageing_nmse / 4) * np.mean(np.abs(design.uplink) ** 2, axis=(0, 1))
        )
        if pilots_follow and correction.tracks_each_device:
            sampled_var, uplinks = (
                sampled_var + self.uplink_phase_var,
                uplinks + directions * np.sqrt(moved_var),
            )
        else:
            phase_var, error_var = phase_var + self.uplink_phase_var, error_var + moved_var
        uplinks = uplinks * np.exp(1j * rotations * np.sqrt(sampled_var))
        channel = effective_channel(access_point, design, (uplinks, error_var, phase_var))
        return float(channel.error_power(corrected(access_point, design, channel), symbol_power).mean())


def expected_drift(access_point: AccessPoint, design: RoundDesign, symbols: int) -> Drift:
    """For data that is commanded now, right after the last slot was collected."""
    transceiver, sounded_s = access_point.transceiver, design.channels.time_s
    duration_s = transceiver.data_duration_s(symbols)
    predicted_s = transceiver.notice_samples / transceiver.rate_hz + duration_s / 2
    tracked_s = transceiver.heard_until / transceiver.rate_hz - sounded_s
    span_s = tracked_s + predicted_s
    rows = [
        (
            device.oscillator.phase_var(predicted_s),
            device.oscillator.bridge_var(duration_s) + device.channel.reference_phase_var,
            device.phase.var_at(sounded_s + span_s, access_point.uplink_walk)
            + device.motion.phase_var(span_s, tracked_s, transceiver.antennas),
            device.motion.ageing_nmse(span_s),
        )
        for device in access_point.devices
    ]
    return Drift(*np.array(rows).T)


@lru_cache(maxsize=4)
def _samples(antennas: int, devices: int) -> tuple[RealArray, ComplexArray]:
    """Gaussian phases and channel changes, of exactly unit variance and alike on all subcarriers.

    They are shared, and must not be changed.
    """
    half = min(max(_SAMPLES // devices, _FEWEST_CASES), _MAX_CASES) // 2
    normal = np.random.default_rng(0).standard_normal((half, (2 * antennas + 1) * devices))
    if half >= devices:  # then the devices' phases can be made uncorrelated too
        normal[:, :devices] = np.linalg.qr(normal[:, :devices])[0]
    normal = np.concatenate([normal, -normal]) / np.sqrt(np.mean(normal**2, axis=0))
    phases, real, imaginary = np.split(normal.reshape(2 * half, 1, -1, devices), [1, 1 + antennas], axis=2)
    return phases, (real + 1j * imaginary) / np.sqrt(2)

"""Step 4: fits a round's design to the energy that really arrived, for one group."""

from dataclasses import replace

import numpy as np

from hil.access import Precoding
from hil.access.coherent.combiner import (
    Correction,
    correction_for,
    effective_channel,
    gain_error_var,
    static_channel_combiner,
    with_designed_gains,
)
from hil.access.coherent.drift import expected_drift
from hil.access_point.access_point import AccessPoint
from hil.access_point.design.channel_state import with_newest_pilots
from hil.access_point.design.levels import expect_signals, near_far_limits_w, pilot_fraction
from hil.access_point.design.round_design import RoundDesign
from hil.access_point.slots.payload import Segment
from hil.solver import refit
from hil.solver.unbiased import fully_inverted
from hil.units import ComplexArray, RealArray


def precode(
    access_point: AccessPoint,
    design: RoundDesign,
    segment: Segment,
    available_w: RealArray,
    pilots_follow: bool,
) -> Precoding:
    correction, noise_w = correction_for(access_point, design), access_point.transceiver.noise.symbol_w
    is_moving = any(device.motion.is_seen for device in access_point.senders)
    if design.is_tdma:
        design = _refreshed(access_point, design)
        available_w = np.minimum(available_w, near_far_limits_w(design, available_w, noise_w))
        design = _at_full_power(access_point, design, segment, available_w)
        design = _refitted(access_point, design, available_w)
    elif design.is_mmse:
        design = _refitted(access_point, _refreshed(access_point, design), available_w)
    elif correction is Correction.DESIGNED_GAINS and is_moving:
        # The harvest falls short because the channel has moved, so that is corrected for too.
        limited = _refreshed(access_point, _power_limited(design, available_w))
        design = _with_gains_restored(access_point, design, limited)
    else:
        design = _power_limited(design, available_w)
    wants_pilots = correction.tracks_each_device and (
        pilots_follow or _closing_pilots_help(access_point, design, segment.count)
    )
    if wants_pilots and not pilots_follow:
        levels_w = np.array([device.energy.level_w for device in access_point.devices])
        left_w = np.maximum(available_w - pilot_fraction(access_point, segment.count) * levels_w, 0)
        design = _with_gains_restored(access_point, design, _power_limited(design, left_w))
    if correction is Correction.MMSE:
        design = replace(design, combiner=static_channel_combiner(access_point, design))
    expect_signals(access_point, design, available_w, is_precoded=True)
    return Precoding(design, wants_pilots)


def _refreshed(access_point: AccessPoint, design: RoundDesign) -> RoundDesign:
    """Later rounds' pilots may have come in during the charge. They are one latency nearer to the data."""
    return replace(
        design, channels=with_newest_pilots(access_point, design.channels, design.channels.is_heard)
    )


def _at_full_power(
    access_point: AccessPoint, design: RoundDesign, segment: Segment, available_w: RealArray
) -> RoundDesign:
    """For the segment's group alone, as a start for the refit."""
    is_member = np.isin(np.arange(len(available_w)), segment.group)
    coefficients = np.ones_like(design.coefficients) * np.sqrt(available_w * is_member)
    design = replace(design, coefficients=coefficients, targets=design.targets * is_member)
    return replace(design, combiner=static_channel_combiner(access_point, design))


def _refitted(access_point: AccessPoint, design: RoundDesign, available_w: RealArray) -> RoundDesign:
    """With the w and b of least error within the harvest. The receiver may be left to correct the ageing."""
    channels, share = design.channels, access_point.encoding.noise_share
    is_corrected = correction_for(access_point, design) is Correction.MMSE
    solutions = [
        refit(
            uplink,
            share * access_point.transceiver.noise.symbol_w,
            available_w * (design.targets > 0),
            combiner,
            channel_error_var=share * (channels.error_var if is_corrected else channels.aged_error_var),
            targets=design.targets,
            unbiased=design.unbiased,
        )
        for uplink, combiner in zip(design.uplink, design.combiner, strict=True)
    ]
    return _with_solutions(design, solutions)


def _power_limited(design: RoundDesign, available_w: RealArray) -> RoundDesign:
    """With b lowered to the harvest. An unbiased design makes that up with a longer w."""
    if design.unbiased:
        pairs = zip(design.uplink, design.combiner, strict=True)
        return _with_solutions(design, [fully_inverted(h, available_w, w, design.targets) for h, w in pairs])
    amplitudes = np.minimum(np.abs(design.coefficients), np.sqrt(available_w))
    return replace(design, coefficients=amplitudes * np.exp(1j * np.angle(design.coefficients)))


def _with_solutions(design: RoundDesign, solutions: list[tuple[ComplexArray, ComplexArray]]) -> RoundDesign:
    combiner, coefficients = map(np.array, zip(*solutions, strict=True))
    return replace(design, combiner=combiner, coefficients=coefficients)


def _with_gains_restored(
    access_point: AccessPoint, designed: RoundDesign, changed: RoundDesign
) -> RoundDesign:
    channel = effective_channel(access_point, changed)
    return replace(changed, combiner=with_designed_gains(designed, changed.combiner[None], channel)[0])


def _closing_pilots_help(access_point: AccessPoint, design: RoundDesign, symbols: int) -> bool:
    """Whether pilots right after the data are worth their energy, which the data then lacks.

    An unbiased answer is meant to be averaged, which lowers the noise but not the errors in the gains. So it
    gets pilots whenever the drift of the uplinks' phases is the greater part of those errors.
    """
    drift, encoding = expected_drift(access_point, design, symbols), access_point.encoding
    if not access_point.devices_queue_bursts or not (drift.uplink_phase_var.any() or drift.ageing_nmse.any()):
        return False
    by_drift = np.sum(encoding.power(1j * design.gains) * drift.uplink_phase_var)
    by_estimates = (
        encoding.noise_share * gain_error_var(design, design.combiner, design.channels.error_var).sum()
    )
    if design.unbiased and by_drift > by_estimates:
        return True
    without, with_pilots = (drift.error_power(access_point, design, 1.0, follow) for follow in (False, True))
    return with_pilots * (1 + pilot_fraction(access_point, symbols)) < without

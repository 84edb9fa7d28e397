"""The receive combiner, for the channel as it turns out. All corrections to a design's w are made here."""

from enum import Enum, auto

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.access_point.design.round_design import RoundDesign
from hil.phy.effective_channel import EffectiveChannel
from hil.units import ComplexArray, RealArray

# Two estimates of a still channel differ by their noise, on average by no more than its variance. With one
# device, they pass this multiple of it about once in 3,000 rounds.
_MIN_MOVEMENT_OVER_NOISE = 8


class Correction(Enum):
    """What the receiver does about the phases and channels that have moved since the design."""

    NONE = auto()
    COMMON_PHASE = auto()  # removes the phase error that all devices share
    DESIGNED_GAINS = auto()  # restores the gain that the design gave each device
    MMSE = auto()  # replaces the design's combiner by the one with the least error

    @property
    def tracks_each_device(self) -> bool:
        return self in (Correction.DESIGNED_GAINS, Correction.MMSE)


def correction_for(access_point: AccessPoint, design: RoundDesign) -> Correction:
    corrections = access_point.config.corrections
    if not corrections.common_phase:
        return Correction.NONE
    if not corrections.combiner_refit:
        return Correction.COMMON_PHASE
    if design.is_mmse or design.is_tdma or design.combiner_refit is True:
        return Correction.MMSE
    return Correction.COMMON_PHASE if design.combiner_refit is False else Correction.DESIGNED_GAINS


def effective_channel(
    access_point: AccessPoint,
    design: RoundDesign,
    moved: tuple[ComplexArray, RealArray, RealArray] | None = None,
    with_isi: bool = True,
) -> EffectiveChannel:
    """By default the one case in which nothing has moved.

    `moved` is the (cases, subcarriers, antennas, devices) uplinks, and for each device the error variance of
    its entries and of its phase.
    """
    still = design.uplink[None], design.channels.error_var, np.zeros(len(design.targets))
    uplinks, error_var, phase_var = moved or still
    sent_w, identity = np.abs(design.coefficients) ** 2, np.eye(uplinks.shape[2])
    disturbance_w = (
        access_point.transceiver.noise.symbol_covariance_w + (sent_w @ error_var)[:, None, None] * identity
    )
    for device in access_point.devices if with_isi else ():
        if isi := device.channel.isi:
            disturbance_w += sent_w[:, device.index, None, None] * isi.covariance
    columns, keeps_quadrature = uplinks * design.coefficients[:, None], access_point.encoding.keeps_quadrature
    return EffectiveChannel(columns, phase_var, disturbance_w, keeps_quadrature, design.targets)


def static_channel_combiner(
    access_point: AccessPoint, design: RoundDesign, with_isi: bool = True
) -> ComplexArray:
    """For the design's coefficients. Unlike the solver's, it allows for correlated noise and for ISI."""
    channel = effective_channel(access_point, design, with_isi=with_isi)
    return (channel.zero_forcing_combiners() if design.unbiased else channel.mmse_combiners())[0]


def corrected(access_point: AccessPoint, design: RoundDesign, channel: EffectiveChannel) -> ComplexArray:
    """The design's combiner for each of the channel's cases: (cases, subcarriers, antennas)."""
    correction = correction_for(access_point, design)
    if correction is Correction.MMSE and not design.unbiased:
        return channel.mmse_combiners()
    common_rad = np.zeros(len(channel.columns))
    if correction is not Correction.NONE:
        aligned = channel.gains(design.combiner) * np.exp(-1j * np.angle(design.gains))
        common_rad = np.angle(aligned.sum(axis=(1, 2)))
    rotated = np.exp(1j * common_rad)[:, None, None] * design.combiner
    if correction is Correction.MMSE:
        return channel.unbiased_combiners(rotated)
    return with_designed_gains(design, rotated, channel) if correction.tracks_each_device else rotated


def with_designed_gains(
    design: RoundDesign, combiners: ComplexArray, channel: EffectiveChannel
) -> ComplexArray:
    """The combiners stay as they are while the channel estimates' noise could explain the change in gains."""
    intended = design.gains * channel.is_heard
    moved = np.sum(np.abs(channel.gains(combiners) - intended) ** 2, axis=-1, keepdims=True)
    if design.unbiased:
        restored = channel.unbiased_combiners(combiners)
    else:
        restored = combiners + channel.restoring_steps(combiners, intended)
    by_noise = gain_error_var(design, design.combiner, design.channels.error_var).sum(axis=-1, keepdims=True)
    return np.where(moved > _MIN_MOVEMENT_OVER_NOISE * by_noise, restored, combiners)


def gain_error_var(design: RoundDesign, combiner: ComplexArray, error_var: RealArray) -> RealArray:
    """What errors in the channel estimates add to each gain: (subcarriers, devices)."""
    return error_var * np.abs(design.coefficients) ** 2 * np.vecdot(combiner, combiner).real[:, None]

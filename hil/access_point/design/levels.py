"""Power control: each device's level, its pilots' power, and the peak that the receiver should expect.

A device's level is the data power that its transmit gain and its pilots are sized for.
"""

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.access_point.design.round_design import RoundDesign
from hil.access_point.tracking import DeviceState
from hil.units import ComplexArray, RealArray

# Pilots cost f of the energy and add K / (f·N) to the error. That is least at f = √(K/N), and averaging over
# rounds favours somewhat less.
_PILOT_SHARE_OF_BEST, _MAX_PILOT_FRACTION = 0.7, 0.3
# An error in a gain lasts for many rounds, and acts as a bias. This halves it, and costs about 0.3 dB.
_UNBIASED_PILOT_BOOST = 4
# A level keeps within 6 dB of what an isotropic charge gives, so that a device which the beam passes over can
# still be heard, and of the power that inverts the channel, since more would go unused.
_LEVEL_RANGE = 4
_MAX_PILOT_SHARE = 0.1  # of the harvest: a weak device's level is raised only until its pilot takes this
# In TDMA, no device arrives more than 20 dB above the weakest. Its error is then 1 % of that
# one's, and more power would only force the receiver's gain down.
_MAX_NEAR_FAR_RATIO = 100
# The largest I or Q, squared, over the mean power. Among a frame's 100,000 Gaussian values it is 4.5 σ, and
# a pilot's symbols are all of one size.
GAUSSIAN_CREST, _PILOT_CREST = 10, 2.5


def usual_pilot_fraction(devices: int, data_symbols: int, unbiased: bool = False) -> float:
    best = _PILOT_SHARE_OF_BEST * (devices / data_symbols) ** 0.5
    return min(_MAX_PILOT_FRACTION, best * (_UNBIASED_PILOT_BOOST if unbiased else 1))


def pilot_fraction(access_point: AccessPoint, data_symbols: int | None = None) -> float:
    """A pilot's energy over that of the data symbols which it serves; by default a whole round's."""
    frame, unbiased = access_point.config.frame, access_point.target_gains.unbiased
    usual = usual_pilot_fraction(len(access_point.devices), data_symbols or frame.data_symbols, unbiased)
    return frame.pilot_energy_fraction or usual


def pilot_power_w(access_point: AccessPoint, device: DeviceState, data_symbols: int | None = None) -> float:
    fraction = pilot_fraction(access_point, data_symbols)
    return device.energy.level_w * fraction * _data_over_pilot_time(access_point, data_symbols)


def first_pilot_power_w(access_point: AccessPoint, device: DeviceState) -> float:
    """A round's harvest must repay its first pilot, and may fall far short of the level."""
    fraction = max(pilot_fraction(access_point), _MAX_PILOT_FRACTION)
    most_w = device.energy.assured_level_w * fraction * _data_over_pilot_time(access_point)
    return min(pilot_power_w(access_point, device), most_w)


def follow_design(access_point: AccessPoint, design: RoundDesign, efficiency: RealArray) -> None:
    """Move the levels towards a round's design."""
    levels_w = _levels_w(access_point, design, efficiency, access_point.transceiver.noise.symbol_w)
    for device in access_point.senders:
        if efficiency[device.index]:
            device.energy.follow_level(levels_w[device.index])
        elif not design.channels.is_heard[device.index]:  # its pilots may have become too weak to hear
            device.energy.set_level(max(device.energy.level_w, _audible_level_w(device)))
    if efficiency.any():
        expect_signals(access_point, design, levels_w, is_precoded=False)


def set_levels(access_point: AccessPoint, design: RoundDesign, efficiency: RealArray, noise_w: float) -> None:
    """Set them outright, from a design on rough channels."""
    levels_w = _levels_w(access_point, design, efficiency, noise_w)
    for k in access_point.participants:
        access_point.devices[k].energy.set_level(float(levels_w[k]))
    expect_signals(access_point, design, levels_w, is_precoded=False)


def expect_signals(
    access_point: AccessPoint, design: RoundDesign, most_w: RealArray, *, is_precoded: bool
) -> None:
    """Note the peak at the antennas, so that the receive gain can move before the data would clip.

    In TDMA a device may send up to `most_w`, whatever the design's coefficient.
    """
    amplitudes = np.sqrt(most_w) if design.is_tdma else design.coefficients[:, None]
    arriving: ComplexArray = design.uplink * amplitudes
    crests_w = [access_point.encoding.crest_power(arriving[..., group]) for group in design.decision.groups]
    pilots_w = np.abs(design.uplink) ** 2 * [
        pilot_power_w(access_point, each) for each in access_point.devices
    ]
    peaks_w = np.maximum(GAUSSIAN_CREST * np.max(crests_w, axis=0), _PILOT_CREST * pilots_w.max(axis=-1))
    peak = access_point.transceiver.rx.as_nominal(np.sqrt(peaks_w.mean(axis=0))).max()
    access_point.expect_peak(float(peak), is_precoded=is_precoded)


def near_far_limits_w(design: RoundDesign, available_w: RealArray, noise_w: float) -> RealArray:
    """The most that each device should send, in TDMA."""
    gains = np.sum(np.abs(design.uplink) ** 2, axis=1).mean(axis=0)
    heard = gains * available_w * design.targets > 0
    weighted_gains = np.divide(gains, design.targets**2, out=np.zeros(len(gains)), where=heard)
    weakest_w = max(noise_w, np.min((available_w * weighted_gains)[heard], initial=np.inf))
    return np.divide(_MAX_NEAR_FAR_RATIO * weakest_w, weighted_gains, out=np.zeros(len(gains)), where=heard)


def _levels_w(
    access_point: AccessPoint, design: RoundDesign, efficiency: RealArray, noise_w: float
) -> RealArray:
    """Each device's harvest, unless it needs far less.

    The harvest is computed from the downlink that the device reports, since the design's may be wrong.
    """
    reported = design.channels.downlink.copy()
    for device in access_point.locked:
        if device.paths.downlink is not None:
            reported[..., device.index] = device.paths.downlink
    harvest_w = efficiency * design.decision.charge_ratio * design.received_w(reported)
    least_w = np.minimum(
        [_audible_level_w(device) for device in access_point.devices],
        harvest_w * _MAX_PILOT_SHARE / pilot_fraction(access_point),
    )
    # A small weight does not lower it, or the device's pilots could not be heard.
    inversion_w = np.mean(
        np.maximum(design.targets, 1) ** 2 / (np.abs(design.responses) ** 2 + 1e-30), axis=0
    )
    useful_w = _LEVEL_RANGE * inversion_w
    if design.is_tdma:
        useful_w = np.maximum(useful_w, near_far_limits_w(design, harvest_w, noise_w))
    designed_w = np.minimum(np.mean(np.abs(design.coefficients) ** 2, axis=0), harvest_w)
    return np.maximum(designed_w, np.minimum(np.maximum(harvest_w, least_w), useful_w))


def _audible_level_w(device: DeviceState) -> float:
    return device.energy.isotropic_w / _LEVEL_RANGE


def _data_over_pilot_time(access_point: AccessPoint, data_symbols: int | None = None) -> float:
    waveform = access_point.transceiver.waveform
    return (
        waveform.payload_samples(data_symbols or access_point.config.frame.data_symbols)
        / waveform.pilot_samples
    )

"""What the access point finds out before any round: what its converter sees, and the levels to expect."""

from dataclasses import dataclass

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.access_point.design.channel_state import zero_channels
from hil.access_point.design.designer import Designer
from hil.access_point.design.levels import set_levels
from hil.access_point.tracking import DeviceState
from hil.access_point.transceiver import Transceiver
from hil.config.schema import ACCESS_POINT
from hil.protocol.faults import Cause, Fault, Faults
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray

_BACK_OFF_DB = 15  # from the highest gain, each time that the idle receiver clips
_CONVERTER_BACK_OFF_DB = 45  # below that gain, the converter's own noise stands out from the room's
_NOISE_SCATTER = 1.07  # three standard deviations between two readings of the same noise
_RECEIVER_BACK_OFF = 60  # full scale over the power that a device aims at an antenna on bench power


@dataclass(frozen=True)
class IdleReceiver:
    """The receiver while nothing is sent. Levels are the worst antenna's, and nominal as full scale is."""

    clips: bool  # even at the least gain, or at the fixed one
    dc: float  # in √W; mostly the access point's own carrier
    noise_w: float  # in each sample, without the converter's own
    converter_share: float  # the converter's noise, over full scale


def survey_idle_receiver(transceiver: Transceiver, faults: Faults) -> IdleReceiver:
    rx, clipped = transceiver.rx, Fault(Cause.CLIPPED, ACCESS_POINT)
    least_db, most_db = transceiver.info.rx_gain_range_db
    rx.set_gain(most_db)
    while True:
        faults.discard(clipped)
        dc = float(rx.as_nominal(np.abs(transceiver.measure_noise(faults, with_phases=False).dc)).max())
        if clipped not in faults or not rx.set_gain(max(rx.gain_db - _BACK_OFF_DB, least_db)):
            break
    noise_w, full_scale_w, gain_db = _noise_w(transceiver), rx.full_scale_w, rx.gain_db
    share = 0.0
    if rx.set_gain(max(gain_db - _CONVERTER_BACK_OFF_DB, least_db)):
        transceiver.measure_noise(faults, with_phases=False)
        share = max(0.0, _noise_w(transceiver) - _NOISE_SCATTER * noise_w) / (rx.full_scale_w - full_scale_w)
    # Where the converter's noise is most of it even at that gain, the room's is only known to be less.
    room_w = max(noise_w - share * full_scale_w, (_NOISE_SCATTER - 1) * noise_w)
    return IdleReceiver(clipped in faults, dc, room_w, share)


def plan_levels(access_point: AccessPoint, noise_w: float, trusts_pilots: bool = False) -> None:
    """Set each sender's power level from a design on rough channels, which serves nothing else."""
    channels, csi = zero_channels(access_point), access_point.downlink_csi
    efficiency = np.zeros(len(access_point.devices))
    for device in access_point.senders:
        estimate = device.channel.estimate if trusts_pilots else None
        uplink = estimate.uplink if estimate else _rough_uplink(device)
        if uplink is not None and device.paths.downlink is not None:
            k, measured = device.index, device.energy.efficiency
            channels.uplink[..., k], efficiency[k] = uplink, measured or access_point.config.link.efficiency
            # The first charge comes after calibration, so only then is the reciprocal downlink known.
            is_reciprocal = csi.is_forced and measured > 0
            channels.downlink[..., k] = (
                csi.of(device, channels.uplink[..., k]) if is_reciprocal else device.paths.downlink
            )
    design = Designer("joint").solve(access_point, channels, efficiency, noise_w)
    set_levels(access_point, design, efficiency, noise_w)


def bench_powers_w(access_point: AccessPoint) -> dict[DeviceState, float]:
    """The power at which each locked device is loud at the access point, yet far from clipping it."""
    transceiver = access_point.transceiver
    arriving_w = transceiver.rx.full_scale_w / _RECEIVER_BACK_OFF * transceiver.antennas
    return {device: arriving_w / _uplink_gain(device) for device in access_point.locked}


def _rough_uplink(device: DeviceState) -> ComplexArray | None:
    return device.paths.rough_uplink(device.channel.downlink_gain)


def _uplink_gain(device: DeviceState) -> float:
    uplink = _rough_uplink(device)
    return device.channel.downlink_gain if uplink is None else float(np.vdot(uplink, uplink).real)


def _noise_w(transceiver: Transceiver) -> float:
    """In each sample, on average over the antennas."""
    amplitudes = transceiver.rx.as_nominal(np.sqrt(transceiver.noise.per_antenna_w))
    return SAMPLES_PER_SYMBOL * float(np.mean(amplitudes**2))

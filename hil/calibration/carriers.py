"""Trims each device's transmit carrier, so that its uplink phase is constant at the access point.

A radio transmits and receives on two synthesisers, which may be a hertz or two apart. No beacon shows that,
at either end of the link. The pilots do: pilot n arrives rotated by 2π·f·t[n], where f is the sum of both
ends' offsets. Soundings are a latency apart, which aliases f, so their gaps are staggered.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.access_point.setup.survey import bench_powers_w
from hil.access_point.slots.frame import SlotResult, run_alone
from hil.access_point.slots.pilots import PilotSlot
from hil.access_point.tracking import DeviceState
from hil.errors import BenchError
from hil.protocol.faults import Faults
from hil.protocol.legacy import needs_upgrade
from hil.protocol.messages import NO_SEQUENCE_NUMBER, Trim

_MAX_OFFSET_HZ = 100.0  # 50 at each end, ten times a synthesiser's step
_EXTRA_GAPS_S = (0.0, 0.0, 0.004, 0.027)  # before each sounding: a wrong count of cycles then misfits by 30°
_MIN_OFFSET_HZ = 0.005  # half a degree in a Pluto's latency, about what the synthesisers' own walk makes
_MIN_OFFSET_STDS = 5
# Fits tie if their residuals differ by no more than that walk, and 3 standard deviations of the noise. The
# smallest offset among them is taken.
_WALK_RAD, _MISFIT_OVER_NOISE = 0.015, 3**2
_MAX_MISFIT_RAD = 0.05  # rms, beyond the noise: past this, the rotation is not steady
# Limits on the downlink's change between soundings, ‖Δg‖² / ‖g‖²: in all, and for each rad² of rotation. If a
# moving channel causes the rotation, the downlink changes by several times the second limit.
_STILL_CHANNEL, _CHANGE_PER_ROTATION_VAR = 1e-3, 0.01
_RUINOUS_OFFSET_HZ = 0.2  # 20° in a Pluto's latency
_MIN_CHECKING_GAP_S = 0.15  # over a shorter time, a walk too often looks like a slope
_MAX_LEFT_SHARE = 0.2  # of an offset, after its trim. If more is left, it was phase noise or a chance fit


def sound_with_trimmed_carriers(access_point: AccessPoint, faults: Faults) -> list[SlotResult]:
    """Soundings on bench power. Four phases may fit a slope by chance, so a trim is checked by four more."""
    soundings = _sound(access_point, faults)
    offsets_hz = {device: hz for device in access_point.locked if (hz := _offset_hz(device, soundings))}
    if offsets_hz := _trimmable(offsets_hz):
        access_point.ask(offsets_hz, lambda device: Trim(step_hz=-offsets_hz[device]), faults)
        soundings = _sound(access_point, faults, _MIN_CHECKING_GAP_S)
        wrong = [
            device
            for device, offset_hz in offsets_hz.items()
            if not _is_under(_offset_hz(device, soundings), _MAX_LEFT_SHARE * abs(offset_hz))
        ]
        access_point.ask(wrong, lambda device: Trim(step_hz=offsets_hz[device]), faults)
        faults.require_none()
    _estimate_walk(access_point, soundings)
    return soundings


def sound_on_bench_power(access_point: AccessPoint, faults: Faults, delay_samples: int = 0) -> SlotResult:
    powers_w = bench_powers_w(access_point)
    return run_alone(
        access_point,
        lambda frame: PilotSlot(
            frame, faults, NO_SEQUENCE_NUMBER, list(powers_w), powers_w.__getitem__, paid=False
        ),
        delay_samples,
    )


def _sound(access_point: AccessPoint, faults: Faults, least_gap_s: float = 0.0) -> list[SlotResult]:
    transceiver, soundings = access_point.transceiver, []
    wait = max(0, round(least_gap_s * transceiver.rate_hz) - transceiver.notice_samples)
    for extra_s in _EXTRA_GAPS_S:
        faults.require_none()
        soundings.append(
            sound_on_bench_power(access_point, faults, wait + round(extra_s * transceiver.rate_hz))
        )
    faults.require_none()
    return soundings


def _trimmable(offsets_hz: dict[DeviceState, float]) -> dict[DeviceState, float]:
    for device, offset_hz in offsets_hz.items():
        if not device.link.takes_batches and abs(offset_hz) > _RUINOUS_OFFSET_HZ:
            raise BenchError(
                f"The uplink of {device.name} is {offset_hz:+.1f} Hz off its downlink, which would ruin "
                f"every round. {needs_upgrade(device.name, 'trim its carrier')}."
            )
    return {device: hz for device, hz in offsets_hz.items() if device.link.takes_batches}


def _estimate_walk(access_point: AccessPoint, soundings: Sequence[SlotResult]) -> None:
    """The residual rotation is the synthesisers' phase walk, which the first rounds must allow for."""
    for device in access_point.locked:
        if not _is_under(_offset_hz(device, soundings), _RUINOUS_OFFSET_HZ):
            continue
        for before, after in pairwise(each.pilots[device] for each in soundings):
            access_point.uplink_walk.learn(
                after.rotation_rad(before),
                before.phase_var + after.phase_var,
                after.time_s - before.time_s,
            )


def _is_under(offset_hz: float | None, most_hz: float) -> bool:
    return offset_hz is not None and abs(offset_hz) < most_hz


def _offset_hz(device: DeviceState, soundings: Sequence[SlotResult]) -> float | None:
    """None unless the pilots rotate steadily, and the channel is not to blame."""
    if any(device not in each.pilots or each.reports[device].gain_changed for each in soundings):
        return None
    change = max(each.reports[device].channel_change for each in soundings[1:])
    if change > _STILL_CHANNEL or any(each.acks[device].gain_changed for each in soundings[1:]):
        return None
    pilots = [each.pilots[device] for each in soundings]
    times_s = np.array([pilot.time_s for pilot in pilots]) - pilots[0].time_s
    phases_rad = np.array([pilot.rotation_rad(pilots[0]) for pilot in pilots])
    offset_hz = fit_offset_hz(times_s, phases_rad, float(np.mean([pilot.phase_var for pilot in pilots])))
    if offset_hz and change > _CHANGE_PER_ROTATION_VAR * (2 * np.pi * offset_hz * times_s[1]) ** 2:
        return None
    return offset_hz


def fit_offset_hz(times_s: np.ndarray, phases_rad: np.ndarray, noise_var: float) -> float | None:
    """The slope of wrapped phases; 0 if it is not significant, and None if none fits."""
    centred_s = times_s - times_s.mean()
    tried_hz = np.arange(-_MAX_OFFSET_HZ, _MAX_OFFSET_HZ, 1 / (8 * np.ptp(times_s)))
    residual = np.exp(1j * (phases_rad - 2 * np.pi * np.outer(tried_hz, centred_s)))
    residual_rad = np.angle(residual * residual.mean(axis=1, keepdims=True).conj())
    slopes = residual_rad @ centred_s / (centred_s @ centred_s)
    misfit_var = np.var(residual_rad - np.outer(slopes, centred_s), axis=1)
    most_var = min(_MAX_MISFIT_RAD**2, misfit_var.min() + _WALK_RAD**2) + _MISFIT_OVER_NOISE * noise_var
    fitting_hz = (tried_hz + slopes / (2 * np.pi))[misfit_var < most_var]
    if not fitting_hz.size:
        return None
    offset_hz = float(min(fitting_hz, key=abs))
    std_hz = (noise_var / (centred_s @ centred_s)) ** 0.5 / (2 * np.pi)
    return offset_hz if abs(offset_hz) > max(_MIN_OFFSET_HZ, _MIN_OFFSET_STDS * std_hz) else 0.0

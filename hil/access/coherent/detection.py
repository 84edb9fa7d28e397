"""Step 6: combines each data slot for the channel that it met, and revises its error budget."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from hil.access import DataCapture, Detection, ErrorBudget
from hil.access.coherent.combiner import corrected, correction_for, gain_error_var
from hil.access.coherent.prediction import isi_power, mse_scale, static_channel_error, timing_powers
from hil.access.coherent.segments import joined
from hil.access.coherent.smoothing import TIME_WEIGHTS, SmoothedChannel, smooth
from hil.access_point.access_point import AccessPoint
from hil.access_point.slots.data import Transmission
from hil.encoding.symbols import COMPLEX, Encoding
from hil.results import CombinedSegment
from hil.units import ComplexArray, RealArray
from hil.waveform import Demodulated, Disturbance

_MIN_GAIN_FROM_VARYING = 0.01  # of the error, or one combiner serves the whole slot
_IN_BAND_SHARE = 0.6  # of the distortion from clipping; the rest falls outside the matched filter


def detect(access_point: AccessPoint, captures: Sequence[DataCapture], devices: int) -> Detection:
    symbols, is_interfered = captures[0].transmission.segment.payload.count, False
    outputs, segments, drift_costs, budget = [], [], [], defaultdict[str, float](float)
    for capture in captures:
        transmission, smoothed = capture.transmission, smooth(access_point, capture)
        combiners = _combiners(access_point, transmission, smoothed)
        output = _demodulate(access_point, capture, smoothed, combiners / devices)
        revised, by_drift = _revised_budget(access_point, capture, smoothed, combiners)
        for name, term in revised.items():
            budget[name] += term * transmission.segment.count / symbols
        is_interfered |= output.is_interfered
        outputs.append(output.symbols)
        segments.append(_for_the_records(access_point.encoding, capture, smoothed, combiners))
        drift_costs.append((capture.predicted["phase"] / mse_scale(transmission), by_drift))
    if not is_interfered and not captures[0].data.slot.faults:
        for predicted, found in drift_costs:
            access_point.prediction_bias.learn(predicted, found)
    estimate = access_point.encoding.detect(joined(outputs, symbols))
    return Detection(estimate, dict(budget), is_interfered, tuple(segments))


def _combiners(
    access_point: AccessPoint, transmission: Transmission, smoothed: SmoothedChannel
) -> ComplexArray:
    """One for each of the smoothed channel's times, or only the middle one."""
    varying = corrected(access_point, transmission.design, smoothed.channel)
    steady = _middle(varying)[None]
    if not correction_for(access_point, transmission.design).tracks_each_device:
        return steady
    by_varying, by_steady = (TIME_WEIGHTS @ smoothed.channel.error_power(each) for each in (varying, steady))
    return varying if by_varying < (1 - _MIN_GAIN_FROM_VARYING) * by_steady else steady


def _demodulate(
    access_point: AccessPoint, capture: DataCapture, smoothed: SmoothedChannel, combiners: ComplexArray
) -> Demodulated:
    transceiver = access_point.transceiver
    transmission = capture.transmission
    reception = capture.data.reception
    assert reception is not None
    expected = Disturbance(
        noise=transceiver.noise.through(combiners).max(),
        timing=np.max(
            np.abs(smoothed.channel.gains(combiners)) ** 2 @ timing_powers(access_point, transmission)
        ),
        isi=isi_power(access_point, transmission, _middle(combiners), COMPLEX),
    )
    output = transceiver.waveform.demodulate_data(
        reception, transmission.at, transmission.segment.count, combiners, expected
    )
    return output._replace(is_interfered=False) if reception.flags else output  # the flags explain it


def _revised_budget(
    access_point: AccessPoint,
    capture: DataCapture,
    smoothed: SmoothedChannel,
    combiners: ComplexArray,
) -> tuple[ErrorBudget, float]:
    """With the drift as it was measured. Also return what the drift added to the error of the sum."""
    transmission, budget = capture.transmission, dict(capture.predicted)
    power, scale, rotated = transmission.symbol_power, mse_scale(transmission), smoothed.rotated_only
    if_static = static_channel_error(access_point, transmission)
    if_rotated = TIME_WEIGHTS @ rotated.error_power(
        corrected(access_point, transmission.design, rotated), power
    )
    as_moved = TIME_WEIGHTS @ smoothed.channel.error_power(combiners, power)
    del budget["unexplained"]
    assert capture.data.reception is not None
    budget["channel_estimation"] += scale * float(as_moved - if_rotated)
    budget["phase"] = scale * float(if_rotated - if_static)
    budget["clipping"] = scale * _clipping(
        transmission, capture.data.reception.clipped_share, access_point.encoding
    )
    return budget, float(as_moved - if_static)


def _clipping(transmission: Transmission, clipped_share: RealArray, encoding: Encoding) -> float:
    """A Gaussian signal clipped with probability p loses p of its amplitude, and gains distortion."""
    if not clipped_share.any():
        return 0.0
    design = transmission.design
    power = transmission.symbol_power
    share = np.clip(clipped_share, 1e-12, 0.999)
    level = -ndtri(share / 2)
    cut_off = 2 * ((1 + level**2) * ndtr(-level) - level * np.exp(-(level**2) / 2) / np.sqrt(2 * np.pi))
    arriving = design.uplink * design.coefficients[:, None]
    lost = encoding.power((design.combiner.conj() * share)[:, None] @ arriving) @ power
    distortion = (cut_off - share**2) * np.mean(np.abs(arriving) ** 2 @ power, axis=0)
    by_distortion = encoding.noise_share * _IN_BAND_SHARE * np.abs(design.combiner) ** 2 @ distortion
    return float(lost.mean() + by_distortion.mean())


def _for_the_records(
    encoding: Encoding, capture: DataCapture, smoothed: SmoothedChannel, combiners: ComplexArray
) -> CombinedSegment:
    gains = np.tensordot(TIME_WEIGHTS, smoothed.channel.gains(combiners), 1)
    by_channel = gain_error_var(capture.transmission.design, _middle(combiners), smoothed.error_var)
    gain_var = encoding.noise_share * by_channel + smoothed.channel.phase_var * encoding.power(1j * gains)
    return CombinedSegment(
        capture.data.recording,
        capture.transmission.segment.count,
        combiners.squeeze(axis=1),  # the records hold one subcarrier
        gains.mean(axis=0),
        gain_var.mean(axis=0),
        smoothed.common_phase_var,
    )


def _middle(combiners: ComplexArray) -> ComplexArray:
    return combiners[len(combiners) // 2]

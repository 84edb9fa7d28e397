"""Finds every burst of a known pilot in a capture, and estimates each one.

A coarse correlation (`scan`) proposes candidates. Each is fitted (`fit`), put to a likelihood-ratio test
(`verdict`) and cancelled, strongest first (`search`). The false-alarm probability sets the thresholds. The
other margins in these modules are rules of thumb.
"""

import math
from dataclasses import dataclass

import numpy as np

from hil.errors import InputError
from hil.phy.detection.clipping import Clipping
from hil.phy.detection.pilot import PilotTemplate, make_template
from hil.phy.detection.search import Search
from hil.units import ComplexArray, to_db

# Two radios within ±25 ppm each, at carriers up to 4 GHz.
DEFAULT_MAX_CFO_HZ = 200e3

_FALSE_ALARMS_PER_CAPTURE = 1e-4
_CHUNK_VALUES = 1 << 20  # bounds the memory that a long capture needs
_MIN_ENERGY_CAPTURED = 0.97  # of the pilot's. A burst that the capture cuts shorter is not reported


@dataclass(frozen=True)
class FoundBurst:
    """One arrival of the pilot:  samples[m, n] ≈ channel[m] · pilot(n − exact_start) · carrier(n).

    The carrier rotates at `cfo_hz`, and its phase is zero at the middle of the pilot.
    """

    start: int
    exact_start: float
    cfo_hz: float
    snr_db: float  # per sample: the mean power over the pilot and the antennas, over the noise's
    channel: ComplexArray  # (antennas,), of the strongest path
    clipped: bool


def find_bursts(
    samples: ComplexArray,
    pilot: ComplexArray,
    sample_rate_hz: float,
    *,
    max_cfo_hz: float | None = None,
    full_scale: float | None = None,
) -> list[FoundBurst]:
    """Find the bursts of `pilot` (length,) in `samples` (antennas, n), in time order.

    Offsets up to `max_cfo_hz` are searched; 0 fixes the offset at zero. `full_scale` is the I or Q value at
    which the converter clips; without it, clipping is recognised from the samples themselves.
    Arrivals less than half a pilot apart count as paths of one burst.
    """
    samples = np.atleast_2d(samples)
    if samples.ndim != 2 or not len(samples):
        raise InputError(f"The samples have shape {samples.shape}. Give (antennas, samples).")
    max_offset = _max_offset(sample_rate_hz, max_cfo_hz)
    template = make_template(pilot)
    count, length = samples.shape[1], template.core_length
    if count < length:
        return []
    false_alarm = _FALSE_ALARMS_PER_CAPTURE / (count / template.lag_step * (1 + 4 * max_offset * length))

    bursts: list[FoundBurst] = []
    clipping = Clipping(samples, full_scale)
    margin = 3 * len(template.samples)
    stride = max(_CHUNK_VALUES // len(samples), 4 * margin)
    for owned in range(0, count, stride):
        first = max(owned - margin, 0)
        chunk, scale = _normalised(samples[:, first : owned + stride + margin])
        for found in Search(chunk, template, max_offset, false_alarm).run():
            start = first + found.start
            # Both chunks see a burst near their border, and whichever comes first reports it.
            is_owned = owned - margin / 3 <= start < owned + stride + length / 4
            is_new = not bursts or start - bursts[-1].exact_start > 0.45 * length
            if is_owned and is_new and _is_whole(template, round(start), count):
                received = samples[
                    :, max(round(start) + template.body.start, 0) : round(start) + template.body.stop
                ]
                bursts.append(
                    FoundBurst(
                        start=round(start),
                        exact_start=start,
                        cfo_hz=found.offset * sample_rate_hz,
                        snr_db=to_db(found.snr),
                        channel=found.gains * (scale / template.norm),
                        clipped=clipping.is_in(received),
                    )
                )
    return bursts


def _max_offset(sample_rate_hz: float, max_cfo_hz: float | None) -> float:
    """The reach of the search in cycles per sample."""
    if not 0 < sample_rate_hz < math.inf:
        raise InputError(f"The sample rate is {sample_rate_hz} Hz. Give a positive number, such as 1e6.")
    if max_cfo_hz is None:
        return min(DEFAULT_MAX_CFO_HZ / sample_rate_hz, 0.25)
    if not max_cfo_hz >= 0:
        raise InputError(f"The largest carrier offset is {max_cfo_hz} Hz. Give 0 or a positive number.")
    return min(max_cfo_hz / sample_rate_hz, 0.5)


def _normalised(samples: ComplexArray) -> tuple[ComplexArray, float]:
    """A single-precision copy without its mean, scaled so that nothing overflows, and the scale."""
    chunk = np.ascontiguousarray(samples, dtype=np.result_type(samples, np.complex64))
    parts = chunk.view(chunk.real.dtype)
    scale = max(float(parts.max()), -float(parts.min()))
    if not math.isfinite(scale):
        raise InputError("The samples hold values that are not finite. Cut them out, or set them to zero.")
    chunk = (parts / (scale or 1.0)).astype(np.float32, copy=False).view(np.complex64)
    chunk -= chunk.mean(axis=1, keepdims=True)
    return chunk, scale


def _is_whole(template: PilotTemplate, start: int, count: int) -> bool:
    captured = template.samples[max(-start, 0) : count - start]
    return bool(np.vdot(captured, captured).real >= _MIN_ENERGY_CAPTURED)

"""Maximum-likelihood fit of one burst.

Antenna m receives  h_m · p(n − τ) · exp(j2πf(n − τ − (L − 1)/2)) + d_m + noise.  The gains h and the DC
offsets d are linear, so only the start τ and the offset f (cycles per sample) are searched.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hil.phy.detection.pilot import PilotTemplate
from hil.units import ComplexArray, RealArray

# Samples are scaled to a peak of 1 and held in single precision: anything fainter is rounding.
ROUNDING_POWER = 1e-14
_MAX_STEPS = 15


@dataclass(frozen=True, eq=False)
class Fit:
    """A burst seen as a single path. `window` and `replica` cover `span` and have no mean."""

    start: float
    offset: float
    span: slice
    window: ComplexArray  # (antennas, samples)
    replica: ComplexArray  # (samples,)
    gains: ComplexArray  # (antennas,)
    signal: RealArray  # (antennas,), the energy that the replica explains
    noise: RealArray  # (antennas,), the energy that it leaves


@dataclass(frozen=True, eq=False)
class MultipathFit:
    """A burst seen as a cluster of paths."""

    span: slice  # the fit's span, and as far beyond as the paths reach
    waveform: ComplexArray  # (antennas, samples) over that span
    model: ComplexArray  # the waveform over the fit's span, without its mean
    rank: float  # the number of free gains per antenna


def fit_burst(
    samples: ComplexArray, template: PilotTemplate, start: float, offset: float, max_offset: float
) -> Fit:
    """Climb from a grid point by Gauss-Newton steps. With `max_offset` 0 the offset stays as given."""
    count = samples.shape[1]
    largest_step = np.array([0.5 * template.lag_step, 0.3 / template.core_length])
    earliest = -template.core.start - template.core_length / 3
    latest = count - template.core.stop + template.core_length / 3
    free = 2 if max_offset else 1
    anchor = None
    for _ in range(_MAX_STEPS):
        if anchor is None or abs(start - anchor) > 0.6:
            anchor = round(start)
            span = slice(max(anchor + template.body.start, 0), min(anchor + template.body.stop, count))
            window = _without_mean(samples[:, span].astype(complex))
            energy = np.vecdot(window, window).real
        replica, by_start = template.delayed(start - anchor, span.start - anchor, span.stop - anchor)
        ramp = _phase_ramp(template, span, start)
        basis = _without_mean(np.array([replica, by_start, ramp * replica]) * np.exp(offset * ramp))
        gram, projections = basis.conj() @ basis.T, window @ basis.conj().T
        scale = gram[0, 0].real + 1e-12
        gains = projections[:, 0] / scale
        signal = abs(gains) ** 2 * scale
        noise = np.maximum(energy - signal, 0) + ROUNDING_POWER * len(replica)
        fit = Fit(start, offset, span, window, basis[0], gains, signal, noise)

        weighted = gains.conj() / (noise + 1e-9 * noise.max()) * len(replica)
        slope = (weighted @ (projections[:, 1:] - np.outer(gains, gram[1:, 0]))).real[:free]
        curvature = (gram[1:, 1:] - np.outer(gram[1:, 0], gram[0, 1:]) / scale).real[:free, :free]
        curvature = curvature * (weighted @ gains).real
        curvature += np.diag(1e-9 * curvature.diagonal() + 1e-30)
        step = np.zeros(2)
        step[:free] = np.linalg.solve(curvature, slope)
        excess = abs(step / largest_step).max()
        if slope @ step[:free] < 0.005 or excess < 1e-6:  # what is left is a tenth of the noise's effect
            break
        step /= max(1, excess)
        start = float(np.clip(start + step[0], earliest, latest))
        if max_offset:
            limit = max_offset + 2 * template.offset_step
            offset = float(np.clip(offset + step[1], -limit, limit))
    return fit


def fit_multipath(fit: Fit, template: PilotTemplate, count: int, offset: float | None = None) -> MultipathFit:
    """Fit a gain to each delay near the main path, in a capture of `count` samples."""
    reach, anchor = template.multipath_reach, round(fit.start)
    span = slice(max(fit.span.start - reach - 2, 0), min(fit.span.stop + reach + 2, count))
    inner = slice(fit.span.start - span.start, fit.span.stop - span.start)
    pilot = template.delayed(fit.start - anchor, span.start - anchor - reach, span.stop - anchor + reach)[0]
    carrier = np.exp((fit.offset if offset is None else offset) * _phase_ramp(template, span, fit.start))
    paths = sliding_window_view(pilot, len(carrier)) * carrier
    seen = _without_mean(paths[:, inner])
    gram = seen @ seen.conj().T
    # Neighbouring delays of a narrow-band pilot are nearly alike: diagonal loading keeps the gains small.
    penalty = np.full(len(gram), 1e-4)
    penalty[reach] = 1e-12
    inverse = np.linalg.inv(gram + np.diag(penalty))
    waveform = fit.window @ seen.conj().T @ inverse @ paths
    rank = float(np.sum(gram * inverse.T).real)
    return MultipathFit(span, waveform, _without_mean(waveform[:, inner]), rank)


def offset_with_multipath(
    fit: Fit, multipath: MultipathFit, template: PilotTemplate, count: int
) -> tuple[float, MultipathFit]:
    """Remove the bias that multipath gives the single-path estimate of the carrier offset."""
    offset, ramp = fit.offset, _phase_ramp(template, fit.span, fit.start)
    for _ in range(3):
        by_offset = _without_mean(multipath.model * ramp)
        change = np.vdot(by_offset, fit.window - multipath.model).real / np.vdot(by_offset, by_offset).real
        offset += float(change)
        multipath = fit_multipath(fit, template, count, offset)
    return offset, multipath


def _phase_ramp(template: PilotTemplate, span: slice, start: float) -> ComplexArray:
    """j2π times the distance from the pilot's middle."""
    return 2j * math.pi * (np.arange(span.start, span.stop) - start - (len(template.samples) - 1) / 2)


def _without_mean(rows: ComplexArray) -> ComplexArray:
    return rows - rows.sum(axis=-1, keepdims=True) / rows.shape[-1]

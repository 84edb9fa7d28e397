"""Finds the bursts of a known pilot in a capture."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from hil.units import ComplexArray


@dataclass(frozen=True)
class Burst:
    start: int
    exact_start: float
    cfo_hz: float
    snr_db: float
    channel: ComplexArray  # (antennas,), with the carrier's phase at the middle of the pilot
    clipped: bool


def find_bursts(
    samples: ComplexArray,
    pilot: ComplexArray,
    sample_rate_hz: float,
    *,
    max_cfo_hz: float | None = None,
    full_scale: float | None = None,
) -> list[Burst]:
    """Find the strongest burst of `pilot` (length,) in `samples` (antennas, n)."""
    samples = np.atleast_2d(samples)
    (antennas, count), length = samples.shape, len(pilot)
    if count < length:
        return []
    reach = 0.06 if max_cfo_hz is None else max_cfo_hz / sample_rate_hz
    size = fft.next_fast_len(count)
    spectrum = fft.fft(samples - samples.mean(axis=1, keepdims=True), size)
    matched = fft.fft(pilot.astype(spectrum.dtype), size).conj()
    step = max(1, size // length)
    steps = round(reach * size / step)
    best = (0.0, 0, 0.0)
    for shift in range(-steps * step, steps * step + 1, step):
        power = (abs(fft.ifft(spectrum * np.roll(matched, shift))) ** 2).sum(axis=0)[: count - length + 1]
        best = max(best, (float(power.max()), int(power.argmax()), shift / size))
    _, start, offset = best
    window = samples[:, start : start + length].astype(complex)
    time = np.arange(length) - (length - 1) / 2
    pilot_spectrum, bins = fft.fft(pilot, 2 * length), fft.fftfreq(2 * length)

    def replica(delay: float, cycles: float) -> ComplexArray:
        delayed = fft.ifft(pilot_spectrum * np.exp(-2j * np.pi * bins * delay))[:length]
        return delayed * np.exp(2j * np.pi * cycles * time)

    def vertex(*replicas: ComplexArray) -> float:
        low, mid, high = (np.linalg.norm(window @ each.conj()) for each in replicas)
        return float(np.clip((high - low) / (4 * mid - 2 * low - 2 * high + 1e-300), -2, 2))

    delay = 0.0
    for span in (0.3, 0.2, 0.05, 0.02):
        if reach:
            offset += (
                span / length * vertex(*(replica(delay, offset + k * span / length) for k in (-1, 0, 1)))
            )
        delay += span * vertex(*(replica(delay + k * span, offset) for k in (-1, 0, 1)))
    model = replica(delay, offset)
    channel = window @ model.conj() / np.vdot(model, model).real
    signal = np.linalg.norm(channel) ** 2 * np.vdot(model, model).real
    noise = np.linalg.norm(window - np.outer(channel, model)) ** 2 + 1e-300
    if signal / noise * antennas * length < antennas + 6 * antennas**0.5 + 15:
        return []
    clipped = full_scale is not None and max(abs(window.real).max(), abs(window.imag).max()) >= full_scale
    snr_db = float(10 * np.log10(signal / noise))
    return [
        Burst(round(start + delay), start + delay, offset * sample_rate_hz, snr_db, channel, bool(clipped))
    ]

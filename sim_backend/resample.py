"""Band-limited interpolation, accurate to −65 dB within ±0.39 of the sample rate."""

import math
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from sim_backend.randomness import Reals
from sim_backend.wire import Samples

REACH = 14  # an output depends on no input further away than this

_HALF_WIDTH = 12
_OFFSETS = np.arange(-13, 14)
_BLOCK = 32
_LAGS = np.arange(2 * _BLOCK)[:, None] - np.arange(_BLOCK)
_TOEPLITZ = np.where((_LAGS >= 0) & (len(_OFFSETS) > _LAGS), _LAGS, -1)
# The most drift to either side, in samples, that a polynomial of 1, 2, ... terms follows.
_DRIFT_BY_TERMS = np.array([2e-5, 0.007, 0.05, 0.16, 0.33, 0.6])
_PHASES = 8192


def resample(signal: Samples, first: float, step: float, length: int) -> Samples:
    """The 1-D signal at positions first + step·n, for n below length. It is zero beyond its ends."""
    drift = abs(step - 1)
    if drift > 1e-3:
        return _at_another_rate(signal, first + step * np.arange(length))
    if drift * length <= 1:
        return _at_similar_rate(signal, first, step, length)
    segment = int(1 / drift)
    starts = range(0, length, segment)
    return np.concatenate(
        [_at_similar_rate(signal, first + step * n, step, min(segment, length - n)) for n in starts]
    )


def _kernel(distance: Reals) -> Reals:
    window = np.exp(8.2 * (np.sqrt(np.maximum(1 - (distance / _HALF_WIDTH) ** 2, 0)) - 1))
    return np.sinc(distance) * window * (np.abs(distance) < _HALF_WIDTH)


def _window(signal: Samples, start: int, length: int) -> Samples:
    window = np.zeros(length, np.complex64)
    low, high = max(start, 0), min(start + length, len(signal))
    if low < high:
        window[low - start : high - start] = signal[low:high]
    return window


@cache
def _polynomial_fit(terms: int) -> tuple[Reals, Reals]:
    """Chebyshev nodes, and the matrix that turns values there into coefficients, highest power first."""
    nodes = np.cos(np.pi * (np.arange(terms) + 0.5) / terms)
    return nodes, np.linalg.inv(np.vander(nodes)).astype(np.float64)


@lru_cache(maxsize=512)
def _filters(fraction: float, drift: float) -> NDArray[np.float32]:
    """One convolution matrix for each term of the polynomial."""
    nodes, fit = _polynomial_fit(int(_DRIFT_BY_TERMS.searchsorted(abs(drift))) + 1)
    taps = np.zeros((len(nodes), len(_OFFSETS) + 1), np.float32)
    taps[:, :-1] = fit @ _kernel(_OFFSETS - (fraction + drift * nodes)[:, None])
    return taps.take(_TOEPLITZ, axis=1)


def _at_similar_rate(signal: Samples, first: float, step: float, length: int) -> Samples:
    """A Farrow filter: the taps are polynomials in time. Each term's convolution is a matrix product."""
    drift = (step - 1) * (length - 1) / 2
    shift = round(first + drift)
    fraction = first + drift - shift
    if abs(fraction) + abs(drift) < _DRIFT_BY_TERMS[0]:
        return _window(signal, shift, length)

    filters = _filters(round(fraction, 5), round(drift, 5))  # on a shared clock, a link needs the same again
    blocks = math.ceil(length / _BLOCK)
    rails = np.zeros((2, (blocks + 1) * _BLOCK), np.float32)
    low, high = max(start := shift + int(_OFFSETS[0]), 0), min(start + rails.shape[1], len(signal))
    if low < high:
        rails[0, low - start : high - start] = signal[low:high].real
        rails[1, low - start : high - start] = signal[low:high].imag
    rows = np.ndarray((2, blocks, 2 * _BLOCK), np.float32, rails, 0, (rails.strides[0], 4 * _BLOCK, 4))
    rows = rows.reshape(2 * blocks, -1)  # each block with the next, which its filter reaches into
    total = (rows @ filters[0]).reshape(2, -1)
    if len(filters) > 1:
        time = np.arange(total.shape[1], dtype=np.float32) * np.float32(2 / (length - 1)) - 1
        for term in filters[1:]:
            total *= time
            total += (rows @ term).reshape(2, -1)
    result = np.empty(length, np.complex64)
    result.real, result.imag = total[:, :length]
    return result


@cache
def _phase_table() -> Samples:
    return _kernel(_OFFSETS - np.arange(_PHASES)[:, None] / _PHASES).astype(np.complex64)


def _at_another_rate(signal: Samples, positions: Reals) -> Samples:
    whole, phase = np.divmod(np.rint(positions * _PHASES).astype(np.int64), _PHASES)
    padded = _window(signal, whole[0] + _OFFSETS[0], whole[-1] - whole[0] + len(_OFFSETS))
    windows = np.lib.stride_tricks.sliding_window_view(padded, len(_OFFSETS))
    return np.einsum("nt,nt->n", windows[whole - whole[0]], _phase_table()[phase])

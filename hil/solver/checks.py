"""Turn a caller's arguments into finite arrays of one dtype and layout, or say what is wrong."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hil.errors import InputError
from hil.limits import MAX_ANTENNAS, MAX_DEVICES
from hil.units import ComplexArray, RealArray


def _numbers(name: str, value: ArrayLike, kinds: str) -> NDArray:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a regular array of numbers") from None
    if array.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise InputError(f"{name} must hold {wanted}, not {array.dtype.name}")
    return array


def _finite_copy(name: str, array: NDArray) -> ComplexArray:
    copy = np.array(array, dtype=np.complex128, order="C")
    if not np.isfinite(copy).all():
        raise InputError(f"{name} holds NaN or infinity; every entry must be finite")
    return copy


def complex_array(name: str, value: ArrayLike, shape: tuple[int, ...]) -> ComplexArray:
    array = _numbers(name, value, "iufc")
    if array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {array.shape}")
    return _finite_copy(name, array)


def channel_matrix(name: str, value: ArrayLike) -> ComplexArray:
    array = _numbers(name, value, "iufc")
    if array.ndim != 2 or array.size == 0:
        raise InputError(f"{name} must have shape (antennas, devices), each at least 1, not {array.shape}")
    if array.shape[0] > MAX_ANTENNAS or array.shape[1] > MAX_DEVICES:
        raise InputError(
            f"{name} has shape {array.shape}; the limit is {MAX_ANTENNAS} antennas by {MAX_DEVICES} devices"
        )
    return _finite_copy(name, array)


def positive(name: str, value: float, below: float = math.inf) -> float:
    if not isinstance(value, float):
        array = _numbers(name, value, "iuf")
        if array.ndim:
            raise InputError(f"{name} must be one number, not an array of shape {array.shape}")
        value = float(array)
    if not 0 < value < below:
        wanted = "finite and above 0" if below == math.inf else f"above 0 and below {below:g}"
        raise InputError(f"{name} must be {wanted}, not {value}")
    return float(value)


def per_item(name: str, value: ArrayLike, count: int, most: float | None = None) -> RealArray:
    """Broadcast to (count,). Entries run from 0 to `most`, or without one to any finite value."""
    if isinstance(value, float):
        low = high = value
    else:
        array = value = _numbers(name, value, "iuf")
        if array.shape not in ((), (count,)):
            raise InputError(f"{name} must be one number or have shape ({count},), not {array.shape}")
        low, high = float(array.min()), float(array.max())
    if not (low >= 0 and (high < math.inf if most is None else high <= most)):
        wanted = {None: "finite and at least 0", math.inf: "at least 0"}.get(most, f"from 0 to {most}")
        raise InputError(f"{name} must be {wanted}, not {high if low >= 0 else low}")
    result = np.empty(count)
    result[:] = value
    return result


def variance(name: str, value: ArrayLike | None, count: int) -> RealArray:
    return np.zeros(count) if value is None else per_item(name, value, count)


def limit(name: str, value: ArrayLike | None, count: int) -> RealArray:
    return per_item(name, math.inf if value is None else value, count, math.inf)


def targets(name: str, weights: ArrayLike | None, count: int) -> RealArray:
    """The weights, scaled to a mean of 1."""
    if weights is None:
        return np.ones(count)
    checked = per_item(name, weights, count)
    if not checked.any():
        raise InputError(f"{name} are all 0; at least one device must count")
    checked /= checked.max()  # or their sum might overflow
    return checked / checked.mean()

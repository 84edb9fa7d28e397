"""The access point's downlink-to-uplink ratio on each antenna, from channels measured both ways."""

import numpy as np

from hil.units import ComplexArray, RealArray

_ITERATIONS = 30  # of alternating least squares


def fit_reciprocity(
    uplink: ComplexArray, downlink: ComplexArray, error_var: RealArray
) -> tuple[ComplexArray, RealArray]:
    """Fit  downlink[m, n] = ratio[m] · factor[n] · uplink[m, n]  to N soundings, with ratio[0] = 1.

    The uplink carries the noise, of variance `error_var[n]`. Return the ratios and their phases' standard
    deviations in radians, which are also their gains' in nepers.
    """
    uplink, tiny = uplink / np.sqrt(error_var), 1e-300
    overlap, power = downlink.conj() * uplink, np.abs(downlink) ** 2
    inverse_ratio = overlap[:, np.argmax(np.linalg.norm(uplink, axis=0))] / (power.mean(axis=1) + tiny)
    for _ in range(_ITERATIONS):
        factor = inverse_ratio.conj() @ overlap / (np.abs(inverse_ratio) ** 2 @ power + tiny)
        inverse_ratio = overlap @ factor.conj() / (power @ np.abs(factor) ** 2 + tiny)
    fitted = inverse_ratio[:, None] * factor * downlink
    freedom = uplink.size - sum(uplink.shape) + 1
    misfit = max(1.0, float(np.sum(np.abs(uplink - fitted) ** 2)) / freedom) if freedom else 1.0
    variance = np.minimum(misfit / (2 * np.sum(np.abs(fitted) ** 2, axis=1) + tiny), np.pi**2)
    # An antenna that received nothing takes the strongest one's ratio, and keeps its own large variance.
    inverse_ratio = np.where(variance < 1, inverse_ratio, inverse_ratio[np.argmin(variance)])
    return inverse_ratio[0] / inverse_ratio, np.sqrt(np.append(0, variance[1:] + variance[0]))

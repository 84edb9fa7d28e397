"""Refits the combiner to the devices' phases as they really were.

With A = [h_k·b_k] as planned, the best combiner is  w = R⁻¹·A·1,  where R = A·Aᴴ + σ²·I.  If device k arrives
turned by φ_k, R stays the same and the best is  R⁻¹·A·d,  with d_k = exp(jφ_k). So M antennas undo up to M
devices' errors, at some cost in noise. The phases come from the beacons: the data symbols play no part.
"""

import numpy as np

from hil.units import ComplexArray, RealArray


class CombinerRefit:
    """`arriving` is A. `noise_w` is σ², with whatever else a change of combiner would let in."""

    def __init__(self, arriving: ComplexArray, noise_w: float) -> None:
        self._arriving = arriving
        covariance = arriving @ arriving.conj().T + noise_w * np.eye(len(arriving))
        self._by_device = np.linalg.solve(covariance, arriving)

    def step(self, turns_rad: RealArray) -> ComplexArray:
        """What to add to the planned combiner."""
        return self._by_device @ (np.exp(1j * turns_rad) - 1)

    def error_power(self, phase_var: RealArray) -> float:
        """What independent turns of these variances still add at the output, noise included."""
        # The least error is dᴴ·Q·d, with Q = I − Aᴴ·R⁻¹·A. On average, d_k keeps exp(−var / 2) of itself.
        diagonal = 1 - np.vecdot(self._arriving.T, self._by_device.T).real
        kept, whole = np.exp(-phase_var / 2), np.ones(len(phase_var))
        return float(diagonal @ (1 - kept**2)) + self._least_error(kept) - self._least_error(whole)

    def _least_error(self, gains: RealArray) -> float:
        return float(gains @ gains - np.vdot(self._arriving @ gains, self._by_device @ gains).real)

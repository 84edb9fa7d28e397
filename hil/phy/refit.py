"""The best combiner for the gains with which the devices really arrive, and the error that it leaves.

With A = [h_k·b_k·exp(jφ_k)] and the noise's covariance N, the best combiner is  w = (A·Aᴴ + N)⁻¹·A·1.  So M
antennas undo the errors of up to M devices, at some cost in noise. If only the real part of the output is
kept, the same holds for [Re A; Im A] with N/2, and they undo up to 2M. Both are solved here in real numbers.

A is known only up to some doubt. Doubt about a whole column acts as more noise, and doubt about its phase
makes the combiner trust that column less. The data symbols play no part in any of this.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hil.units import ComplexArray, RealArray


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Several cases of A: at moments along a frame, or as it may turn out. Each gets its own combiner."""

    columns: ComplexArray  # (cases, antennas, devices)
    phase_var: RealArray  # (devices,): Gaussian, about each column's phase
    disturbance_w: ComplexArray  # (antennas, antennas): N, with all else that a combiner would let in
    keeps_quadrature: bool  # false if only the output's real part counts

    def gains(self, combiners: ComplexArray) -> ComplexArray:
        """wᴴA, (cases, devices), from (cases, antennas) combiners or from one for all."""
        return (combiners.conj()[..., None, :] @ self.columns)[:, 0]

    def error_power(self, combiners: ComplexArray, symbol_power: RealArray | float = 1.0) -> RealArray:
        """K² times each case's MSE, for independent symbols."""
        gains, (kept, in_phase, quadrature) = self.gains(combiners), self._moments
        misfits = (in_phase * gains.real - 2 * kept) * gains.real + 1 + quadrature * gains.imag**2
        noise = np.vecdot(combiners, combiners @ self.disturbance_w.T).real
        return np.sum(misfits * symbol_power, axis=1) + self._noise_share * noise

    def error_slopes(self, gains: ComplexArray) -> ComplexArray:
        """How `error_power` grows with the real and the imaginary part of each gain."""
        kept, in_phase, quadrature = self._moments
        return np.add(2 * (in_phase * gains.real - kept), 2j * quadrature * gains.imag)

    def best_combiners(self) -> ComplexArray:
        """(cases, antennas), by ridge regression on columns whose noise has been made white."""
        kept, in_phase, quadrature = self._moments
        whiten = np.linalg.inv(np.linalg.cholesky(self._noise_share * self.disturbance_w))
        white = self.columns.mT @ whiten.T
        # Seen as pairs of reals, w·a is Re(wᴴa), and w·(−ja) is Im(wᴴa).
        scales = np.concatenate([np.sqrt(in_phase), -1j * np.sqrt(quadrature)])
        rows = (np.concatenate([white, white], axis=1) * scales[:, None]).view(float)
        targets = np.concatenate([kept / np.sqrt(in_phase), np.zeros(len(kept))])[:, None]
        equations, unknowns = rows.shape[1:]
        if unknowns <= equations:
            pairs = np.linalg.solve(rows.mT @ rows + np.eye(unknowns), rows.mT @ targets)
        else:  # the same, with the smaller matrix
            pairs = rows.mT @ np.linalg.solve(rows @ rows.mT + np.eye(equations), targets)
        return np.ascontiguousarray(pairs[..., 0]).view(complex) @ whiten.conj()

    @property
    def _noise_share(self) -> float:
        return 1.0 if self.keeps_quadrature else 0.5

    @cached_property
    def _moments(self) -> tuple[RealArray, RealArray, RealArray]:
        """Under the phase's doubt: the share of a gain that stays, and the weights of its parts' squares."""
        crossed = -np.expm1(-2 * self.phase_var) / 2  # the mean squared sine
        kept, whole = np.exp(-self.phase_var / 2), np.ones(len(crossed))
        return (kept, whole, whole) if self.keeps_quadrature else (kept, 1 - crossed, crossed)

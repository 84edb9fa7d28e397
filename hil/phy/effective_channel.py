"""The MMSE combiner for an effective channel, and the error that a combiner leaves.

With A = [h_k·b_k·exp(jφ_k)] and the noise's covariance N, it is  w = (A·Aᴴ + N)⁻¹·A·t  for target gains t. So
M antennas correct the errors of up to M devices, at some cost in noise. If only the real part of the output
is kept, the same holds for [Re A; Im A] with N/2, and they correct up to 2M. Both are solved in real numbers.

A is an estimate. The error variance of a column's entries acts as more noise, and that of its phase makes
the combiner rely on it less. No data symbol enters any of this.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hil.units import ComplexArray, RealArray

_NEGLIGIBLE_NOISE = 1e-7  # a share of the noise which no longer shrinks any gain, even on a link at −30 dB


@dataclass(frozen=True, eq=False)
class EffectiveChannel:
    """Several cases of A: at times along a slot, or as it may turn out.

    Combiners are (cases, subcarriers, antennas), or one (subcarriers, antennas) for all cases.
    """

    columns: ComplexArray  # (cases, subcarriers, antennas, devices)
    phase_var: RealArray  # (devices,): Gaussian, about each column's phase
    disturbance_w: ComplexArray  # (subcarriers, antennas, antennas): N, with all else that a combiner lets in
    keeps_quadrature: bool  # false if only the output's real part counts
    targets: RealArray | float = 1.0

    @property
    def is_heard(self) -> np.ndarray:
        return np.asarray(self.columns[0].any(axis=(0, 1)))

    def gains(self, combiners: ComplexArray) -> ComplexArray:
        """wᴴA, (cases, subcarriers, devices)."""
        return (combiners.conj()[..., None, :] @ self.columns)[..., 0, :]

    def error_power(self, combiners: ComplexArray, symbol_power: RealArray | float = 1.0) -> RealArray:
        """K² times each case's MSE, for independent symbols, as a mean over the subcarriers."""
        gains, (kept, in_phase, quadrature) = self.gains(combiners), self._phase_moments
        misfits = (
            (in_phase * gains.real - 2 * kept) * gains.real + self.targets**2 + quadrature * gains.imag**2
        )
        noise = np.vecdot(combiners, (self.disturbance_w @ combiners[..., None])[..., 0]).real
        errors = (misfits * symbol_power).sum(axis=-1) + self._noise_share * noise
        return errors.sum(axis=1) / errors.shape[1]

    def mmse_combiners(self) -> ComplexArray:
        return self._ridge_steps(self._shortfalls(np.zeros(self.columns.shape[-1], complex)))

    def zero_forcing_combiners(self) -> ComplexArray:
        """The quietest of those that meet every target, where some combiner does."""
        return replace(self, disturbance_w=_NEGLIGIBLE_NOISE * self.disturbance_w).mmse_combiners()

    def restoring_steps(self, combiners: ComplexArray, intended_gains: ComplexArray) -> ComplexArray:
        """What to add to combiners, to bring each device back to its intended gain, however poor that is."""
        return self._ridge_steps(intended_gains - self.gains(combiners))

    def unbiased_combiners(self, designed: ComplexArray) -> ComplexArray:
        """From combiners that would meet every target had nothing moved.

        The MMSE combiner would shrink all gains. These correct only what has moved, and are then scaled so
        that the weighted mean of the gains is right.
        """
        combiners = designed + self._ridge_steps(self._shortfalls(self.gains(designed)))
        wanted = self.targets * self.is_heard
        reached = self.gains(combiners).real @ (wanted * np.exp(-self.phase_var / 2))
        scales = np.divide(wanted @ wanted, reached, out=np.ones(reached.shape), where=reached > 0)
        return combiners * scales[..., None]

    def _shortfalls(self, gains: ComplexArray) -> ComplexArray:
        """From the gains with the least error, which a phase's error variance lowers from the targets."""
        kept, in_phase, _ = self._phase_moments
        return kept / in_phase - gains

    def _ridge_steps(self, shortfalls: ComplexArray) -> ComplexArray:
        """What to add to combiners, to make up these gains: a ridge regression, with the noise whitened."""
        _, in_phase, quadrature = self._phase_moments
        whiten = np.linalg.inv(np.linalg.cholesky(self._noise_share * self.disturbance_w))
        white = self.columns.mT @ whiten.mT
        # Seen as pairs of reals, w·a is Re(wᴴa), and w·(−ja) is Im(wᴴa).
        scales = np.concatenate([np.sqrt(in_phase), -1j * np.sqrt(quadrature)])
        rows = (np.concatenate([white, white], axis=-2) * scales[:, None]).view(float)
        lacking = np.sqrt(in_phase) * shortfalls.real, np.sqrt(quadrature) * shortfalls.imag
        targets = np.concatenate(lacking, axis=-1)[..., None]
        equations, unknowns = rows.shape[-2:]
        if unknowns <= equations:
            pairs = np.linalg.solve(rows.mT @ rows + np.eye(unknowns), rows.mT @ targets)
        else:  # the same, with the smaller matrix
            pairs = rows.mT @ np.linalg.solve(rows @ rows.mT + np.eye(equations), targets)
        return (np.ascontiguousarray(pairs.mT).view(complex) @ whiten.conj())[..., 0, :]

    @property
    def _noise_share(self) -> float:
        return 1.0 if self.keeps_quadrature else 0.5

    @cached_property
    def _phase_moments(self) -> tuple[RealArray, RealArray, RealArray]:
        """Under a phase error φ: t·E[cos φ], and the weights of a gain's real and imaginary parts."""
        mean_sine_squared = -np.expm1(-2 * self.phase_var) / 2
        kept, whole = self.targets * np.exp(-self.phase_var / 2), np.ones(len(self.phase_var))
        return (
            (kept, whole, whole)
            if self.keeps_quadrature
            else (kept, 1 - mean_sine_squared, mean_sine_squared)
        )

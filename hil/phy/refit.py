"""The best combiner for the gains with which the devices really arrive, and the error that it leaves.

With A = [h_k·b_k·exp(jφ_k)] and the noise's covariance N, the best combiner is  w = (A·Aᴴ + N)⁻¹·A·1.  So M
antennas undo the errors of up to M devices, at some cost in noise. If only the real part of the output is
kept, the same holds for [Re A; Im A] with N/2, and they undo up to 2M. Both are solved here in real numbers.

For a weighted mean, each device's target gain stands in place of the 1.

A is known only up to some doubt. Doubt about a whole column acts as more noise, and doubt about its phase
makes the combiner trust that column less. The data symbols play no part in any of this.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hil.units import ComplexArray, RealArray

_NEGLIGIBLE_NOISE = 1e-7  # a share of the noise which no longer shrinks any gain, even on a link at −30 dB


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Several cases of A: at moments along a frame, or as it may turn out. Each gets its own combiner."""

    columns: ComplexArray  # (cases, antennas, devices)
    phase_var: RealArray  # (devices,): Gaussian, about each column's phase
    disturbance_w: ComplexArray  # (antennas, antennas): N, with all else that a combiner would let in
    keeps_quadrature: bool  # false if only the output's real part counts
    targets: RealArray | float = 1.0

    def gains(self, combiners: ComplexArray) -> ComplexArray:
        """wᴴA, (cases, devices), from (cases, antennas) combiners or from one for all."""
        return (combiners.conj()[..., None, :] @ self.columns)[:, 0]

    def error_power(self, combiners: ComplexArray, symbol_power: RealArray | float = 1.0) -> RealArray:
        """K² times each case's MSE, for independent symbols."""
        gains, (kept, in_phase, quadrature) = self.gains(combiners), self._moments
        misfits = (
            (in_phase * gains.real - 2 * kept) * gains.real + self.targets**2 + quadrature * gains.imag**2
        )
        noise = np.vecdot(combiners, combiners @ self.disturbance_w.T).real
        return np.sum(misfits * symbol_power, axis=1) + self._noise_share * noise

    def error_slopes(self, gains: ComplexArray) -> ComplexArray:
        """How `error_power` grows with the real and the imaginary part of each gain."""
        kept, in_phase, quadrature = self._moments
        return np.add(2 * (in_phase * gains.real - kept), 2j * quadrature * gains.imag)

    def best_combiners(self) -> ComplexArray:
        """(cases, antennas)."""
        return self._best_steps(self._shortfalls(np.zeros((1, self.columns.shape[2]), complex)))

    def restoring_steps(self, combiners: ComplexArray, intended_gains: ComplexArray) -> ComplexArray:
        """What to add to (cases, antennas) combiners, to bring each device back to its intended gain.

        They are zero where the gains are as intended, however poor those are.
        """
        return self._best_steps(intended_gains - self.gains(combiners))

    def exact_combiners(self) -> ComplexArray:
        """The quietest of those that meet every target, where some combiner does."""
        return replace(self, disturbance_w=_NEGLIGIBLE_NOISE * self.disturbance_w).best_combiners()

    def unbiased_combiners(self, planned: ComplexArray) -> ComplexArray:
        """From (cases, antennas) ones that would meet every target had nothing moved.

        The best combiner would shrink all gains. These undo only what has moved, and are then scaled so that
        the weighted mean of the gains is right.
        """
        combiners = planned + self._best_steps(self._shortfalls(self.gains(planned)))
        wanted = self.targets * self.columns[0].any(axis=0)
        reached = self.gains(combiners).real @ (wanted * np.exp(-self.phase_var / 2))
        return (
            combiners
            * np.divide(wanted @ wanted, reached, out=np.ones(len(reached)), where=reached > 0)[:, None]
        )

    def _shortfalls(self, gains: ComplexArray) -> ComplexArray:
        """From the gains with the least error, which an unsure phase lowers from the targets."""
        kept, in_phase, _ = self._moments
        return kept / in_phase - gains

    def _best_steps(self, shortfalls: ComplexArray) -> ComplexArray:
        """What to add to combiners, to make up these gains: a ridge regression, with the noise made white."""
        _, in_phase, quadrature = self._moments
        whiten = np.linalg.inv(np.linalg.cholesky(self._noise_share * self.disturbance_w))
        white = self.columns.mT @ whiten.T
        # Seen as pairs of reals, w·a is Re(wᴴa), and w·(−ja) is Im(wᴴa).
        scales = np.concatenate([np.sqrt(in_phase), -1j * np.sqrt(quadrature)])
        rows = (np.concatenate([white, white], axis=1) * scales[:, None]).view(float)
        lacking = np.sqrt(in_phase) * shortfalls.real, np.sqrt(quadrature) * shortfalls.imag
        targets = np.concatenate(lacking, axis=1)[..., None]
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
        """Under the phase's doubt: the share of a target that counts, and the weights of a gain's parts."""
        crossed = -np.expm1(-2 * self.phase_var) / 2  # the mean squared sine
        kept, whole = self.targets * np.exp(-self.phase_var / 2), np.ones(len(crossed))
        return (kept, whole, whole) if self.keeps_quadrature else (kept, 1 - crossed, crossed)

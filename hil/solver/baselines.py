"""The paper's two benchmark schemes. Each gets the best combiner that the search can find for it."""

import numpy as np

from hil.solver import search
from hil.solver.inversion import INSIDE
from hil.solver.joint import best_combiner, device_terms, with_fixed_power
from hil.solver.problem import Beams, Problem, for_unit_gains
from hil.solver.scaling import MIN_STRENGTH, scale_problem
from hil.solver.search import as_point, multiply
from hil.units import ComplexArray, RealArray

# The weakest device's amplitude SNR in the stand-in problems, where noise must not excuse any misalignment.
_NOISELESS = 1e8


def isotropic_covariance(problem: Problem) -> ComplexArray:
    return np.diag(np.minimum(problem.power_w / problem.antennas, problem.antenna_power_w)).astype(complex)


def isotropic(problem: Problem) -> Beams:
    """S = (P/M)·I, less whatever an antenna's limit forbids."""
    covariance = isotropic_covariance(problem)
    available_w = problem.available_power_w(covariance)
    fixed = with_fixed_power(problem.uplink, problem.noise_w, available_w, *device_terms(problem))
    return covariance, *best_combiner(fixed)


def time_division(problem: Problem, equal_shares: bool = False) -> Beams:
    """Charge one device at a time with its matched beam, credit no spill-over, and invert every channel.

    A device that can never be heard gets no time and stays silent.
    """
    problem = for_unit_gains(problem)
    beams = _matched_beams(problem)
    alone_w = problem.conversion * np.abs(np.sum(problem.downlink.conj() * beams, axis=0)) ** 2
    norms = np.linalg.norm(problem.uplink, axis=0)
    live = norms * np.sqrt(np.minimum(alone_w, problem.device_power_w) / problem.noise_w) > MIN_STRENGTH
    coefficients = np.zeros(problem.devices, complex)
    if not live.any():
        return isotropic_covariance(problem), np.zeros(problem.antennas, complex), coefficients

    # For unit channels, a device's power counts times its channel's gain.
    channels = np.ascontiguousarray(problem.uplink[:, live] / norms[live])
    alone_w, cap_w = (alone_w * norms**2)[live], problem.device_power_w[live] * norms[live] ** 2

    def plan(direction: ComplexArray) -> tuple[float, ComplexArray, RealArray]:
        """The squared length of the combiner that full inversion needs, that combiner, and the shares."""
        direction = direction / np.linalg.norm(direction)
        gains = np.abs(multiply(direction.conj()[None], channels)[0]) ** 2
        need = np.ones(len(gains)) if equal_shares else 1 / (alone_w * gains)
        shares = need / need.sum()
        length = float(np.max(1 / (gains * np.minimum(shares * alone_w, cap_w)))) / INSIDE**2
        return length, direction * np.sqrt(length), shares

    directions = [_max_min_combiner(channels, np.minimum(alone_w / live.sum(), cap_w))]
    if not equal_shares:
        directions.append(_least_time_combiner(channels, alone_w, directions[0]))
    _, combiner, shares = min(map(plan, directions), key=lambda option: option[0])
    coefficients[live] = 1 / multiply(combiner.conj()[None], problem.uplink[:, live])[0]
    covariance = multiply(beams[:, live] * shares, beams[:, live].conj().T)
    return (covariance + covariance.conj().T) * (INSIDE / 2), combiner, coefficients


def _matched_beams(problem: Problem) -> ComplexArray:
    """Each device's best beam: its amplitudes follow the channel's, up to each antenna's limit."""
    gains, limit_w = np.abs(problem.downlink) ** 2, problem.antenna_power_w[:, None]
    full = np.zeros(gains.shape, bool)
    while True:  # each pass but the last fills another antenna
        left_w = np.maximum(problem.power_w - np.where(full, limit_w, 0).sum(axis=0), 0)
        free = np.where(full, 0, gains)
        total = free.sum(axis=0)
        power_w = np.where(full, limit_w, left_w * (free / np.where(total > 0, total, 1)))
        over = power_w > limit_w
        if not over.any():
            return np.sqrt(power_w) * np.exp(1j * np.angle(problem.downlink))
        full |= over


def _noiseless(channels: ComplexArray, power_w: RealArray, error: RealArray) -> Problem:
    noise_w, ones = power_w.min() / _NOISELESS**2, np.ones(len(error))
    return with_fixed_power(channels, noise_w, power_w, error, 0 * ones, ones)


def _max_min_combiner(channels: ComplexArray, power_w: RealArray) -> ComplexArray:
    """Maximise min_k p_k |wᴴh_k|², which is what the MSE comes to as the noise vanishes."""
    return best_combiner(_noiseless(channels, power_w, np.zeros(len(power_w))))[0]


def _least_time_combiner(channels: ComplexArray, power_w: RealArray, start: ComplexArray) -> ComplexArray:
    """Minimise Σ_k 1 / (p_k |wᴴh_k|²), which is what the MSE comes to under small channel errors ∝ 1/p_k."""
    scaled = scale_problem(_noiseless(channels, power_w, 1e-10 * power_w.min() / power_w))
    first = multiply(start.conj()[None], scaled.up_basis.conj().T)[0]
    rows = [first, *search.drawn_combiners(scaled, search.solve_relaxation(scaled), 8)]
    _, point = search.best_descent(scaled, (as_point(row, np.ones((1, 1), complex)) for row in rows), 0.0)
    return start if point is None else multiply(point[:1], scaled.up_basis)[0].conj()

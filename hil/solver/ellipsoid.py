"""The paper's own route to (P2): the ellipsoid method on the dual (D2), then the feasibility SDP (14)."""

import math
from collections.abc import Callable

import numpy as np

from hil.solver.alternating import Charging
from hil.solver.conic import covariance_finder
from hil.solver.scaling import Scaled
from hil.units import ComplexArray, RealArray

RELATIVE_GAP = 1e-9
MIN_GAP = 1e-18


def ellipsoid_route(scaled: Scaled) -> Callable[[Charging], ComplexArray]:
    find_covariance = covariance_finder(scaled)
    return lambda charging: find_covariance(optimal_amplitudes(scaled, charging))


def optimal_amplitudes(scaled: Scaled, charging: Charging) -> RealArray:
    """Eq. (13) at the dual optimum. The unknowns are μ_k, then ν, then one for each limited antenna."""
    rows, (gain, target) = scaled.down, charging
    devices, size = rows.shape
    # Each row is a power limit on the diagonal of X, with a budget of one.
    limits = np.vstack([scaled.antenna_cost, np.eye(size)[: size * scaled.antennas_limited]])
    count = devices + len(limits)
    outer = np.concatenate([-rows.conj()[:, :, None] * rows[:, None, :], limits[:, :, None] * np.eye(size)])
    outer = outer.reshape(count, -1)

    # The limits' multipliers sum to Σ μ_k b_k² ≤ K/4, and no μ_k exceeds that sum.
    centre = np.full(count, devices / 8)
    axes = np.eye(count) * (devices / 8 * math.sqrt(count))
    best_value, best_amplitudes = -math.inf, np.zeros(devices)
    linear, quadratic = gain * target, gain**2 + 1e-300
    for _ in range(120 * count * (count + 1)):  # the volume shrinks by e^(−1/2(n+1)) a cut, at least
        # The optimum satisfies cut · (point − centre) ≤ −depth.
        lowest = centre.argmin()
        if centre[lowest] < 0:
            cut, depth = -np.eye(count)[lowest], -centre[lowest]
        else:
            eigenvalues, vectors = np.linalg.eigh((centre @ outer).reshape(size, size))
            if eigenvalues[0] < 0:  # eq. (22), which is the subgradient of −δᴴFδ
                cut, depth = (
                    -(outer @ np.outer(vectors[:, 0].conj(), vectors[:, 0]).ravel()).real,
                    -eigenvalues[0],
                )
            else:  # eqs. (20) and (21)
                amplitudes = np.minimum(linear / (quadratic + centre[:devices]), scaled.cap)
                cut = np.concatenate([-(amplitudes**2), np.ones(len(limits))])
                value = np.sum((gain * amplitudes - target) ** 2) - cut @ centre
                if value > best_value:
                    best_value, best_amplitudes = value, amplitudes
                depth = best_value - value
                if np.linalg.norm(cut @ axes) - depth < max(RELATIVE_GAP * best_value, MIN_GAP):
                    break
        normal = cut @ axes
        width = math.sqrt(normal @ normal)
        if not width > depth:
            break
        centre, axes = _deep_cut(centre, axes, normal / width, depth / width)
    return best_amplitudes


def _deep_cut(
    centre: RealArray, axes: RealArray, normal: RealArray, depth: float
) -> tuple[RealArray, RealArray]:
    """The smallest ellipsoid {centre + axes·u : ‖u‖ ≤ 1} around the part where normal · u ≤ −depth."""
    n = len(centre)
    along, across = n * (1 - depth) / (n + 1), n * math.sqrt((1 - depth * depth) / (n * n - 1))
    move = axes @ normal
    return centre - (1 + n * depth) / (n + 1) * move, across * axes + (along - across) * move[
        :, None
    ] * normal

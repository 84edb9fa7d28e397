"""From the relaxation to a design with one combiner."""

import math
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from hil.limits import MAX_ANTENNAS
from hil.solver.descent import descend
from hil.solver.relaxation import ROUNDING_MARGIN, relax
from hil.solver.scaling import Scaled
from hil.units import ComplexArray

CERTIFIED = 1 + 2e-5  # a design this close to the bound is not worth improving
TOLERANCE = 1e-5
SIGNIFICANT = 1e-3  # of a factor's row, in power against its strongest
MAX_STARTS = 24
TRACKING_STARTS = 2


class Relaxed(NamedTuple):
    bound: float  # on K² · MSE
    combiners: ComplexArray  # rows that factor W, strongest first
    beams: ComplexArray  # rows that factor X, strongest first
    gap: float  # relative; what the interior-point method left


def solve_relaxation(problem: Scaled) -> Relaxed:
    if len(problem.strength) == 0:
        # Nobody can be heard: charge evenly, and listen to nothing.
        beams = np.eye(len(problem.antenna_cost)) / math.sqrt(max(problem.antenna_cost.sum(), 1))
        silence = np.zeros((1, len(problem.up_basis)), complex)
        return Relaxed(problem.floor * (1 - ROUNDING_MARGIN), silence, beams.astype(complex), 0.0)
    return Relaxed(*relax(problem))


def multiply(left: ComplexArray, right: ComplexArray) -> ComplexArray:
    """A matrix product whose rounding, unlike that of BLAS, cannot depend on the number of threads."""
    return np.einsum("ij,jk->ik", left, right)


def as_point(combiner_row: ComplexArray, beams: ComplexArray) -> ComplexArray:
    point = np.zeros((1 + len(beams), max(len(combiner_row), beams.shape[1])), complex)
    point[0, : len(combiner_row)] = combiner_row
    point[1:, : beams.shape[1]] = beams
    return point


def rank_of(rows: ComplexArray) -> int:
    powers = np.square(rows.view(float)).sum(axis=1)
    return max(int(np.count_nonzero(powers > SIGNIFICANT * powers.max())), 1)


@cache
def _draws() -> ComplexArray:
    """A fixed table in place of random draws, so that a problem always gets the same design.

    Its rows mix W's factor, then perturb the mix out of W's range, then perturb the beams.
    """
    cycles, levels = np.random.default_rng(0).random((2, 2 * MAX_STARTS + MAX_ANTENNAS, MAX_ANTENNAS))
    # The leading columns matter most, and multiples of irrationals spread more evenly than chance.
    steps = np.arange(MAX_STARTS)[:, None]
    cycles[:MAX_STARTS, :3] = 0.1 + steps * np.array([0, (5**0.5 - 1) / 2, 2**0.5])
    levels[:MAX_STARTS, :2] = (0.3 + steps * np.array([3**0.5, -(3**0.5)])) % 1
    table = np.exp(2j * np.pi * cycles)
    # Equal magnitudes are exact for orthogonal channels. Later mixes are Gaussian, to reach other basins.
    table[3:MAX_STARTS] *= np.sqrt(-np.log1p(-levels[3:MAX_STARTS]))
    return table


def with_spare_beam(beams: ComplexArray) -> ComplexArray:
    """The significant beams, and one more, which one combiner may need where the relaxation did not."""
    rank, size = rank_of(beams), beams.shape[1]
    if rank == size:
        return beams
    # No beam may start at zero or in a subspace of its own, where its gradient would hold it.
    shake = _draws()[2 * MAX_STARTS :][: rank + 1, :size] * (0.02 / math.sqrt(size))
    shake[:rank] += beams[:rank]
    shake[rank] += beams[rank:].sum(axis=0)
    return shake


def drawn_combiners(problem: Scaled, relaxed: Relaxed, count: int) -> ComplexArray:
    """The relaxation's strongest combiner, then draws from the range of W, each perturbed a little more."""
    rows = relaxed.combiners
    size = rows.shape[1]
    draws = multiply(_draws()[:count, :size], rows)
    draws[0] = rows[0]
    stray = np.linspace(0.02, 0.7 if problem.error.any() else 0.3, count) * (
        abs(rows[0]).max() / math.sqrt(size)
    )
    return draws + stray[:, None] * _draws()[MAX_STARTS : MAX_STARTS + count, :size]


def start_count(problem: Scaled, relaxed: Relaxed) -> int:
    """Fewer where each descent is costly, and where few devices or a W of rank one leave few optima."""
    if rank_of(relaxed.combiners) == 1:
        return 4
    devices = len(problem.strength)
    work = devices * (problem.up.shape[1] + problem.down.shape[1] * rank_of(relaxed.beams))
    affordable, useful = max(round(600 / math.sqrt(work)), 6), max(devices * (devices - 2) * 3 // 4, 4)
    return min(affordable, useful, MAX_STARTS)


def best_descent(
    problem: Scaled, starts: Iterable[ComplexArray], bound: float, incumbent: float = math.inf
) -> tuple[float, ComplexArray | None]:
    """The lowest cost reached and its point; None if no start leads below `incumbent`."""
    best = None
    for start in starts:
        cost, point = descend(problem, start, TOLERANCE, incumbent)
        if cost < incumbent:
            # A near tie goes to the earlier start, whatever the rounding.
            incumbent, best = cost * (1 - 1e-7), point
        if incumbent <= bound * CERTIFIED:
            break
    return incumbent, best

"""Orthogonal access: each device has a TDMA slot and a combiner of its own.

That is the usual problem with K antennas, of which antenna k hears only device k, with the gain ‖h_k‖.
"""

from dataclasses import replace

import numpy as np

from hil.solver.problem import Problem
from hil.units import ComplexArray


def as_orthogonal(problem: Problem) -> Problem:
    return replace(problem, uplink=np.diag(np.linalg.norm(problem.uplink, axis=0)).astype(complex))


def orthogonal_mse(problem: Problem, covariance: ComplexArray) -> float:
    """If each device spends all that this beam brings it, on known channels."""
    received_w = problem.available_power_w(covariance) * np.sum(np.abs(problem.uplink) ** 2, axis=0)
    return float(problem.targets**2 @ (1 / (1 + received_w / problem.noise_w))) / problem.devices**2

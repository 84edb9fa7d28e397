"""Bring a covariance that is feasible only to a solver's tolerance exactly within the limits."""

from contextlib import AbstractContextManager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from hil.solver.inversion import INSIDE
from hil.solver.problem import Problem
from hil.units import ComplexArray

_thread_pools = cache(ThreadpoolController)


def one_thread() -> AbstractContextManager:
    """Inside it the rounding of BLAS and LAPACK does not depend on the machine's thread count."""
    return _thread_pools().limit(limits=1, user_api="blas")


def feasible_covariance(problem: Problem, covariance: ComplexArray) -> ComplexArray:
    powers_w, beams = np.linalg.eigh(covariance)
    factor = beams * np.sqrt(np.maximum(powers_w, 0))
    antenna_w = np.sum(np.abs(factor) ** 2, axis=1)
    allowed_w = np.minimum(antenna_w, problem.antenna_power_w)
    allowed_w *= problem.power_w / max(allowed_w.sum(), problem.power_w)
    factor *= np.sqrt(allowed_w / np.where(antenna_w > 0, antenna_w, 1))[:, None]
    product = factor @ factor.conj().T
    return (product + product.conj().T) * (INSIDE / 2)

"""Channels in, design out: the energy covariance S, the combiner w and the coefficients b."""

from hil.solver.api import expected_mse, lower_bound, refit, solve, warm_up
from hil.solver.problem import Design, Problem
from hil.solver.schemes import SCHEMES, resolve_scheme

__all__ = [
    "SCHEMES",
    "Design",
    "Problem",
    "expected_mse",
    "lower_bound",
    "refit",
    "resolve_scheme",
    "solve",
    "warm_up",
]

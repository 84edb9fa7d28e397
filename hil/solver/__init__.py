"""Channels in, design out: the energy covariance S, the combiner w and the coefficients b."""

from hil.solver.api import SCHEMES, expected_mse, lower_bound, refit, resolve_scheme, solve, warm_up
from hil.solver.problem import Design, Problem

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

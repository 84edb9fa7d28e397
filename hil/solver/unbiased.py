"""Designs in which every device has exactly its target gain, however much that amplifies the noise.

As the noise vanishes, the least MSE comes to just that. So the usual search runs with noise and channel
errors scaled by a small ε. An unbiased design has no other error, so in that problem its cost is ε times its
real one. That problem's bound, over ε, is therefore a bound on all unbiased designs.
"""

from dataclasses import replace

import numpy as np

from hil.errors import InputError
from hil.solver.inversion import INSIDE
from hil.solver.problem import Problem
from hil.solver.scaling import MIN_COHERENCE, MIN_STRENGTH
from hil.units import ComplexArray, RealArray

# About what K² · MSE is scaled to. The shortfalls in gain, and the bound's gap, are of that size too.
_QUIET_COST = 1e-6


def quietened(problem: Problem) -> tuple[Problem, float]:
    """The problem to search, and its ε. It leaves out a device that cannot be heard, or hardly counts."""
    if problem.phase_error_var.any():
        raise InputError("unbiased cannot allow for phase_error_var; leave one of them out")
    gains = np.sum(np.abs(problem.uplink) ** 2, axis=0)
    harvest_w = problem.conversion * problem.power_w * np.sum(np.abs(problem.downlink) ** 2, axis=0)
    snr = gains * np.minimum(harvest_w, problem.device_power_w) / problem.noise_w
    live = (snr > MIN_STRENGTH**2) & (problem.targets > MIN_COHERENCE)
    cost = problem.targets[live] ** 2 @ (1 / snr[live] + problem.channel_error_var[live] / gains[live])
    share = _QUIET_COST / max(float(cost), _QUIET_COST)
    quiet = replace(
        problem,
        noise_w=share * problem.noise_w,
        channel_error_var=share * problem.channel_error_var,
        targets=problem.targets * live,
    )
    return quiet, share


def fully_inverted(
    uplink: ComplexArray, available_w: RealArray, combiner: ComplexArray, targets: RealArray
) -> tuple[ComplexArray, ComplexArray]:
    """The combiner, lengthened until each device that it hears affords its target, and the coefficients."""
    responses = combiner.conj() @ uplink
    most_gains = np.abs(responses) * np.sqrt(available_w) * INSIDE
    heard = most_gains > MIN_STRENGTH * targets
    factor = np.max(targets[heard] / most_gains[heard], initial=1.0)
    coefficients = np.divide(targets, factor * responses, out=np.zeros(len(targets), complex), where=heard)
    return factor * combiner, coefficients

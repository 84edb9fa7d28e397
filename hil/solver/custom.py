"""Users' own schemes: find one by name, run it, and hold its design to every limit."""

import copy
from collections.abc import Callable

import numpy as np

from hil.errors import InputError, plain_interrupts
from hil.references import import_function
from hil.solver.checks import complex_array
from hil.solver.feasible import feasible_covariance, one_thread
from hil.solver.problem import Beams, Design, Problem
from hil.units import RealArray

UserScheme = Callable[[Problem], Design | Beams]

# Relative. Single precision and a general solver's rounding pass, and are then scaled into the limits.
TOLERANCE = 1e-5


def import_scheme(reference: str) -> UserScheme:
    return import_function(reference, "scheme", example="design", argument="hil.Problem")


def run_user_scheme(scheme: UserScheme, problem: Problem) -> Beams:
    name = getattr(scheme, "__name__", type(scheme).__name__)
    try:
        # A copy, so that a scheme which edits its arrays cannot move the limits that it is held to.
        with plain_interrupts():
            output = scheme(_independent_copy(problem))
    except (Exception, SystemExit) as error:
        raise InputError(f"scheme {name!r} raised {type(error).__name__}: {error}{_place(error)}") from error
    try:
        with one_thread():
            return _within_limits(problem, _as_beams(problem, output))
    except InputError as error:
        raise InputError(f"scheme {name!r} was refused: {error}") from None


def _independent_copy(problem: Problem) -> Problem:
    return Problem(**{name: copy.deepcopy(value) for name, value in vars(problem).items()})


def _place(error: BaseException) -> str:
    """Where in the user's own function the error arose."""
    frame = error.__traceback__ and error.__traceback__.tb_next
    return f" ({frame.tb_frame.f_code.co_filename}, line {frame.tb_lineno})" if frame else ""


def _as_beams(problem: Problem, output: object) -> Beams:
    if isinstance(output, Design):
        output = (output.covariance, output.combiner, output.coefficients)
    if not isinstance(output, tuple | list) or len(output) != 3:
        length = f" of length {len(output)}" if isinstance(output, tuple | list) else ""
        raise InputError(
            f"it returned {type(output).__name__}{length}; "
            "return a Design or (covariance, combiner, coefficients)"
        )
    return (
        complex_array("covariance", output[0], (problem.antennas, problem.antennas)),
        complex_array("combiner", output[1], (problem.antennas,)),
        complex_array("coefficients", output[2], (problem.devices,)),
    )


def _within_limits(problem: Problem, beams: Beams) -> Beams:
    covariance, combiner, coefficients = beams
    slack_w = TOLERANCE * np.abs(covariance).max()
    if np.abs(covariance - covariance.conj().T).max() > slack_w:
        raise InputError("covariance is not Hermitian; build it as V @ V.conj().T")
    covariance = covariance / 2 + covariance.conj().T / 2
    least_w = np.linalg.eigvalsh(covariance)[0]
    if least_w < -slack_w:
        raise InputError(f"covariance is not positive semidefinite: it has the eigenvalue {least_w:.6g} W")

    antenna_w = covariance.diagonal().real
    if antenna_w.sum() > problem.power_w * (1 + TOLERANCE):
        raise InputError(
            f"the total power is {antenna_w.sum():.6g} W, over power_w = {problem.power_w:.6g} W"
        )
    _refuse_excess("antenna", antenna_w, problem.antenna_power_w, "antenna_power_w")
    with np.errstate(over="ignore"):
        sent_w = np.abs(coefficients) ** 2
    _refuse_excess("device", sent_w, problem.device_power_w, "device_power_w")
    _refuse_excess("device", sent_w, problem.harvested_power_w(covariance), "its harvested energy")

    covariance = feasible_covariance(problem, covariance)
    available_w = problem.available_power_w(covariance)
    shrink = np.divide(available_w, sent_w, out=np.ones_like(sent_w), where=sent_w > available_w)
    return covariance, combiner, coefficients * np.sqrt(shrink)


def _refuse_excess(item: str, used_w: RealArray, limit_w: RealArray, limit: str) -> None:
    for index in np.flatnonzero(used_w > limit_w * (1 + TOLERANCE))[:1]:
        raise InputError(
            f"{item} {index} sends {used_w[index]:.6g} W, over the {limit_w[index]:.6g} W that {limit} allows"
        )

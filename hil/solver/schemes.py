"""The built-in schemes by name."""

from collections.abc import Callable
from difflib import get_close_matches

from hil.errors import InputError
from hil.solver.alternating import alternate
from hil.solver.baselines import isotropic, time_division
from hil.solver.custom import UserScheme, import_scheme
from hil.solver.joint import joint
from hil.solver.problem import Beams, Problem
from hil.solver.scaling import Scaled
from hil.solver.search import Relaxed


# CVXPY takes a second to import, so it loads only with the schemes that use it.
def _alternating(problem: Problem, scaled: Scaled, _relaxed: Relaxed) -> Beams:
    from hil.solver.conic import direct_route

    return alternate(problem, scaled, direct_route)


def _alternating_ellipsoid(problem: Problem, scaled: Scaled, _relaxed: Relaxed) -> Beams:
    from hil.solver.ellipsoid import ellipsoid_route

    return alternate(problem, scaled, ellipsoid_route)


BUILT_IN: dict[str, Callable[[Problem, Scaled, Relaxed], Beams]] = {
    "joint": joint,
    "alternating": _alternating,
    "alternating-ellipsoid": _alternating_ellipsoid,
    "isotropic": lambda problem, *_: isotropic(problem),
    "time-division": lambda problem, *_: time_division(problem),
    "time-division-equal": lambda problem, *_: time_division(problem, equal_shares=True),
}
SCHEMES = tuple(BUILT_IN)


def resolve_scheme(scheme: str | UserScheme) -> str | UserScheme:
    """A built-in name or a callable comes back as it is, and "module:function" as that function."""
    if callable(scheme):
        return scheme
    if not isinstance(scheme, str):
        raise InputError(f"scheme must be a name or a callable, not {type(scheme).__name__}")
    if scheme in BUILT_IN:
        return scheme
    if ":" in scheme:
        return import_scheme(scheme)
    guess = "".join(f"; did you mean {name!r}?" for name in get_close_matches(scheme.lower(), SCHEMES, 1))
    raise InputError(
        f"unknown scheme {scheme!r}{guess or '.'} Choose {', '.join(SCHEMES)}, or module:function"
    )

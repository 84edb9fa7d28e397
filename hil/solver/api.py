"""The solver's entry points."""

from difflib import get_close_matches

import numpy as np
from numpy.typing import ArrayLike

from hil.errors import InputError
from hil.solver import checks
from hil.solver.custom import UserScheme, import_scheme, run_user_scheme
from hil.solver.feasible import feasible_covariance
from hil.solver.problem import Design, Problem, checked_problem

SCHEMES = (
    "joint",
    "alternating",
    "alternating-ellipsoid",
    "isotropic",
    "time-division",
    "time-division-equal",
)


def resolve_scheme(scheme: str | UserScheme) -> str | UserScheme:
    if callable(scheme) or scheme in SCHEMES:
        return scheme
    if ":" in scheme:
        return import_scheme(scheme)
    close = get_close_matches(scheme, SCHEMES, 1)
    raise InputError(f"unknown scheme {scheme!r}" + (f"; did you mean {close[0]!r}?" if close else ""))


def warm_up() -> None:
    """Nothing is compiled yet."""


def expected_mse(uplink, noise_w, combiner, coefficients, *, channel_error_var=None, phase_error_var=None):
    h = checks.channel_matrix("uplink", uplink)
    count = h.shape[1]
    var = checks.variance("channel_error_var", channel_error_var, count)
    coherence = np.exp(-checks.variance("phase_error_var", phase_error_var, count) / 2)
    a = (np.conj(combiner) @ h) * coefficients
    noise = (noise_w + var @ np.abs(coefficients) ** 2) * np.vdot(combiner, combiner).real
    return float(np.sum(np.abs(a - coherence) ** 2 + 1 - coherence**2) + noise) / count**2


def _invert(h, w, available, var, coherence):
    u = w.conj() @ h
    x = np.abs(u) + 1e-300
    b = np.minimum(coherence * x / (x**2 + var * np.vdot(w, w).real + 1e-300), np.sqrt(available))
    return b * np.exp(-1j * np.angle(u))


def refit(uplink, noise_w, available_power_w, combiner, *, channel_error_var=None, phase_error_var=None):
    from scipy.optimize import minimize

    h = checks.channel_matrix("uplink", uplink)
    count = h.shape[1]
    var = checks.variance("channel_error_var", channel_error_var, count)
    coherence = np.exp(-checks.variance("phase_error_var", phase_error_var, count) / 2)
    available = checks.limit("available_power_w", available_power_w, count)
    w = np.array(combiner, complex)
    if not w.any():
        w = h @ np.sqrt(available) / (noise_w + np.sum(np.abs(h) ** 2 * available))
    scale = np.linalg.norm(w)

    def cost(x):
        w = x.view(complex) * scale
        b = _invert(h, w, available, var, coherence)
        error = (w.conj() @ h) * b - coherence
        noise = noise_w + var @ np.abs(b) ** 2
        value = np.sum(np.abs(error) ** 2 + 1 - coherence**2) + noise * np.vdot(w, w).real
        return np.log(value), (2 * scale * (h @ (b * error.conj()) + noise * w) / value).view(float)

    if scale:
        w = minimize(cost, (w / scale).view(float), jac=True, method="L-BFGS-B").x.view(complex) * scale
    return w, _invert(h, w, available, var, coherence)


def _relax(p: Problem):
    from scipy.optimize import minimize

    m, count = p.uplink.shape
    rank = min(m, int(count**0.5) + 1)
    h = p.uplink / (np.abs(p.uplink).max() or 1)
    g = p.downlink * np.sqrt(p.conversion * p.power_w / p.noise_w) * np.abs(p.uplink).max()
    size = np.sqrt(np.sum(np.abs(g) ** 2) / count) or 1
    g, rho = g / size, 1 / size**2

    def parts(x):
        u, v = x.view(complex).reshape(2, m, rank)
        hu, gv = h.conj().T @ u, g.conj().T @ v
        a, b = np.linalg.norm(hu, axis=1) + 1e-30, np.linalg.norm(gv, axis=1) + 1e-30
        return u, v, hu, gv, a, b, np.maximum(1 - a * b, 0)

    def cost(x):
        u, v, hu, gv, a, b, lam = parts(x)
        nu, nv = np.vdot(u, u).real, np.vdot(v, v).real
        value = lam @ lam + rho * nu * nv
        du = rho * nv * u - (h * (lam * b / a)) @ hu
        dv = rho * nu * v - (g * (lam * a / b)) @ gv
        return np.log(value), np.stack([du, dv]).view(float).ravel() * 2 / value

    start = np.random.default_rng(0).standard_normal(4 * m * rank) * 0.1
    u, v, _, _, a, b, lam = parts(minimize(cost, start, jac=True, method="L-BFGS-B", tol=1e-11).x)
    top = np.linalg.norm(h * np.sqrt(lam * b / a), 2) * np.linalg.norm(g * np.sqrt(lam * a / b), 2)
    bound = lam.sum() ** 2 / (lam @ lam + top**2 / rho + 1e-300) / count**2
    scale = np.linalg.norm(v) / size / np.sqrt(p.noise_w)
    directions, values, _ = np.linalg.svd(u)
    return directions[:, 0] * values[0] * scale, v @ v.conj().T * p.power_w / np.vdot(v, v).real, float(bound)


def lower_bound(
    uplink, power_w=1.0, noise_w=1e-13, efficiency=0.7, charge_fraction=0.5, downlink=None, **more
):
    return solve(uplink, power_w, noise_w, efficiency, charge_fraction, downlink, **more).lower_bound


def solve(
    uplink: ArrayLike,
    power_w: float = 1.0,
    noise_w: float = 1e-13,
    efficiency: ArrayLike = 0.7,
    charge_fraction: float = 0.5,
    downlink: ArrayLike | None = None,
    scheme: str | UserScheme = "joint",
    *,
    antenna_power_w: ArrayLike | None = None,
    device_power_w: ArrayLike | None = None,
    channel_error_var: ArrayLike | None = None,
    phase_error_var: ArrayLike | None = None,
    warm_start: Design | None = None,
) -> Design:
    scheme = resolve_scheme(scheme)
    p = checked_problem(
        uplink, power_w, noise_w, efficiency, charge_fraction, downlink,
        antenna_power_w, device_power_w, channel_error_var, phase_error_var, warm_start,
    )  # fmt: skip
    errors = {"channel_error_var": p.channel_error_var, "phase_error_var": p.phase_error_var}
    w, covariance, bound = _relax(p)
    if callable(scheme):
        covariance, w, b = run_user_scheme(scheme, p)
    else:
        if scheme not in SCHEMES[:3]:
            covariance = np.eye(p.antennas, dtype=complex) * p.power_w / p.antennas
        covariance = feasible_covariance(p, covariance)
        w, b = refit(p.uplink, p.noise_w, p.available_power_w(covariance), w, **errors)
    return Design(w, b, covariance, expected_mse(p.uplink, p.noise_w, w, b, **errors), bound)

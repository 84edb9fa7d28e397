"""Channels, formulas and CVXPY models to check the solver against. They share no code with it."""

import json

import numpy as np

NOISE_W = 1e-13
DEFAULTS = {
    "power_w": 1.0,
    "noise_w": NOISE_W,
    "efficiency": 0.7,
    "charge_fraction": 0.5,
    "antenna_power_w": np.inf,
    "device_power_w": np.inf,
    "channel_error_var": 0.0,
    "phase_error_var": 0.0,
}


def db(ratio):
    return 10 * np.log10(ratio)


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def paper_channels(rng, antennas, devices):
    """Rician factor 5 at 10 m, on a half-wavelength array with devices at random bearings."""
    bearings = rng.uniform(-np.pi / 2, np.pi / 2, devices)
    sight = np.exp(1j * np.pi * np.outer(np.arange(antennas), np.sin(bearings)))
    return 1e-3 * (np.sqrt(5 / 6) * sight + np.sqrt(1 / 6) * gaussian(rng, antennas, devices))


def bench_arguments(rng, antennas, devices):
    """What the loop passes: an imperfectly reciprocal downlink, efficiencies, caps and both variances."""
    uplink = paper_channels(rng, antennas, devices)
    return {
        "uplink": uplink,
        "downlink": uplink * (1 + 0.2 * gaussian(rng, antennas, 1)),
        "efficiency": rng.uniform(0.5, 0.7, devices),
        "device_power_w": rng.uniform(0.6e-6, 3e-6, devices),
        "channel_error_var": 5e-10,
        "phase_error_var": 3e-4,
    }


def reference_cases(path):
    """(name, arguments, lower bound, best known MSE) for each case in solver_cases.json."""
    for case in json.loads(path.read_text()):
        arguments = {key: case[key] for key in DEFAULTS if key in case}
        for key in ("uplink", "downlink"):
            if case.get(key):
                arguments[key] = np.array(case[key]["real"]) + 1j * np.array(case[key]["imag"])
        yield case["name"], arguments, case["lower_bound"], case["best_known_mse"]


def with_defaults(arguments):
    given = DEFAULTS | {"downlink": arguments["uplink"]} | arguments
    given["conversion"] = given["efficiency"] * given["charge_fraction"] / (1 - given["charge_fraction"])
    return given


def formula_mse(arguments, combiner, coefficients):
    given = with_defaults(arguments)
    gains = combiner.conj() @ given["uplink"] * coefficients
    spread = -2 * np.expm1(-given["phase_error_var"] / 2) * gains.real
    noise_w = given["noise_w"] + np.sum(given["channel_error_var"] * abs(coefficients) ** 2)
    return (np.sum(abs(gains - 1) ** 2 + spread) + noise_w * np.sum(abs(combiner) ** 2)) / len(gains) ** 2


def assert_sound(design, arguments):
    """The design is feasible, its MSE is its own, and the bound is below it."""
    given, covariance = with_defaults(arguments), design.covariance
    slack = 1 + 1e-9
    assert np.array_equal(covariance, covariance.conj().T)
    assert np.linalg.eigvalsh(covariance)[0] >= -1e-12 * given["power_w"]
    assert np.trace(covariance).real <= given["power_w"] * slack
    assert np.all(covariance.diagonal().real <= given["antenna_power_w"] * slack)
    received_w = np.einsum("mk,mn,nk->k", given["downlink"].conj(), covariance, given["downlink"]).real
    received_w += (
        1e-15 * given["power_w"] * np.sum(abs(given["downlink"]) ** 2, axis=0)
    )  # that sum's rounding
    allowed_w = np.minimum(given["conversion"] * received_w, given["device_power_w"])
    assert np.all(abs(design.coefficients) ** 2 <= allowed_w * slack)
    recomputed = formula_mse(arguments, design.combiner, design.coefficients)
    np.testing.assert_allclose(design.mse, recomputed, rtol=1e-7)
    assert 0 < design.lower_bound <= design.mse


def cvxpy_relaxation(arguments, direction=None):
    """The relaxed MSE, with every limit and the phase errors. With w's `direction` fixed, it is exact."""
    import cvxpy as cp

    given = with_defaults(arguments)
    antennas, devices = given["uplink"].shape
    # In these units S has unit trace and the channels are of order one.
    sent_w = 1e-6 * given["power_w"]
    uplink, downlink = given["uplink"] * 1e3, given["downlink"] * 1e3 * np.sqrt(given["conversion"])
    coherence = np.exp(-np.broadcast_to(given["phase_error_var"], devices) / 2)
    cap = np.broadcast_to(given["device_power_w"], devices) / sent_w
    combiner, covariance = (cp.Variable((antennas, antennas), hermitian=True) for _ in range(2))
    if direction is not None:
        combiner = cp.Variable() * np.outer(direction, direction.conj()) / np.sum(abs(direction) ** 2)
    sent, arrival = cp.Variable(devices), cp.Variable(devices)
    limits = np.minimum(given["antenna_power_w"] / given["power_w"], 1)
    constraints = [covariance >> 0, cp.real(cp.trace(covariance)) <= 1]
    constraints += [combiner >> 0] if direction is None else []
    constraints += [cp.real(cp.diag(covariance)) <= limits, sent <= np.minimum(cap, 1e3)]
    # A dead antenna is taken out of the downlink. Its limit alone holds only to the solver's tolerance, and
    # the harvest would gain the square root of that.
    downlink = downlink * (np.broadcast_to(limits, antennas) > 0)[:, None]
    for k, (h, g) in enumerate(zip(uplink.T, downlink.T, strict=True)):
        constraints.append(sent[k] <= cp.real(g.conj() @ covariance @ g))
        constraints.append(cp.quad_over_lin(arrival[k], sent[k]) <= cp.real(h.conj() @ combiner @ h))
    noise = given["noise_w"] / (1e-6 * sent_w) * cp.real(cp.trace(combiner))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(coherence - arrival) + noise), constraints)
    return (problem.solve(solver=cp.CLARABEL) + np.sum(1 - coherence**2)) / devices**2


def cvxpy_reciprocal_relaxation(uplink, power_w):
    """The cheaper one-matrix form, for a downlink equal to the uplink and the default link values."""
    import cvxpy as cp

    channels = uplink * 1e3
    matrix = cp.Variable((len(channels), len(channels)), hermitian=True)
    gains = cp.real(cp.sum(cp.multiply(channels.conj(), matrix @ channels), axis=0))
    noise = NOISE_W / (DEFAULTS["efficiency"] * power_w * 1e-12) * cp.square(cp.real(cp.trace(matrix)))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.pos(1 - gains)) + noise), [matrix >> 0])
    return problem.solve(solver=cp.CLARABEL) / channels.shape[1] ** 2

"""A scheme of your own against `joint`: by formula, then through the loop.

From this folder it also runs as `hil run --scheme custom_scheme:matched_beams`.
"""

import numpy as np

import hil


def matched_beams(problem: hil.Problem):
    """Aim a beam at each device, then alternate channel inversion with the MMSE combiner."""
    uplink, downlink = problem.uplink, problem.downlink

    # A far device loses on the way down and again on the way up, so its beam gets that much more power.
    beams = downlink / np.linalg.norm(downlink, axis=0) ** 2 / np.linalg.norm(uplink, axis=0)
    covariance = beams @ beams.conj().T
    antenna_w = covariance.diagonal().real
    covariance /= max(antenna_w.sum() / problem.power_w, np.max(antenna_w / problem.antenna_power_w))

    largest = np.sqrt(problem.available_power_w(covariance))
    noise = problem.noise_w * np.eye(problem.antennas)
    coefficients = largest.astype(complex)
    for _ in range(200):
        effective = uplink * coefficients
        combiner = np.linalg.solve(effective @ effective.conj().T + noise, effective.sum(axis=1))
        gains = combiner.conj() @ uplink
        coefficients = np.minimum(largest, 1 / np.abs(gains)) * np.exp(-1j * np.angle(gains))
    return covariance, combiner, coefficients


if __name__ == "__main__":
    schemes = {"joint": "joint", "matched_beams": matched_beams}

    # Twenty Rayleigh channels of 4 antennas by 4 devices, with a mean gain of −60 dB.
    channels = np.random.default_rng(0).normal(0, 1e-3 / np.sqrt(2), (20, 4, 4, 2)) @ [1, 1j]
    by_formula, in_loop = {}, {}
    for name, scheme in schemes.items():
        by_formula[name] = np.mean([hil.solve(uplink, scheme=scheme).mse for uplink in channels])
        with hil.Testbed("lab", scheme=scheme) as bench:
            in_loop[name] = bench.run(10)

    print(f"{'MSE':14}{'Rayleigh, formula':>18}{'lab, predicted':>16}{'lab, measured':>16}")
    for name, run in in_loop.items():
        print(f"{name:14}{by_formula[name]:18.5f}{run.predicted_mse:16.5f}{run.measured_mse:16.5f}")

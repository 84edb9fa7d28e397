"""Where the MSE comes from, by the controller's own estimates.

Device k reaches the combiner's output with gain a_k = wᴴh_k·b_k, which should be 1. Each term below is one
way in which it is not, over K².
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from hil.loop.network import Network
from hil.loop.planning import Plan
from hil.phy.pulse import timing_error_power
from hil.units import SAMPLES_PER_SYMBOL, RealArray

ADVICE = {
    "noise": "The link is noise-limited, as the design expects. Raise link.power_dbm, or add antennas.",
    "energy_shortfall": "Some devices harvest too little. Move them closer, or raise link.charge_fraction.",
    "channel_estimation": "Raise frame.pilot_energy_fraction. If the channel moves, cut the latency.",
    "phase": "Share a reference clock between the radios, or cut the latency.",
    "timing": "Keep corrections.timing_advance and sample_clock on, and raise frame.pilot_energy_fraction.",
    "clipping": "Lower the receive gain, or leave rx_gain_db unset so that the run chooses it.",
    "unexplained": "Look for multipath, interference, a moving channel or a compressed amplifier.",
}


@dataclass(frozen=True)
class PhaseErrors:
    mean_rad: RealArray
    var: RealArray


def error_terms(
    network: Network,
    plan: Plan,
    symbol_power: RealArray,
    devices: int,
    phase: PhaseErrors,
    timing_power: RealArray,
    clipped_share: RealArray | None = None,
) -> dict[str, float]:
    """`symbol_power` is zero for a device that is left out of the average over `devices`."""
    gains = (plan.combiner.conj() @ plan.uplink) * plan.coefficients
    weights = np.abs(plan.combiner) ** 2
    turned = gains * np.exp(1j * phase.mean_rad - phase.var / 2)
    terms = {
        "noise": weights @ network.access_point.noise_w,
        "energy_shortfall": symbol_power @ np.abs(gains - 1) ** 2,
        "channel_estimation": symbol_power
        @ (plan.error_var * np.abs(plan.coefficients) ** 2)
        * weights.sum(),
        "phase": symbol_power @ (2 * (gains - turned).real),
        "timing": symbol_power @ (np.abs(gains) ** 2 * timing_power),
        "clipping": 0.0 if clipped_share is None else _clipping(plan, symbol_power, clipped_share),
    }
    return {name: float(term) / devices**2 for name, term in terms.items()}


def timing_powers(network: Network, slots: int) -> RealArray:
    """Each device's error power from timing, over a frame of this many slots."""
    corrections = network.config.corrections
    doubt, known, drift = np.zeros((3, len(network.members), 1))
    for member in network.members:
        doubt[member.index] = member.delay.error_var**0.5
        known[member.index] = 0.0 if corrections.timing_advance else member.delay.samples
        drift[member.index] = 0.0 if corrections.sample_clock else member.carrier_offset_hz
    drift_symbols = drift / network.config.link.carrier_hz * slots * np.linspace(1 / 16, 15 / 16, 8)
    offsets = timing_error_power(known / SAMPLES_PER_SYMBOL + drift_symbols).mean(axis=1)
    return np.maximum(offsets + timing_error_power(doubt[:, 0] / SAMPLES_PER_SYMBOL), 0)


def _clipping(plan: Plan, symbol_power: RealArray, clipped_share: RealArray) -> float:
    """A Gaussian signal clipped with probability p loses p of its amplitude, and gains distortion."""
    if not clipped_share.any():
        return 0.0
    share = np.clip(clipped_share, 1e-12, 0.999)
    level = -ndtri(share / 2)
    cut_off = 2 * ((1 + level**2) * ndtr(-level) - level * np.exp(-(level**2) / 2) / np.sqrt(2 * np.pi))
    arriving = plan.uplink * plan.coefficients
    lost = np.abs((plan.combiner.conj() * share) @ arriving) ** 2 @ symbol_power
    distortion = (cut_off - share**2) * (np.abs(arriving) ** 2 @ symbol_power)
    in_band = 0.6  # the rest of the distortion falls outside the matched filter
    return float(lost + in_band * np.abs(plan.combiner) ** 2 @ distortion)

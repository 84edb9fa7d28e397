"""Where the MSE comes from, by the controller's own estimates.

Device k reaches the combiner's output with gain a_k = wᴴh_k·b_k, which should be 1. Each term below is one
way in which it is not, or in which something else arrives with it, over K².
"""

import numpy as np
from scipy.special import ndtr, ndtri

from hil.access_point.access_point import AccessPoint
from hil.access_point.aggregation import DataPart
from hil.access_point.planning import RoundPlan
from hil.phy.pulse import timing_error_power
from hil.phy.waveforms import NULL_PERIOD
from hil.units import SAMPLES_PER_SYMBOL, RealArray

ADVICE = {
    "noise": "The link is noise-limited, as the design expects. Raise link.power_dbm, or add antennas.",
    "energy_shortfall": "Some devices harvest too little. Move them closer, or raise link.charge_fraction.",
    "channel_estimation": "Raise frame.pilot_energy_fraction. If the channel moves, cut the latency.",
    "phase": "Share a reference clock between the radios, or cut the latency.",
    "timing": "Keep corrections.timing_advance and sample_clock on, and raise frame.pilot_energy_fraction.",
    "clipping": "Lower the receive gain, or leave rx_gain_db unset so that the run chooses it.",
    "echoes": "Lower link.sample_rate_hz, so that a symbol outlasts the echoes, or move the antennas away "
    "from reflectors. Narrow filters echo too: raise driver.rf_bandwidth_ratio.",
    "unexplained": "Look for very long echoes, interference, a moving channel or a compressed amplifier.",
}

_IN_BAND_SHARE = 0.6  # of the distortion from clipping; the rest falls outside the matched filter
# The pilots' noise alone makes the echoes' estimate scatter about zero. Within this many standard deviations
# it counts as zero, or weak pilots could take the predicted MSE below the noise.
_LEAST_ECHO_STDS = 3
_DATA_NEIGHBOURS = (NULL_PERIOD - 2) / (NULL_PERIOD - 1)  # the others are empty slots, which have no echo


def error_terms(
    data: DataPart,
    phase_power: float,
    timing_power: RealArray,
    echo_power: float,
    clipped_share: RealArray | None = None,
) -> dict[str, float]:
    plan, gains, symbol_power = data.plan, data.plan.gains, data.symbol_power
    weights = np.abs(plan.combiner) ** 2
    terms = {
        "noise": data.access_point.transceiver.noise.through(plan.combiner),
        "energy_shortfall": symbol_power @ np.abs(gains - 1) ** 2,
        "channel_estimation": symbol_power
        @ (plan.error_var * np.abs(plan.coefficients) ** 2)
        * weights.sum(),
        "phase": phase_power,
        "timing": symbol_power @ (np.abs(gains) ** 2 * timing_power),
        "clipping": 0.0 if clipped_share is None else _clipping(plan, symbol_power, clipped_share),
        "echoes": echo_power,
    }
    return {name: float(term) / data.divisor**2 for name, term in terms.items()}


def expected_phase_power(data: DataPart) -> float:
    """What the phase errors should add at the combiner's output, before any is known."""
    access_point, devices = data.access_point, int(data.has_sent.sum())
    length = data.end - data.start
    frame_share = length / (length + access_point.transceiver.notice_samples)
    forecast = access_point.phase_forecaster.expect(data.forecast_var, frame_share)
    left_var, by_refit = forecast.unknown_var + data.turn_var, 0.0
    if data.refit and devices > 1:
        # The common part took one device's worth of each error with it.
        by_refit = data.refit.error_power(forecast.known_var * devices / (devices - 1))
    else:
        left_var = left_var + forecast.known_var
    return by_refit - float(data.symbol_power @ (2 * data.plan.gains.real * np.expm1(-left_var / 2)))


def found_phase_power(data: DataPart) -> float:
    """What they did add, with the noise that a refit let in to undo them."""
    plan, noise = data.plan, data.access_point.transceiver.noise
    doubt_w = data.symbol_power @ (plan.error_var * np.abs(plan.coefficients) ** 2)
    applied, planned = (
        noise.through(w) + doubt_w * np.vdot(w, w).real for w in (data.combiner, plan.combiner)
    )
    gains = (data.combiner.conj() @ plan.uplink) * plan.coefficients * np.exp(1j * data.phase_error_rad)
    steady_share = np.exp(-(data.phase_left.var + data.turn_var) / 2)
    misfits = np.abs(gains) ** 2 - 2 * steady_share * gains.real + 1 - np.abs(plan.gains - 1) ** 2
    return float(data.symbol_power @ misfits + applied - planned)


def combined_echo_power(data: DataPart) -> float:
    """What all devices' symbols leak into their neighbours at the combiner's output, by the pilots."""
    sent_w = (data.symbol_power * np.abs(data.plan.coefficients) ** 2).tolist()
    power = variance = 0.0
    for device in data.access_point.devices:
        if echoes := device.channel.echoes:
            per_watt, its_variance = echoes.through(data.plan.combiner)
            power += sent_w[device.index] * per_watt
            variance += sent_w[device.index] ** 2 * its_variance
    return _DATA_NEIGHBOURS * power if power > _LEAST_ECHO_STDS * variance**0.5 else 0.0


def timing_powers(access_point: AccessPoint, slots: int) -> RealArray:
    """Each device's error power from timing, over a frame of this many slots."""
    corrections = access_point.config.corrections
    doubt, known, drift = np.zeros((3, len(access_point.devices), 1))
    for device in access_point.devices:
        doubt[device.index] = device.channel.advance_var**0.5
        known[device.index] = 0.0 if corrections.timing_advance else device.channel.advance_samples
        drift[device.index] = 0.0 if corrections.sample_clock else device.lock.carrier_offset_hz
    by_doubt = timing_error_power(doubt[:, 0] / SAMPLES_PER_SYMBOL)
    if not known.any() and not drift.any():
        return np.maximum(by_doubt, 0)
    drift_symbols = drift / access_point.config.link.carrier_hz * slots * np.linspace(1 / 16, 15 / 16, 8)
    offsets = timing_error_power(known / SAMPLES_PER_SYMBOL + drift_symbols).mean(axis=1)
    return np.maximum(offsets + by_doubt, 0)


def _clipping(plan: RoundPlan, symbol_power: RealArray, clipped_share: RealArray) -> float:
    """A Gaussian signal clipped with probability p loses p of its amplitude, and gains distortion."""
    if not clipped_share.any():
        return 0.0
    share = np.clip(clipped_share, 1e-12, 0.999)
    level = -ndtri(share / 2)
    cut_off = 2 * ((1 + level**2) * ndtr(-level) - level * np.exp(-(level**2) / 2) / np.sqrt(2 * np.pi))
    arriving = plan.uplink * plan.coefficients
    lost = np.abs((plan.combiner.conj() * share) @ arriving) ** 2 @ symbol_power
    distortion = (cut_off - share**2) * (np.abs(arriving) ** 2 @ symbol_power)
    return float(lost + _IN_BAND_SHARE * np.abs(plan.combiner) ** 2 @ distortion)

"""Where the MSE comes from, by the controller's own estimates.

Device k reaches the combiner's output with gain a_k = wᴴh_k·b_k, which should be its target: 1, but for
weights. Each term below is one way in which it is not, or in which something else arrives with it, over K².
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from hil.access_point.access_point import AccessPoint
from hil.access_point.aggregation import DataPart
from hil.access_point.hindsight import MOMENT_WEIGHTS
from hil.access_point.outlook import as_planned
from hil.access_point.plan import Following, RoundPlan
from hil.encoding.symbols import COMPLEX, Encoding
from hil.phy.pulse import timing_error_power
from hil.phy.waveforms import NULL_PERIOD
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray, RealArray

PARTS = (
    "noise",
    "energy_shortfall",
    "channel_estimation",
    "phase",
    "timing",
    "clipping",
    "echoes",
    "unexplained",
)

_IN_BAND_SHARE = 0.6  # of the distortion from clipping; the rest falls outside the matched filter
# The pilots' noise alone makes the echoes' estimate scatter about zero. Within this many standard deviations
# it counts as zero, or weak pilots could take the predicted MSE below the noise.
_LEAST_ECHO_STDS = 3
_DATA_NEIGHBOURS = (NULL_PERIOD - 2) / (NULL_PERIOD - 1)  # the others are empty slots, which have no echo


class DataBudget:
    """Of one piece of data. It is begun once the devices have acknowledged, before the capture.

    Most terms are those of the plan, as if nothing moved. What the phases and the channels' motion add to
    them, with the noise that the combiner lets in to undo them, is foretold first and reckoned anew after.
    """

    def __init__(self, data: DataPart) -> None:
        self._data, self._access_point = data, data.access_point
        access_point, plan, encoding = data.access_point, data.as_sent, data.access_point.encoding
        gains, power = plan.gains, data.symbol_power
        self._timing_power = power * timing_powers(access_point, data.slots)
        flat, echoes = self._flat_terms(plan.combiner), self._echo_power(plan.combiner, encoding)
        if echoes and plan.following is Following.REFIT:  # what it lets in to avoid them is their doing too
            unhindered = self._flat_terms(
                plan.fresh_combiner(as_planned(access_point, plan, with_echoes=False))
            )
            flat, echoes = unhindered, max(0.0, echoes + sum(flat.values()) - sum(unhindered.values()))
        timing = float(self._timing_power @ encoding.power(gains))
        self._planned = flat | {"phase": 0.0, "timing": timing, "clipping": 0.0, "echoes": echoes}
        self._if_still = float(as_planned(access_point, plan).error_power(plan.combiner, power)[0])
        self._forecast = data.outlook.error_power(access_point, plan, power) - self._if_still
        foretold = sum(self._planned.values()) + access_point.lesson.corrected(self._forecast)
        self.predicted_mse = float(foretold) / data.divisor**2

    def terms(self, teaches: bool) -> dict[str, float]:
        """Once the data has been combined. If it `teaches`, later forecasts learn from it."""
        data, plan, hindsight = self._data, self._data.as_sent, self._data.hindsight
        found, if_unmoved = (
            float(MOMENT_WEIGHTS @ arrivals.error_power(combiners, data.symbol_power))
            for arrivals, combiners in (
                (hindsight.arrivals, data.combiners),
                (hindsight.unmoved, plan.combiners_for(hindsight.unmoved)),
            )
        )
        if teaches:
            self._access_point.lesson.learn(self._forecast, found - self._if_still)
        terms = self._planned | {
            "channel_estimation": self._planned["channel_estimation"] + found - if_unmoved,
            "phase": if_unmoved - self._if_still,
            "clipping": _clipping(
                plan, data.symbol_power, data.reception.clipped_share, self._access_point.encoding
            ),
        }
        return {name: float(term) / data.divisor**2 for name, term in terms.items()}

    def expected_in_nulls(self) -> list[float]:
        """The powers of noise, timing errors and echoes in the empty slots, where both parts are watched."""
        data, noise = self._data, self._access_point.transceiver.noise
        gains = data.hindsight.arrivals.gains(data.combiners)
        powers = (
            max(map(noise.through, data.combiners)),
            np.max(np.abs(gains) ** 2 @ self._timing_power),
            self._echo_power(data.combiner, COMPLEX),
        )
        return [float(power) / data.divisor**2 for power in powers]

    def _flat_terms(self, combiner: ComplexArray) -> dict[str, float]:
        """Those that this combiner would leave on a still channel with no echoes."""
        plan, power = replace(self._data.as_sent, combiner=combiner), self._data.symbol_power
        encoding, doubt_w = (
            self._access_point.encoding,
            plan.error_var @ (power * np.abs(plan.coefficients) ** 2),
        )
        return {
            "noise": encoding.noise_share * self._access_point.transceiver.noise.through(combiner),
            "energy_shortfall": float(power @ encoding.power(plan.gains - plan.targets)),
            "channel_estimation": float(encoding.noise_share * doubt_w * np.vdot(combiner, combiner).real),
        }

    def _echo_power(self, combiner: ComplexArray, encoding: Encoding) -> float:
        """What all devices' symbols leak into their neighbours at this combiner's output, by the pilots."""
        amplitudes = (np.sqrt(self._data.symbol_power) * self._data.as_sent.coefficients).tolist()
        power = variance = 0.0
        for device in self._access_point.devices:
            if echoes := device.channel.echoes:
                (taps, noise_var), amplitude = echoes.through(combiner), amplitudes[device.index]
                by_noise = encoding.noise_share * noise_var * abs(amplitude) ** 2
                power += float(encoding.power(amplitude * taps).sum()) - taps.size * by_noise
                variance += taps.size * by_noise**2 / encoding.noise_share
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


def _clipping(
    plan: RoundPlan, symbol_power: RealArray, clipped_share: RealArray, encoding: Encoding
) -> float:
    """A Gaussian signal clipped with probability p loses p of its amplitude, and gains distortion."""
    if not clipped_share.any():
        return 0.0
    share = np.clip(clipped_share, 1e-12, 0.999)
    level = -ndtri(share / 2)
    cut_off = 2 * ((1 + level**2) * ndtr(-level) - level * np.exp(-(level**2) / 2) / np.sqrt(2 * np.pi))
    arriving = plan.uplink * plan.coefficients
    lost = encoding.power((plan.combiner.conj() * share) @ arriving) @ symbol_power
    distortion = (cut_off - share**2) * (np.abs(arriving) ** 2 @ symbol_power)
    return float(lost + encoding.noise_share * _IN_BAND_SHARE * np.abs(plan.combiner) ** 2 @ distortion)

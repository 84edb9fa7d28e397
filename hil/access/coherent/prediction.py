"""A data slot's error budget, predicted before its capture.

Device k reaches the combiner's output with gain a_k = wᴴh_k·b_k, which should be its target: 1, but for
weights. Each term is one way in which it is not, or in which something else arrives with it.
"""

from dataclasses import replace

import numpy as np

from hil.access import ErrorBudget
from hil.access.coherent.combiner import (
    Correction,
    correction_for,
    effective_channel,
    gain_error_var,
    static_channel_combiner,
)
from hil.access.coherent.drift import expected_drift
from hil.access_point.access_point import AccessPoint
from hil.access_point.design.round_design import RoundDesign
from hil.access_point.slots.data import Transmission
from hil.encoding.symbols import Encoding
from hil.units import ComplexArray, RealArray

# The pilots' noise alone makes the ISI's estimate scatter about zero. Within this many standard deviations it
# counts as zero, or weak pilots could take the predicted MSE below the noise.
_MIN_ISI_STDS = 3
_SLOT_MIDPOINTS = np.linspace(1 / 16, 15 / 16, 8)  # of eight stretches, over which a timing drift is averaged


def predict(access_point: AccessPoint, transmission: Transmission) -> ErrorBudget:
    """`phase` is all that drift adds, with the noise that the combiner lets in to correct it. `unexplained`
    is by how much earlier predictions of that have missed."""
    design, power, encoding = transmission.design, transmission.symbol_power, access_point.encoding
    terms = _flat_terms(access_point, design, power)
    isi = isi_power(access_point, transmission, design.combiner, encoding)
    if isi and correction_for(access_point, design) is Correction.MMSE:
        # The noise that the combiner lets in to avoid the ISI is booked under ISI too.
        without_isi = replace(design, combiner=static_channel_combiner(access_point, design, with_isi=False))
        least = _flat_terms(access_point, without_isi, power)
        terms, isi = least, max(0.0, isi + sum(terms.values()) - sum(least.values()))
    drift = expected_drift(access_point, design, transmission.segment.count)
    drift = replace(drift, oscillator_var=transmission.phase_var)  # the devices now know their data's time
    by_drift = drift.error_power(access_point, design, power, transmission.pilots_follow)
    by_drift -= static_channel_error(access_point, transmission)
    terms |= {
        "phase": by_drift,
        "timing": float(np.mean(encoding.power(design.gains) @ timing_powers(access_point, transmission))),
        "clipping": 0.0,
        "echoes": isi,
        "unexplained": access_point.prediction_bias.corrected(by_drift) - by_drift,
    }
    return {name: float(term) * mse_scale(transmission) for name, term in terms.items()}


def mse_scale(transmission: Transmission) -> float:
    """1/K², from an error in the sum to one in the average."""
    return 1 / max(1, int(transmission.averaged.sum())) ** 2


def static_channel_error(access_point: AccessPoint, transmission: Transmission) -> float:
    design = transmission.design
    return float(
        effective_channel(access_point, design).error_power(design.combiner, transmission.symbol_power)[0]
    )


def isi_power(
    access_point: AccessPoint, transmission: Transmission, combiner: ComplexArray, encoding: Encoding
) -> float:
    """What all devices' symbols leak into their neighbours at this combiner's output, by the pilots."""
    devices = [(device.index, isi) for device in access_point.devices if (isi := device.channel.isi)]
    if not devices:
        return 0.0
    amplitudes = (np.sqrt(transmission.symbol_power) * transmission.design.coefficients).T[
        [k for k, _ in devices]
    ]
    taps = amplitudes[..., None] * (combiner.conj() @ np.array([isi.taps for _, isi in devices]))
    by_noise = np.abs(amplitudes) ** 2 * (
        np.array([isi.noise_var for _, isi in devices]) @ np.abs(combiner.T) ** 2
    )
    count, share = taps.shape[-1], encoding.noise_share
    power = float(encoding.power(taps).sum() - count * share * by_noise.sum())
    std = float(count * share * np.sum(by_noise**2)) ** 0.5
    return power / len(combiner) if power > _MIN_ISI_STDS * std else 0.0


def timing_powers(access_point: AccessPoint, transmission: Transmission) -> RealArray:
    """Each device's error power from timing, at unit gain."""
    corrections, waveform = access_point.config.corrections, access_point.transceiver.waveform
    devices = access_point.devices
    powers = waveform.timing_error_power(np.sqrt([device.channel.advance_var for device in devices]))
    if not (corrections.timing_advance and corrections.sample_clock):
        late = np.array(
            [[0.0 if corrections.timing_advance else each.channel.advance_samples] for each in devices]
        )
        offsets_hz = [0.0 if corrections.sample_clock else each.lock.carrier_offset_hz for each in devices]
        samples = waveform.data_samples(transmission.segment.count) * _SLOT_MIDPOINTS
        slipped = np.outer(offsets_hz, samples) / access_point.config.link.carrier_hz
        powers = powers + waveform.timing_error_power(late + slipped).mean(axis=1)
    return transmission.symbol_power * np.maximum(powers, 0)


def _flat_terms(access_point: AccessPoint, design: RoundDesign, symbol_power: RealArray) -> ErrorBudget:
    """Those that the design leaves on a still channel with no ISI."""
    encoding = access_point.encoding
    by_estimates = gain_error_var(design, design.combiner, design.channels.error_var)
    by_subcarrier = {
        "noise": encoding.noise_share * access_point.transceiver.noise.through(design.combiner),
        "energy_shortfall": encoding.power(design.gains - design.targets) @ symbol_power,
        "channel_estimation": encoding.noise_share * by_estimates @ symbol_power,
    }
    return {name: float(terms.sum()) / len(terms) for name, terms in by_subcarrier.items()}

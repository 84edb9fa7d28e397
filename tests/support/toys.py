"""A waveform, a kind of access and a policy from outside the loop. docs/extending.md cites them."""

from dataclasses import replace

import numpy as np

from hil.access import Detection, Precoding
from hil.access_point.slots.payload import Segment
from hil.phy.bursts import SyncSignals, device_burst, known_symbols
from hil.policy import Decision
from hil.results import CombinedSegment
from hil.waveform import Demodulated, Disturbance, PilotFit
from hil.waveform.single_carrier.energy import energy_waveform


class SpreadWaveform:
    """Each symbol is spread over two chips, which halves the rate and the noise."""

    CHIPS = np.array([1, -1j])
    subcarriers, noise_bandwidth = 1, 1 / 8

    def __init__(self, frame, digital_if):
        self._bursts, self._pilot = (
            SyncSignals(1, digital_if),
            known_symbols(1, frame.pilot_symbols).symbols[0],
        )
        self.pilot_samples = self.data_samples(frame.pilot_symbols)

    def data_samples(self, symbols):
        return 8 * symbols

    payload_samples = data_samples

    def modulate_pilot(self, placement):
        return self.modulate_data(self._pilot, placement)

    def modulate_data(self, symbols, placement):
        return device_burst(np.kron(symbols, self.CHIPS), placement)

    def energy_samples(self, covariance, length):
        return energy_waveform(covariance[0], length, self._bursts.digital_if)

    def fit_pilot(self, reception, at, noise_w):
        channel = self._despread(reception, at, self._pilot.size) @ self._pilot.conj() / self._pilot.size
        return PilotFit(channel[None], noise_w / self._pilot.size, delay_samples=0.0, delay_var=1e-3)

    def demodulate_data(self, reception, at, symbols, combiners, expected):
        [combiner] = combiners[len(combiners) // 2]
        return Demodulated(combiner.conj() @ self._despread(reception, at, symbols), is_interfered=False)

    def timing_error_power(self, delay_samples):
        return np.zeros_like(delay_samples)

    def _despread(self, reception, at, symbols):
        chips = self._bursts.symbols(reception.samples, reception.start, at, 2 * symbols)
        return chips.reshape(len(chips), symbols, 2) @ self.CHIPS.conj() / 2


class SelectionAccess:
    """Each device sends alone at full power, and the receiver inverts its strongest antenna."""

    def segments(self, access_point, design, payload):
        return [Segment((k,), payload, slice(0, payload.count)) for k in access_point.participants]

    def precode(self, access_point, design, segment, available_w, pilots_follow):
        [k], combiner, coefficients = segment.group, 0 * design.combiner, 0 * design.coefficients
        antenna = np.abs(design.uplink[0, :, k]).argmax()
        coefficients[0, k] = available_w[k] ** 0.5
        if arriving := design.uplink[0, antenna, k] * coefficients[0, k]:
            combiner[0, antenna] = 1 / np.conj(arriving)
        return Precoding(replace(design, combiner=combiner, coefficients=coefficients))

    def predict(self, access_point, transmission):
        [noise_w] = access_point.transceiver.noise.through(transmission.design.combiner)
        return {"noise": noise_w / transmission.averaged.sum() ** 2}

    def detect(self, access_point, captures, devices):
        estimate, slots, ignored = 0, [], Disturbance(np.inf, 0.0, 0.0)
        for capture in captures:
            sent, reception = capture.transmission, capture.data.reception
            count, combiner, [gains] = sent.segment.count, sent.design.combiner, sent.design.gains
            demodulate = access_point.transceiver.waveform.demodulate_data
            estimate += demodulate(reception, sent.at, count, combiner[None] / devices, ignored).symbols
            slots.append(
                CombinedSegment(capture.data.recording, count, combiner, gains, np.zeros(len(gains)))
            )
        noise = sum(capture.predicted["noise"] for capture in captures)
        return Detection(access_point.encoding.detect(estimate), {"noise": noise}, False, tuple(slots))


class PairsThenLongerCharge:
    """Pairs the devices by their strength. Once it has seen a result, it charges three times as long."""

    def __init__(self, config):
        self._charge_fraction = 0.5

    def decide(self, context):
        strengths = np.linalg.norm(context.uplink, axis=(0, 1))
        ranked = sorted(context.participants, key=lambda k: strengths[k])
        return Decision(
            self._charge_fraction, tuple(tuple(ranked[n : n + 2]) for n in range(0, len(ranked), 2))
        )

    def observe(self, result):
        self._charge_fraction = 0.75

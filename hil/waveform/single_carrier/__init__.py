"""Root-raised-cosine pulses at four samples a symbol, on the digital IF. Multipath is not equalised."""

from hil.config.schema import Frame
from hil.phy import pulse
from hil.phy.bursts import SyncSignals, device_burst
from hil.radio.frontend import Reception
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray, RealArray
from hil.waveform import Demodulated, Disturbance, PilotFit
from hil.waveform.single_carrier import data
from hil.waveform.single_carrier.energy import energy_waveform
from hil.waveform.single_carrier.pilot import Pilot


class SingleCarrier:
    subcarriers = 1
    noise_bandwidth = 1 / SAMPLES_PER_SYMBOL

    def __init__(self, frame: Frame, digital_if: float) -> None:
        self._bursts = SyncSignals(digital_if=digital_if)
        self._pilot = Pilot(self._bursts, frame.pilot_symbols)
        self.pilot_samples = frame.pilot_symbols * SAMPLES_PER_SYMBOL

    def payload_samples(self, symbols: int) -> int:
        return symbols * SAMPLES_PER_SYMBOL

    def data_samples(self, symbols: int) -> int:
        return data.count_with_nulls(symbols) * SAMPLES_PER_SYMBOL

    def modulate_pilot(self, placement: pulse.Placement) -> ComplexArray:
        return device_burst(self._pilot.known.symbols[0], placement)

    def modulate_data(self, symbols: ComplexArray, placement: pulse.Placement) -> ComplexArray:
        return device_burst(data.insert_nulls(symbols), placement)

    def energy_samples(self, covariance: ComplexArray, length: int) -> ComplexArray:
        return energy_waveform(covariance[0], length, self._bursts.digital_if)

    def fit_pilot(self, reception: Reception, at: int, noise_w: float) -> PilotFit:
        return self._pilot.fit(reception, at, noise_w)

    def demodulate_data(
        self, reception: Reception, at: int, symbols: int, combiners: ComplexArray, expected: Disturbance
    ) -> Demodulated:
        combined = data.combine(
            reception.samples, reception.start, at, self._bursts, combiners[:, 0], symbols
        )
        return Demodulated(combined.estimate, data.is_interfered(combined, *expected))

    def timing_error_power(self, delay_samples: RealArray) -> RealArray:
        return pulse.timing_error_power(delay_samples / SAMPLES_PER_SYMBOL)

"""How symbols and pilots become samples, and samples become symbols and channel estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from hil.config.schema import Frame as FrameConfig
from hil.phy.multipath import MultipathTaps
from hil.phy.pulse import Placement
from hil.radio.frontend import Reception
from hil.units import ComplexArray, RealArray


@dataclass(frozen=True)
class PilotFit:
    """One device's pilot as received, so times its amplitude and its phase error."""

    channel: ComplexArray  # (subcarriers, antennas)
    error_var: float  # of each entry
    delay_samples: float  # how late it came
    delay_var: float
    isi: MultipathTaps | None = None  # the multipath that the waveform does not equalise
    is_broken: bool = False  # what arrived is not the pilot, or not at that time


class Disturbance(NamedTuple):
    """The powers to expect at the combiner's output, beside the wanted sum. More is interference."""

    noise: float
    timing: float
    isi: float


class Demodulated(NamedTuple):
    symbols: ComplexArray
    is_interfered: bool


class Waveform(Protocol):
    """The pilots, the data and the energy beam. The access point and each device have one.

    Unit-power symbols give unit-power samples, and come back unchanged through a unit channel. A device's
    burst begins `TAIL_SAMPLES` before its time, and `Placement` pre-compensates its timing, carrier and
    sample clock. It is a new (samples,) array, as `hil.phy.bursts.device_burst` makes.
    `at` is a burst's time, as a sample index of the access point.
    """

    subcarriers: int
    noise_bandwidth: float  # of one demodulated symbol, over the sample rate
    pilot_samples: int

    def payload_samples(self, symbols: int) -> int:
        """How long this many data symbols draw power. The charge's length is in proportion to it."""

    def data_samples(self, symbols: int) -> int:
        """Their length on the air, with any nulls or prefixes."""

    def modulate_pilot(self, placement: Placement) -> ComplexArray: ...

    def modulate_data(self, symbols: ComplexArray, placement: Placement) -> ComplexArray: ...

    def energy_samples(self, covariance: ComplexArray, length: int) -> ComplexArray:
        """(antennas, length) samples, from a (subcarriers, antennas, antennas) transmit covariance."""

    def fit_pilot(self, reception: Reception, at: int, noise_w: float) -> PilotFit: ...

    def demodulate_data(
        self, reception: Reception, at: int, symbols: int, combiners: ComplexArray, expected: Disturbance
    ) -> Demodulated:
        """Apply wᴴ. The (times, subcarriers, antennas) combiners are evenly spaced over the capture."""

    def timing_error_power(self, delay_samples: RealArray) -> RealArray:
        """The error power of unit-power symbols that arrive this late."""


WaveformFactory = Callable[[FrameConfig, float], Waveform]  # the second argument is the digital IF

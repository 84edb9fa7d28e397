"""What the FPGA can do to a stream: mix each port's I and Q, and on a Pluto change the rate by eight."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sim_backend.frontend import column
from sim_backend.iiod.attributes import Attribute, Attributes, Refusal, number
from sim_backend.wire import Samples

_FACTOR = 8
_LOWPASS = (np.sinc((np.arange(129) - 64) / _FACTOR) * np.kaiser(129, 8.0)).astype(np.float32)
_LOWPASS /= _LOWPASS.sum()
_MAX_WEIGHT = 2.0


class Fpga:
    """One direction's. A lane becomes `calibscale` times itself plus `calibphase` times its partner."""

    def __init__(self, antennas: int) -> None:
        self.factor = 1  # of the chip's samples to each of the stream's
        self._weights = {"calibscale": np.ones(2 * antennas), "calibphase": np.zeros(2 * antennas)}
        self.direct, self.image = np.ones(antennas, complex), np.zeros(antennas, complex)
        self._mixes = False

    @property
    def reach(self) -> int:
        """How many of the chip's earlier samples `decimated` needs."""
        return 0 if self.factor == 1 else len(_LOWPASS) - 1

    def mixed(self, samples: Samples) -> Samples:
        return samples * column(self.direct) + samples.conj() * column(self.image) if self._mixes else samples

    def decimated(self, samples: Samples) -> Samples:
        if self.factor == 1:
            return samples
        return sliding_window_view(samples, len(_LOWPASS), axis=1)[:, :: self.factor] @ _LOWPASS

    def interpolated(self, samples: Samples) -> Samples:
        """The result ends with the filter's tail."""
        if self.factor == 1:
            return samples
        spread = np.zeros((len(samples), self.factor * samples.shape[1]), np.complex64)
        spread[:, :: self.factor] = self.factor * samples
        return np.array([np.convolve(row, _LOWPASS) for row in spread])

    def lane_attributes(self, lane: int) -> Attributes:
        return {
            name: Attribute(partial(self._read_weight, name, lane), partial(self._set_weight, name, lane))
            for name in self._weights
        }

    def rate_attributes(self, chip_rate_hz: Callable[[], int], can_divide: bool) -> Attributes:
        def factors() -> dict[int, int]:
            return {chip_rate_hz() // factor: factor for factor in (1, _FACTOR)[: 1 + can_divide]}

        def write(text: str) -> None:
            if (rate_hz := int(number(text))) not in factors():
                raise Refusal
            self.factor = factors()[rate_hz]

        return {
            "sampling_frequency": Attribute(lambda: chip_rate_hz() // self.factor, write),
            # The kernel leaves a space after the last rate too.
            "sampling_frequency_available": Attribute(lambda: "".join(f"{hz} " for hz in factors())),
        }

    def _read_weight(self, name: str, lane: int) -> str:
        return f"{self._weights[name][lane]:.6f}"

    def _set_weight(self, name: str, lane: int, text: str) -> None:
        self._weights[name][lane] = number(text, -_MAX_WEIGHT, _MAX_WEIGHT)
        (i_own, q_own), (i_cross, q_cross) = (each.reshape(-1, 2).T for each in self._weights.values())
        self.direct = (i_own + q_own + 1j * (q_cross - i_cross)) / 2
        self.image = (i_own - q_own + 1j * (q_cross + i_cross)) / 2
        self._mixes = bool(self.image.any() or (self.direct != 1).any())

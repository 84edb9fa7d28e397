"""What a symbol carries: one complex value, or one real value.

A device reaches the combiner's output with a gain a, which should be 1. A complex symbol then has the error
|a − 1|². Of a real symbol only the real part is kept, so its error is (Re a − 1)², with half the noise. A
phase error then costs only in second order, and each antenna's I and Q are two weights instead of one. In
return a value takes twice the air time.
"""

import math
from dataclasses import dataclass

import numpy as np

from hil.config.schema import Frame
from hil.units import ComplexArray, RealArray


@dataclass(frozen=True)
class Encoding:
    reals_per_symbol: int

    @property
    def keeps_quadrature(self) -> bool:
        """Whether the imaginary part of the combiner's output is part of the estimate."""
        return self.reals_per_symbol == 2

    @property
    def noise_share(self) -> float:
        return self.reals_per_symbol / 2

    @property
    def weights_per_antenna(self) -> int:
        """How many devices' errors each antenna can undo."""
        return 2 // self.reals_per_symbol

    def detect(self, combined: np.ndarray) -> np.ndarray:
        """The part of the combiner's output that is the estimate."""
        return combined if self.keeps_quadrature else combined.real

    def power(self, combined: ComplexArray) -> RealArray:
        """Of each entry's detected part."""
        return np.abs(self.detect(combined)) ** 2

    def crest_power(self, arriving: ComplexArray) -> RealArray:
        """The power of complex symbols whose I and Q would peak as high, from (..., devices) gains.

        A real symbol puts all of its power into I or Q, at some carrier phases.
        """
        power = np.sum(np.abs(arriving) ** 2, axis=-1)
        return power if self.keeps_quadrature else power + np.abs(np.sum(arriving**2, axis=-1))

    def gaussian_symbols(self, generator: np.random.Generator, devices: int, count: int) -> np.ndarray:
        """(devices, count), each row of exactly unit power."""
        reals = generator.standard_normal((devices, self.reals_per_symbol * count), np.float32)
        symbols = reals.view(np.complex64) if self.keeps_quadrature else reals
        symbols *= np.sqrt(count / np.vecdot(symbols, symbols).real)[:, None]
        return symbols

    def pack(self, values: ComplexArray) -> np.ndarray:
        """(devices, n) complex values as symbols of the same power, in single precision."""
        single = np.ascontiguousarray(values, np.complex64)
        return single if self.keeps_quadrature else single.view(np.float32) * np.float32(math.sqrt(2))

    def unpack(self, estimate: np.ndarray) -> ComplexArray:
        """Undo `pack` on the average, whose MSE stays as it is."""
        return estimate if self.keeps_quadrature else (estimate.astype(float) / math.sqrt(2)).view(complex)


COMPLEX, REAL = Encoding(reals_per_symbol=2), Encoding(reals_per_symbol=1)
ENCODINGS = {"complex": COMPLEX, "real": REAL}


def encoding_for(frame: Frame) -> Encoding:
    return ENCODINGS[frame.encoding]


def encoding_of(symbols: np.ndarray) -> Encoding:
    """Real symbols are held and stored in a real type."""
    return COMPLEX if np.iscomplexobj(symbols) else REAL

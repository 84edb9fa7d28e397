"""Lays all layers end to end, and cuts them into blocks that each fit one round.

Blocks are scaled and spread as complex numbers, each of one complex value or two real ones.
"""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hil.config.schema import Frame
from hil.encoding.functions import Function
from hil.encoding.layers import Layer
from hil.encoding.symbols import encoding_for
from hil.units import ComplexArray

# Where the devices hold the values, each block ends in known symbols, on which its MSE is measured.
_MIN_KNOWN = 16  # leaves a short block room for many repeats
_MAX_KNOWN = 128  # measures the MSE to 1/√128, or 0.4 dB
_MIN_FRAME_TO_KNOWN_RATIO = 8


@dataclass(frozen=True)
class Segment:
    """One layer's share of a block. It has a scale of its own."""

    layer: int
    values: slice  # of the flattened layer
    place: slice  # among the block's complex numbers
    is_complex: bool

    @property
    def size(self) -> int:
        return self.place.stop - self.place.start

    @property
    def count(self) -> int:
        """The number of values. `size` counts complex numbers on the air."""
        return self.values.stop - self.values.start

    def on_air(self, function: Function, rows: Sequence[np.ndarray]) -> ComplexArray:
        """(devices, size), from each device's whole flattened layer. An odd count repeats its last number."""
        numbers = np.array(
            [function.before(row[self.values]) for row in rows], complex if self.is_complex else float
        )
        if self.is_complex:
            return numbers
        return np.pad(numbers, ((0, 0), (0, 2 * self.size - numbers.shape[1])), "edge").view(complex)

    def off_air(self, function: Function, numbers: ComplexArray) -> np.ndarray:
        """Undo the pairing of `on_air`, on one row."""
        return numbers if self.is_complex else numbers.view(float)[: self.count * function.width]


@dataclass(frozen=True)
class Block:
    segments: tuple[Segment, ...]
    known: int  # known symbols after the segments, on which the MSE is measured
    repeats: int  # how often the whole block is sent within its round

    @property
    def size(self) -> int:
        """In complex numbers, without the known symbols."""
        return self.segments[-1].place.stop


def frame_capacity(frame: Frame) -> int:
    """The complex numbers that one round carries."""
    return frame.data_symbols * encoding_for(frame).reals_per_symbol // 2


def cut_into_blocks(
    layers: Sequence[Layer], function: Function, capacity: int, with_known: bool, skipped: Container[int] = ()
) -> list[Block]:
    """The blocks are of nearly equal size, since the side information alone would fix a very short one."""
    # Cuts fall between cells. A cell is the fewest values that fill a whole number of complex numbers.
    values_per_real_cell = 1 + function.width % 2
    cell_size = values_per_real_cell * function.width // 2
    steps = [1 if layer.kind == "complex" else values_per_real_cell for layer in layers]
    cells = (0 if n in skipped else -(-layer.size // steps[n]) for n, layer in enumerate(layers))
    starts = np.cumsum([0, *cells]).tolist()
    max_known = (
        min(_MAX_KNOWN, capacity // _MIN_FRAME_TO_KNOWN_RATIO, capacity - cell_size) if with_known else 0
    )
    count = -(-starts[-1] // ((capacity - max_known) // cell_size))
    blocks = []
    for low, high in pairwise(round(edge) for edge in np.linspace(0, starts[-1], count + 1)):
        segments = []
        for n, (layer, step) in enumerate(zip(layers, steps, strict=True)):
            if (first := max(low, starts[n])) < (last := min(high, starts[n + 1])):
                values = slice((first - starts[n]) * step, min((last - starts[n]) * step, layer.size))
                place = slice((first - low) * cell_size, (last - low) * cell_size)
                segments.append(Segment(n, values, place, layer.kind == "complex"))
        size = (high - low) * cell_size
        known = min(max_known, max(_MIN_KNOWN, size))
        blocks.append(
            Block(tuple(segments), known, capacity // (size + known) if function.known_scale else 1)
        )
    return blocks

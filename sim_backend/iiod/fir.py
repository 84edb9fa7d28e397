"""A chip's two programmable FIR filters, and the text that loads them."""

import re
from dataclasses import dataclass

import numpy as np

from sim_backend.iiod.attributes import Refusal
from sim_backend.randomness import Reals

_UNIT_TAP = 32768
_MAX_TAPS = 128
_TAPS_A_GROUP = 16
_HEADER = re.compile(
    r"^(?:(TX) [123] GAIN (-?\d\d?) INT|RX [123] GAIN (-?\d\d?) DEC) ([124])\b", re.MULTILINE
)
_TAP_LINE = re.compile(r"^(-?\d{1,9})(?:, ?(-?\d{1,9}))?\r?$", re.MULTILINE)  # transmit, then receive
_SCALES = {"tx": {-6: 0.5, 0: 1.0}, "rx": {-12: 0.25, -6: 0.5, 0: 1.0, 6: 2.0}}  # by the GAIN field


@dataclass(frozen=True)
class Loaded:
    taps: Reals  # times the GAIN field's scale
    factor: int


def parse_filters(text: str) -> dict[str, Loaded]:
    """By direction. The text may load one direction only."""
    rows = [(int(tx), int(rx or tx)) for tx, rx in _TAP_LINE.findall(text)]
    headers = _HEADER.findall(text)
    if not headers or not 0 < len(rows) <= _MAX_TAPS or len(rows) % _TAPS_A_GROUP:
        raise Refusal
    columns = dict(zip(("tx", "rx"), np.array(rows).astype(np.int16).T / _UNIT_TAP, strict=True))
    loaded = {}
    for is_tx, tx_gain_db, rx_gain_db, factor in headers:
        side = "tx" if is_tx else "rx"
        if (scale := _SCALES[side].get(int(tx_gain_db or rx_gain_db))) is None:
            raise Refusal
        loaded[side] = Loaded(scale * columns[side], int(factor))
    return loaded

"""One pair of gains for boards whose levels, steps and ranges may differ.

The array has the full scale of the board that clips first. The others' samples are scaled to match.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from hil.errors import InputError
from hil.radio.array.board import Board
from hil.radio.protocol import RadioInfo, is_tuned_to
from hil.units import dbm_to_w

# A board's burst begins earlier than the array's: by the resampler's reach, its transmitter's delay, and the
# drift over one lead between clocks that are 244 ppm (1 in 4096) apart.
_EARLIER_SAMPLES, _LEAD_PER_DRIFTED_SAMPLE = 48, 4096


def array_info(infos: Sequence[RadioInfo]) -> RadioInfo:
    """On the first board's scale of gains, within the range that all can follow."""
    first, lead = infos[0], max(info.lead_samples for info in infos)
    for info in infos:
        if not is_tuned_to(info, first.sample_rate_hz, first.carrier_hz):
            raise InputError(
                f"access_point.boards: radio {info.identity} is not at the first board's sample rate and "
                "carrier. Choose a link.sample_rate_hz and link.carrier_hz that every board can set."
            )
    tx_shifts_db = [info.tx_full_scale_dbm - first.tx_full_scale_dbm for info in infos]
    rx_shifts_db = [first.rx_full_scale_dbm - info.rx_full_scale_dbm for info in infos]
    return replace(
        first,
        identity="+".join(info.identity for info in infos),
        model=" + ".join(info.model for info in infos),
        antennas=sum(info.antennas for info in infos),
        lead_samples=lead + _EARLIER_SAMPLES + lead // _LEAD_PER_DRIFTED_SAMPLE,
        tx_gain_range_db=_shared_range([info.tx_gain_range_db for info in infos], tx_shifts_db),
        rx_gain_range_db=_shared_range([info.rx_gain_range_db for info in infos], rx_shifts_db),
        factory_calibrated=False,  # each board's chains take on the phase of its marker's path
    )


def _shared_range(ranges_db: list[tuple[float, float]], shifts_db: list[float]) -> tuple[float, float]:
    least, most = zip(
        *((low + db, high + db) for (low, high), db in zip(ranges_db, shifts_db, strict=True)), strict=True
    )
    return min(max(least), min(most)), min(most)


class Gains:
    def __init__(self, boards: Sequence[Board], info: RadioInfo) -> None:
        self._boards, self._info = boards, info
        self._asked_tx_db: float | None = None  # None while muted
        self._asked_rx_db = self._rx_db = info.rx_gain_range_db[0]
        self._tx_db = info.tx_gain_range_db[0]

    @property
    def is_muted(self) -> bool:
        return self._asked_tx_db is None

    def set_tx(self, gain_db: float) -> tuple[float, bool]:
        """Return the array's gain, and whether any board's has moved."""
        self._asked_tx_db = asked_db = _clamped(gain_db, self._info.tx_gain_range_db)
        full_scale_dbm = self._info.tx_full_scale_dbm
        moved = [board.set_tx_full_scale(full_scale_dbm + asked_db) for board in self._boards]
        steps_db = [each.tx_gain_db + (each.info.tx_full_scale_dbm - full_scale_dbm) for each in self._boards]
        self._tx_db = min(steps_db)
        return self._tx_db, any(moved)

    def set_rx(self, gain_db: float) -> tuple[float, bool]:
        self._asked_rx_db = asked_db = _clamped(gain_db, self._info.rx_gain_range_db)
        full_scale_dbm = self._info.rx_full_scale_dbm
        moved = [board.set_rx_full_scale(full_scale_dbm - asked_db) for board in self._boards]
        free = [board for board in self._boards if board.fixed_rx_gain_db is None]
        steps_db = [each.rx_gain_db + (full_scale_dbm - each.info.rx_full_scale_dbm) for each in free]
        self._rx_db = max(steps_db, default=asked_db)
        return self._rx_db, any(moved)

    def keep_rx_under(self, full_scale_dbm: float) -> RadioInfo:
        """Narrow the range of receive gains, and return the array's description with that range."""
        least_db, most_db = self._info.rx_gain_range_db
        least_db = _clamped(math.ceil(self._info.rx_full_scale_dbm - full_scale_dbm), (least_db, most_db))
        self._info = replace(self._info, rx_gain_range_db=(least_db, most_db))
        self.set_rx(self._asked_rx_db)
        return self._info

    def note_mute(self) -> None:
        self._asked_tx_db = None

    def restore(self) -> None:
        self.set_rx(self._asked_rx_db)
        if self._asked_tx_db is not None:
            self.set_tx(self._asked_tx_db)

    def tx_scale(self, board: Board) -> float:
        """From the array's samples to the board's."""
        return math.sqrt(dbm_to_w(self._info.tx_full_scale_dbm + self._tx_db) / board.tx_full_scale_w)

    def rx_scale(self, board: Board) -> float:
        """From the board's samples to the array's."""
        return math.sqrt(board.rx_full_scale_w / dbm_to_w(self._info.rx_full_scale_dbm - self._rx_db))


def _clamped(gain_db: float, range_db: tuple[float, float]) -> float:
    return min(max(float(gain_db), range_db[0]), range_db[1])

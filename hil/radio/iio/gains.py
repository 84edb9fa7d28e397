"""A radio's gains, and the power limit that bounds its transmit gain."""

import math

from firmware_cfg import BoardProfile
from hil.config.schema import RadioEntry
from hil.errors import BenchError, InputError
from hil.radio.iio.board import Board
from hil.radio.iio.silence import MUTED_GAIN_DB
from hil.radio.safety import CHAIN_ALLOWANCE_DB, stated_power_limit_dbm
from hil.units import to_db


class Gains:
    """Writes a gain only when it changes, since each change may step the phase."""

    def __init__(self, board: Board, profile: BoardProfile, entry: RadioEntry, carrier_hz: float) -> None:
        self.tx_db = MUTED_GAIN_DB  # as `silence` leaves it
        self.rx_db = math.nan
        self.tx_range_db = profile.tx_gain_db
        self.rx_range_db = profile.rx_gain_db(carrier_hz)
        self.full_scale_dbm = profile.tx_full_scale_dbm + entry.amplifier_gain_db
        self.limit_dbm = stated_power_limit_dbm(entry, str(entry.uri))
        self._uri = entry.uri
        self._board = board
        self._tx_step_db = profile.tx_gain_step_db

    def tx_step(self, gain_db: float) -> float:
        return _step_below(gain_db, self._tx_step_db, self.tx_range_db)

    def set_tx(self, gain_db: float) -> float:
        if (step_db := self.tx_step(gain_db)) != self.tx_db:
            self.tx_db = math.nan  # if interrupted, nothing may rely on the old gain
            self._board.set_gain("tx", step_db)
            self.tx_db = step_db
        return step_db

    def set_rx(self, gain_db: float) -> float:
        if (step_db := _step_below(gain_db, 1.0, self.rx_range_db)) != self.rx_db:
            self.rx_db = math.nan
            self._board.set_gain("rx", step_db)
            self.rx_db = step_db
        return step_db

    def allows(self, power: float, tx_db: float) -> bool:
        """`power` is a burst's mean over time of its sum over antennas, relative to |x| = 1."""
        return self._radiated_dbm(power, tx_db) <= self.limit_dbm + CHAIN_ALLOWANCE_DB

    def check(self, power: float, tx_db: float) -> None:
        if not self.allows(power, tx_db):
            raise BenchError(
                f"the radio at {self._uri} would radiate {self._radiated_dbm(power, tx_db):.1f} dBm, "
                f"above its max_power_dbm = {self.limit_dbm:g}. Lower link.power_dbm or "
                "link.device_power_dbm, or raise the limit if your licence and wiring allow."
            )

    def _radiated_dbm(self, power: float, tx_db: float) -> float:
        return self.full_scale_dbm + tx_db + to_db(power)


def _step_below(gain_db: float, step_db: float, range_db: tuple[float, float]) -> float:
    if math.isnan(gain_db):
        raise InputError("A gain must be a number, not NaN.")
    clamped_db = min(max(float(gain_db), range_db[0]), range_db[1])
    return math.floor(clamped_db / step_db + 1e-9) * step_db

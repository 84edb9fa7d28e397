"""Decides when the access point's receive gain, and its noise floor with it, must be set anew."""

from collections import Counter
from collections.abc import Collection

from hil.calibration.keeper import CalibrationKeeper
from hil.config.schema import ACCESS_POINT
from hil.loop.access_point import Disturbed
from hil.loop.headroom import plan_levels, wanted_rx_gain_db
from hil.loop.messages import Cause
from hil.loop.network import Network
from hil.loop.results import Fault

_HELD_WITHIN_DB = (-9, 18)  # of the gain that would be chosen now
_STORED_GAIN_WITHIN_DB = 4
_NEW_FLOOR_AFTER_ROUNDS = 10  # of interference


class ReceiveGain:
    def __init__(self) -> None:
        self._is_set = False
        self._extra_headroom_db = 0.0
        self._in_a_row: Counter[Cause] = Counter()

    def note(self, faults: Collection[Fault]) -> None:
        for cause in (Cause.CLIPPED, Cause.INTERFERENCE):
            self._in_a_row[cause] = self._in_a_row[cause] + 1 if Fault(cause, ACCESS_POINT) in faults else 0

    def hold(self, network: Network, keeper: CalibrationKeeper) -> None:
        access_point, front = network.access_point, network.access_point.front
        if not self._is_set:
            plan_levels(network)
        if clips := self._in_a_row[Cause.CLIPPED] >= 2:
            self._extra_headroom_db = min(12.0, self._extra_headroom_db + 6)
        wanted_db = max(wanted_rx_gain_db(network) - self._extra_headroom_db, front.info.rx_gain_range_db[0])
        if keeper.stored and abs(keeper.stored.settings.rx_gain_db - wanted_db) <= _STORED_GAIN_WITHIN_DB:
            wanted_db = keeper.stored.settings.rx_gain_db
        spare_db = wanted_db - front.rx_gain_db
        suits = _HELD_WITHIN_DB[0] < spare_db < _HELD_WITHIN_DB[1] and not (clips and spare_db < 0)
        if not (self._is_set and suits) and front.set_rx_gain(wanted_db):
            self._is_set = keeper.phases_hold = False
        if not self._is_set or self._in_a_row[Cause.INTERFERENCE] >= _NEW_FLOOR_AFTER_ROUNDS:
            self._in_a_row.clear()
            for member in network.members:
                member.channel.forget()
            access_point.measure_noise()
            self._is_set = not access_point.slipped
        if access_point.slipped:
            raise Disturbed

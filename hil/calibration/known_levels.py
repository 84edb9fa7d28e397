"""Each radio's true levels: from a power table, a stored calibration or a meter, and for how long."""

import logging
from datetime import datetime

from hil.access_point.access_point import AccessPoint
from hil.calibration.levels import PowerMeter, levels_from_table, measure_levels
from hil.calibration.procedure import radios_of
from hil.calibration.result import Calibration, Levels
from hil.config import Config
from hil.config.schema import ACCESS_POINT
from hil.protocol.faults import Faults
from hil.readers import read_power_table

_log = logging.getLogger(__name__)


class KnownLevels:
    """A retune moves a radio's levels. Without a meter the old ones stay in use, since they are the best
    guess and keep any amplifier within its limit. But they no longer count as calibrated."""

    def __init__(self, config: Config) -> None:
        self.meter: PowerMeter | None = None
        self.best: dict[str, Levels] = {}
        self.stored_at: datetime | None = None  # when they were measured, if a file gave them
        self._void: set[str] = set()
        self._is_wanted = config.corrections.absolute_power
        path = config.calibration.power_table
        self._table = None if path is None else read_power_table(path)

    @property
    def has_table(self) -> bool:
        return self._table is not None

    @property
    def can_meter(self) -> bool:
        return self.meter is not None and self._is_wanted and not self.has_table

    @property
    def trusted(self) -> dict[str, Levels]:
        return {name: levels for name, levels in self.best.items() if name not in self._void}

    def lacking(self, access_point: AccessPoint) -> list[str]:
        """The radios in use whose true levels are not known."""
        radios, trusted = radios_of(access_point), self.trusted
        names = [ACCESS_POINT, *(device.name for device in access_point.locked)]
        return [name for name in names if name not in trusted and not radios[name].factory_calibrated]

    def find(self, access_point: AccessPoint, stored: Calibration | None, faults: Faults) -> None:
        if not self._is_wanted:
            return
        if self._table is not None:
            self.best = levels_from_table(self._table, radios_of(access_point))
        elif stored is not None:
            self.best, self.stored_at = dict(stored.levels), stored.created
        if self.meter is not None and self.can_meter and self.lacking(access_point):
            self.best = measure_levels(access_point, self.meter, faults)
            self._void, self.stored_at = set(), None

    def void(self, name: str) -> None:
        if name in self.trusted and not self.can_meter:
            _log.warning(
                "%s may have been retuned, so its power no longer counts as calibrated. Take its rows of "
                "calibration.power_table anew.",
                name,
            )
        self._void |= self.best.keys() & {name}

    def forget_readings(self) -> None:
        """Drop what a meter can measure again."""
        if self.can_meter:
            self.forget_all()

    def forget_all(self) -> None:
        """A table is read again, but its rows for retuned radios stay void."""
        self.best, self.stored_at = {}, None

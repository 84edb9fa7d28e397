"""Keeps a running bench calibrated: checks the stored file, and measures what is missing or stale."""

import logging

from hil.access_point.access_point import AccessPoint
from hil.calibration.levels import PowerMeter, apply_levels, levels_from_table, measure_levels
from hil.calibration.procedure import measure_calibration, radios_of, settings_of
from hil.calibration.result import Calibration, Levels
from hil.config import Config
from hil.config.schema import ACCESS_POINT
from hil.errors import BenchError
from hil.protocol.faults import Faults
from hil.readers import read_power_table

_log = logging.getLogger(__name__)


class CalibrationKeeper:
    def __init__(self, config: Config) -> None:
        use = config.calibration
        self.current: Calibration | None = None
        self._stored = None if use.file is None else Calibration.load(use.file)  # until it has been checked
        self.meter: PowerMeter | None = None
        self._phases_hold = False
        self._is_asked_for = self._stored is not None
        self._config = config
        self._table = None if use.power_table is None else read_power_table(use.power_table)
        self._levels: dict[str, Levels] = {}

    @property
    def stored_rx_gain_db(self) -> float | None:
        """The gain at which a file that is yet to be checked was made."""
        return self._stored.settings.rx_gain_db if self._stored else None

    def note_gain_change(self) -> None:
        self._phases_hold = False

    def restarted(self, name: str) -> None:
        """A radio that has been opened anew has been retuned, and runs on its nominal levels."""
        self._phases_hold = False
        if self.meter is not None:
            self._levels.pop(name, None)

    def start_afresh(self) -> None:
        """Measure all that can be measured at the next chance, even on radios that need no calibration."""
        self.current, self._stored, self._phases_hold, self._is_asked_for = None, None, False, True
        if self.meter is not None:
            self._levels = {}

    def power_is_calibrated(self, access_point: AccessPoint) -> bool:
        return not self._without_levels(access_point)

    def is_needed(self, access_point: AccessPoint) -> bool:
        if not self._is_asked_for and all(
            info.factory_calibrated for info in radios_of(access_point).values()
        ):
            return False
        return not self._phases_hold or (self._can_meter and not self.power_is_calibrated(access_point))

    def calibrate(self, access_point: AccessPoint, faults: Faults) -> Calibration:
        reason = self._stored and self._stored.why_not_for(
            settings_of(access_point), self._config.calibration.max_age_s
        )
        if reason:
            self._drop_stored(reason)
        self._find_levels(access_point, faults)
        apply_levels(access_point, self._levels, faults)
        calibration = measure_calibration(access_point, dict(self._levels), faults)
        if self._stored is not None:
            if reason := self._stored.why_phases_differ(calibration):
                self._drop_stored(reason)
                if self._can_meter:  # a retune may have moved the levels too
                    self._levels = {}
                    return self.calibrate(access_point, faults)
            elif self._stored.levels == calibration.levels:
                calibration = self._stored
        if self._config.corrections.reciprocity:
            access_point.set_reciprocity(calibration.reciprocity)
        access_point.forget_uplinks()
        self.current, self._stored, self._phases_hold = calibration, None, True
        return calibration

    @property
    def _can_meter(self) -> bool:
        return self.meter is not None and self._table is None and self._config.corrections.absolute_power

    def _find_levels(self, access_point: AccessPoint, faults: Faults) -> None:
        if not self._config.corrections.absolute_power:
            return
        if self._table is not None:
            self._levels = levels_from_table(self._table, radios_of(access_point))
        elif self._stored is not None:
            self._levels = dict(self._stored.levels)
        if self.meter is not None and self._can_meter and self._without_levels(access_point):
            self._levels = measure_levels(access_point, self.meter, faults)

    def _without_levels(self, access_point: AccessPoint) -> list[str]:
        radios = radios_of(access_point)
        names = [ACCESS_POINT, *(device.name for device in access_point.locked)]
        return [name for name in names if name not in self._levels and not radios[name].factory_calibrated]

    def _drop_stored(self, reason: str) -> None:
        use = self._config.calibration
        if use.on_stale == "refuse":
            raise BenchError(
                f"The calibration in {use.file} is stale: {reason}. Run `hil calibrate` again, or set "
                'calibration.on_stale = "recalibrate".'
            )
        _log.warning("The calibration in %s is stale: %s. Calibrating anew.", use.file, reason)
        self._stored = None

"""Keeps a running bench calibrated: checks the stored file, and measures what is missing or stale."""

import logging
from datetime import UTC, datetime

from hil.access_point.access_point import AccessPoint
from hil.calibration.known_levels import KnownLevels
from hil.calibration.levels import apply_levels
from hil.calibration.procedure import measure_calibration, radios_of, settings_of
from hil.calibration.result import Calibration
from hil.config import Config
from hil.config.schema import ACCESS_POINT
from hil.errors import BenchError
from hil.protocol.faults import Faults

_log = logging.getLogger(__name__)


class CalibrationKeeper:
    def __init__(self, config: Config) -> None:
        self._use = use = config.calibration
        self.current: Calibration | None = None
        self.levels = KnownLevels(config)
        self._stored = None if use.file is None else Calibration.load(use.file)  # until it has been checked
        self._current_is_stored = False
        self._phases_hold = False
        self._may_be_retuned = False
        self._is_asked_for = self._stored is not None

    @property
    def stored_rx_gain_db(self) -> float | None:
        """The gain at which a file that is yet to be checked was made."""
        return self._stored.settings.rx_gain_db if self._stored else None

    def note_gain_change(self) -> None:
        self._phases_hold = False

    def note_misaimed_beam(self) -> None:
        """The next calibration shows whether a retune of the access point or the channel is the cause."""
        self._phases_hold, self._may_be_retuned = False, True

    def note_retune(self, name: str) -> None:
        """A radio that has been opened anew counts too, as it may have lost its power meanwhile."""
        self._phases_hold = False
        self.levels.void(name)

    def start_afresh(self) -> None:
        """Measure all that can be measured at the next chance, even on radios that need no calibration."""
        self.current, self._stored, self._phases_hold, self._is_asked_for = None, None, False, True
        self.levels.forget_readings()

    def power_is_calibrated(self, access_point: AccessPoint) -> bool:
        return not self.levels.lacking(access_point)

    def is_needed(self, access_point: AccessPoint) -> bool:
        if not self._is_asked_for and all(
            info.factory_calibrated for info in radios_of(access_point).values()
        ):
            return False
        return not self._phases_hold or (self.levels.can_meter and not self.power_is_calibrated(access_point))

    @property
    def is_too_old(self) -> bool:
        if self.current is None:
            return False
        made = self.levels.stored_at or self.current.created
        return (datetime.now(UTC) - made).total_seconds() > self._use.max_age_s

    def calibrate(self, access_point: AccessPoint, faults: Faults) -> Calibration:
        if self.is_too_old:
            self._retire_current()
        if self._stored and (why := self._stored.why_not_for(settings_of(access_point), self._use.max_age_s)):
            self._drop_stored(why)
        self.levels.find(access_point, self._stored, faults)
        apply_levels(access_point, self.levels.best, faults)
        calibration = measure_calibration(access_point, faults)
        if self._shows_retune(calibration) and self.levels.can_meter:
            return self.calibrate(access_point, faults)
        calibration = calibration.model_copy(update={"levels": self.levels.trusted})
        self._current_is_stored = self._stored is not None and self._stored.levels == calibration.levels
        self.current = self._stored if self._stored and self._current_is_stored else calibration
        self._stored, self._phases_hold = None, True
        access_point.downlink_csi.take_calibration(self.current.reciprocity)
        access_point.forget_uplinks()
        return self.current

    def _shows_retune(self, fresh: Calibration) -> bool:
        """Compare it with the file, or with the last one after a suspected retune. Void what is stale."""
        earlier = self._stored or (self.current if self._may_be_retuned else None)
        self._may_be_retuned = False
        if earlier is None or not (reason := earlier.why_phases_differ(fresh)):
            return False
        if earlier is self._stored:
            self._drop_stored(reason)
            if self.levels.has_table:  # which is read anew with each start
                return False
        if self.levels.can_meter:
            self.levels.forget_readings()
        elif earlier.has_gains_of(fresh):  # a gain change moves phases too, but keeps the levels
            self.levels.void(ACCESS_POINT)
        return True

    def _retire_current(self) -> None:
        if self._current_is_stored or self.levels.stored_at:
            self._drop_stored("it has grown older than calibration.max_age_s")
        self.current, self._phases_hold = None, False
        self.levels.forget_all()

    def _drop_stored(self, reason: str) -> None:
        if self._use.on_stale == "refuse":
            raise BenchError(
                f"The calibration in {self._use.file} is stale: {reason}. Run `hil calibrate` again, or set "
                'calibration.on_stale = "recalibrate".'
            )
        _log.warning("The calibration in %s is stale: %s. Calibrating anew.", self._use.file, reason)
        self._stored = None

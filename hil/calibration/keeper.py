"""Keeps a running bench calibrated: checks the stored file, and measures what is missing or stale."""

import logging

from hil.calibration.levels import PowerMeter, apply_levels, levels_from_table, measure_levels
from hil.calibration.procedure import measure_calibration, radios_of, settings_of
from hil.calibration.result import Calibration, Levels
from hil.config import Config
from hil.config.schema import ACCESS_POINT
from hil.errors import BenchError
from hil.loop.network import Network
from hil.readers import read_power_table

_log = logging.getLogger(__name__)


class CalibrationKeeper:
    def __init__(self, config: Config) -> None:
        use = config.calibration
        self.current: Calibration | None = None
        self.stored = None if use.file is None else Calibration.load(use.file)  # until it has been checked
        self.meter: PowerMeter | None = None
        self.phases_hold = False
        self._is_asked_for = self.stored is not None
        self._config = config
        self._table = None if use.power_table is None else read_power_table(use.power_table)
        self._levels: dict[str, Levels] = {}

    def restarted(self, name: str) -> None:
        """A radio that has been opened anew has been retuned, and runs on its nominal levels."""
        self.phases_hold = False
        if self.meter is not None:
            self._levels.pop(name, None)

    def start_afresh(self) -> None:
        """Measure all that can be measured at the next chance, even on radios that need no calibration."""
        self.current, self.stored, self.phases_hold, self._is_asked_for = None, None, False, True
        if self.meter is not None:
            self._levels = {}

    def power_is_calibrated(self, network: Network) -> bool:
        return not self._without_levels(network)

    def is_needed(self, network: Network) -> bool:
        if not self._is_asked_for and all(info.factory_calibrated for info in radios_of(network).values()):
            return False
        return not self.phases_hold or (self._can_meter and not self.power_is_calibrated(network))

    def calibrate(self, network: Network) -> Calibration:
        reason = self.stored and self.stored.why_not_for(
            settings_of(network), self._config.calibration.max_age_s
        )
        if reason:
            self._drop_stored(reason)
        self._find_levels(network)
        apply_levels(network, self._levels)
        calibration = measure_calibration(network, dict(self._levels))
        if self.stored is not None:
            if reason := self.stored.why_phases_differ(calibration):
                self._drop_stored(reason)
                if self._can_meter:  # a retune may have moved the levels too
                    self._levels = {}
                    return self.calibrate(network)
            elif self.stored.levels == calibration.levels:
                calibration = self.stored
        if self._config.corrections.reciprocity:
            network.access_point.reciprocity = calibration.reciprocity
        for member in network.members:
            member.channel.forget()
        self.current, self.stored, self.phases_hold = calibration, None, True
        return calibration

    @property
    def _can_meter(self) -> bool:
        return self.meter is not None and self._table is None and self._config.corrections.absolute_power

    def _find_levels(self, network: Network) -> None:
        if not self._config.corrections.absolute_power:
            return
        if self._table is not None:
            self._levels = levels_from_table(self._table, radios_of(network))
        elif self.stored is not None:
            self._levels = dict(self.stored.levels)
        if self.meter is not None and self._can_meter and self._without_levels(network):
            self._levels = measure_levels(network, self.meter)

    def _without_levels(self, network: Network) -> list[str]:
        radios = radios_of(network)
        names = [ACCESS_POINT, *(member.name for member in network.locked)]
        return [name for name in names if name not in self._levels and not radios[name].factory_calibrated]

    def _drop_stored(self, reason: str) -> None:
        use = self._config.calibration
        if use.on_stale == "refuse":
            raise BenchError(
                f"The calibration in {use.file} is stale: {reason}. Run `hil calibrate` again, or set "
                'calibration.on_stale = "recalibrate".'
            )
        _log.warning("The calibration in %s is stale: %s. Calibrating anew.", use.file, reason)
        self.stored = None

"""Chooses the access point's receive gain, and then holds it, since any change turns its chains' phases."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.access_point.acquisition import listen
from hil.access_point.planning import RoundPlan, data_levels_w, design_arguments
from hil.config.schema import ACCESS_POINT
from hil.protocol.faults import Cause, Fault, Faults
from hil.solver import solve
from hil.units import SAMPLES_PER_SYMBOL

# Full scale over the mean power expected at an antenna: room for Gaussian peaks and for fading.
_SIGNAL_HEADROOM, _NOISE_HEADROOM = 128, 100
_NOISE_BACK_OFFS_DB = (0, 25, 50)  # from the highest gain, until the noise alone does not clip
# Of the gain that would be chosen now: above this window peaks clip, and below it rounding shows.
_HELD_WITHIN_DB = (-9, 18)
_STORED_GAIN_WITHIN_DB = 4  # a stored calibration's gain is then kept, so that its phases may hold
# One clipped round may be chance. Each two in a row add a step of headroom, up to the most.
_CLIPPED_ROUNDS, _HEADROOM_STEP_DB, _MOST_EXTRA_HEADROOM_DB = 2, 6, 12.0
_NEW_FLOOR_AFTER_ROUNDS = 10  # of interference in a row: it is then taken to be the room's noise


class ReceiveGain:
    def __init__(self, access_point: AccessPoint) -> None:
        self._access_point = access_point
        self._is_set = False
        self._extra_headroom_db = 0.0
        self._in_a_row: Counter[Cause] = Counter()

    def note(self, faults: Collection[Fault]) -> None:
        """Take a finished round's faults."""
        for cause in (Cause.CLIPPED, Cause.INTERFERENCE):
            self._in_a_row[cause] = self._in_a_row[cause] + 1 if Fault(cause, ACCESS_POINT) in faults else 0

    @property
    def is_due(self) -> bool:
        """Whether `hold` would change anything."""
        if self._in_a_row[Cause.INTERFERENCE] >= _NEW_FLOOR_AFTER_ROUNDS:
            return True
        is_fixed = self._access_point.transceiver.rx.gain_is_fixed
        return not is_fixed and not self._suits(self._wanted_db(self._next_extra_headroom_db()))

    def hold(self, stored_gain_db: float | None, faults: Faults) -> bool:
        """Set the gain and the noise floor anew if they need it. Return whether the gain moved."""
        transceiver = self._access_point.transceiver
        if not self._is_set:
            self._plan_levels(faults)
        self._extra_headroom_db = self._next_extra_headroom_db()
        wanted_db = self._wanted_db(self._extra_headroom_db)
        if stored_gain_db is not None and abs(stored_gain_db - wanted_db) <= _STORED_GAIN_WITHIN_DB:
            wanted_db = stored_gain_db
        moved = not (self._is_set and self._suits(wanted_db)) and transceiver.rx.set_gain(wanted_db)
        if moved or not self._is_set or self._in_a_row[Cause.INTERFERENCE] >= _NEW_FLOOR_AFTER_ROUNDS:
            self._in_a_row.clear()
            self._access_point.forget_uplinks()
            transceiver.measure_noise(faults)
            self._is_set = not transceiver.slips
        return moved

    @property
    def _clips(self) -> bool:
        return self._in_a_row[Cause.CLIPPED] >= _CLIPPED_ROUNDS

    def _next_extra_headroom_db(self) -> float:
        return min(_MOST_EXTRA_HEADROOM_DB, self._extra_headroom_db + self._clips * _HEADROOM_STEP_DB)

    def _suits(self, wanted_db: float) -> bool:
        spare_db = wanted_db - self._access_point.transceiver.rx.gain_db
        return _HELD_WITHIN_DB[0] < spare_db < _HELD_WITHIN_DB[1] and not (self._clips and spare_db < 0)

    def _wanted_db(self, extra_headroom_db: float) -> float:
        transceiver = self._access_point.transceiver
        arriving_w = sum(
            each.energy.level_w * each.channel.downlink_gain for each in self._access_point.locked
        )
        signal_w = arriving_w / transceiver.antennas
        noise_w = SAMPLES_PER_SYMBOL * float(transceiver.noise.per_antenna_w.max())
        gain_db = transceiver.rx.gain_for(_SIGNAL_HEADROOM * signal_w + _NOISE_HEADROOM * noise_w)
        return max(gain_db - extra_headroom_db, transceiver.info.rx_gain_range_db[0])

    def _plan_levels(self, faults: Faults) -> None:
        """Estimate the noise and each device's data power before any pilot has been sent.

        The downlink that the devices report differs from the uplink mainly by a phase per antenna, which
        changes no power in a design. It serves for nothing but these levels.
        """
        access_point, transceiver = self._access_point, self._access_point.transceiver
        clipped = Fault(Cause.CLIPPED, ACCESS_POINT)
        for back_off_db in _NOISE_BACK_OFFS_DB:
            faults.discard(clipped)
            transceiver.rx.set_gain(transceiver.info.rx_gain_range_db[1] - back_off_db)
            transceiver.measure_noise(faults)
            if clipped not in faults:
                break
        channels = np.zeros((transceiver.antennas, len(access_point.devices)), complex)
        reports = listen(access_point, access_point.locked, "levelling", faults, wants_downlink=True)
        for device, report in reports.items():
            if report.downlink:
                channels[:, device.index] = report.downlink_vector
        link = design_arguments(access_point, noise_w=transceiver.noise.mean_w)
        design = solve(channels, **link)
        no_errors = np.zeros(len(access_point.devices))
        plan = RoundPlan(
            channels, channels, no_errors, design.covariance, design.combiner, design.coefficients
        )
        levels_w = data_levels_w(access_point, plan, no_errors + link["efficiency"])
        for device, level_w in zip(access_point.devices, levels_w, strict=True):
            device.energy.set_level(float(level_w))

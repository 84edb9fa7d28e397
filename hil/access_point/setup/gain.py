"""Chooses the access point's receive gain, and then holds it, since any change rotates its chains' phases.

The converter sees a constant, mostly the access point's own carrier, plus the peaks of signal and noise. The
gain leaves those peaks plenty of room, unless the converter's own noise would then cost more than a little.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.access_point.design.levels import GAUSSIAN_CREST
from hil.access_point.setup.acquisition import listen, range_devices
from hil.access_point.setup.survey import IdleReceiver, bench_powers_w, plan_levels, survey_idle_receiver
from hil.access_point.tracking import DeviceState
from hil.config.schema import ACCESS_POINT
from hil.protocol.faults import Cause, Fault, Faults
from hil.units import ComplexArray, iq_peaks

# Headroom above the constant, over the peaks' amplitude: 10 dB when that costs nothing, 4.6 dB at the least,
# and 2 dB where clipping is so near that the gain must move.
_PLENTY, _LEAST, _TOO_LITTLE = 3.2, 1.7, 1.25
_MAX_DC_SHARE = 0.5  # of full scale: it rotates and drifts, and calibration's bursts ride on it
_HARMLESS_CONVERTER_NOISE = 0.03  # of the room's: 0.13 dB
_PEAK_DECAY = 0.97  # a round: under fading the gain suits the strongest channel of late
# The gain is raised once it is this much too low; the first only if the converter's noise then costs 0.5 dB.
_COSTLY_DB, _FAR_TOO_LOW_DB = 6, 18
_STORED_GAIN_OVER_DB = 4  # two start-ups on one bench choose gains closer than this
# One clipped round may be chance. Each two in a row add a step of headroom, up to the most.
_CLIPPED_ROUNDS, _HEADROOM_STEP_DB, _MAX_EXTRA_HEADROOM_DB = 2, 6, 12.0
_MAX_RANGINGS = 3  # a word that clips shows its uplink to be at least 15 dB stronger than was thought
_NEW_FLOOR_AFTER_ROUNDS = 10  # of interference in a row: it is then taken to be the room's noise


class ReceiveGain:
    def __init__(self, access_point: AccessPoint) -> None:
        self._access_point, self._rx = access_point, access_point.transceiver.rx
        self._idle = IdleReceiver(clips=False, dc=0.0, noise_w=0.0, converter_share=0.0)
        self._seen_peak = 0.0  # in nominal √W
        self._surveyed: set[DeviceState] = set()
        self._extra_headroom_db = 0.0
        self._must_move = False
        self._in_a_row: Counter[Cause] = Counter()

    @property
    def clips_when_idle(self) -> bool:
        return self._idle.clips

    def note(self, faults: Collection[Fault]) -> None:
        """Take the faults of a finished round, or of a start-up that failed."""
        for cause in (Cause.CLIPPED, Cause.INTERFERENCE):
            self._in_a_row[cause] = self._in_a_row[cause] + 1 if Fault(cause, ACCESS_POINT) in faults else 0

    def note_peaks(self, captures: Iterable[ComplexArray]) -> None:
        """Take a valid round's captures."""
        self._seen_peak *= _PEAK_DECAY
        for samples in captures:
            self._seen_peak = max(self._seen_peak, float(self._rx.as_nominal(iq_peaks(samples)).max()))

    def forget_peaks(self) -> None:
        """For when other devices, or other powers, will be on the air."""
        self._seen_peak = 0.0

    @property
    def is_due(self) -> bool:
        """Whether `hold` would change anything. The rounds stop for that, so it stays true until then."""
        self._must_move |= not self._suits(self._rx.gain_db)
        return self._needs_new_floor or self._backs_off or self._must_move

    def hold(self, stored_gain_db: float | None, faults: Faults) -> bool:
        """Set the gain and the noise floor anew if they need it. Return whether the gain moved."""
        access_point = self._access_point
        if self._backs_off:
            self._extra_headroom_db += _HEADROOM_STEP_DB
            self._surveyed.clear()  # the link may have changed by more than any step
        is_new = not self._surveyed or not self._surveyed.issuperset(access_point.locked)
        if is_new:
            self._survey(faults)
        moved = is_new and not self._rx.gain_is_fixed
        if is_new or self._must_move or not self._suits(self._rx.gain_db):
            moved |= self._rx.set_gain(self._choose(None if self._must_move else stored_gain_db))
            self._must_move = False
        if is_new or moved or self._needs_new_floor:
            self._in_a_row.clear()
            access_point.forget_uplinks()
            access_point.transceiver.measure_noise(faults)
            self._surveyed = set() if access_point.transceiver.slips else set(access_point.locked)
        return moved

    def _survey(self, faults: Faults) -> None:
        """The downlinks give a first guess at the levels. With separate antennas it may be far off."""
        access_point = self._access_point
        self._idle, self._seen_peak = survey_idle_receiver(access_point.transceiver, faults), 0.0
        noise_w = self._idle.noise_w * access_point.transceiver.waveform.noise_bandwidth
        listen(access_point, access_point.locked, "levelling", faults, wants_downlink=True)
        plan_levels(access_point, noise_w)
        # Perfect radios with room to spare are not calibrated either, and so never send on bench power.
        if access_point.transceiver.info.factory_calibrated and self._harmless_db <= self._gain_with(_PLENTY):
            return
        clipped = Fault(Cause.CLIPPED, ACCESS_POINT)
        for _ in range(_MAX_RANGINGS if access_point.locked else 0):
            faults.discard(clipped)
            self._rx.set_gain(self._gain_with(_PLENTY))
            range_devices(access_point, bench_powers_w(access_point), faults, paid=False)
            plan_levels(access_point, noise_w)
            if clipped not in faults:
                break

    @property
    def _needs_new_floor(self) -> bool:
        return self._in_a_row[Cause.INTERFERENCE] >= _NEW_FLOOR_AFTER_ROUNDS

    @property
    def _backs_off(self) -> bool:
        can = not self._rx.gain_is_fixed and self._extra_headroom_db < _MAX_EXTRA_HEADROOM_DB
        return can and self._in_a_row[Cause.CLIPPED] >= _CLIPPED_ROUNDS

    def _choose(self, stored_gain_db: float | None) -> float:
        """A stored calibration's gain is kept if it can be, so that its phases may hold."""
        if stored_gain_db is None or stored_gain_db > self._wanted_db + _STORED_GAIN_OVER_DB:
            return self._wanted_db
        return stored_gain_db if self._suits(stored_gain_db) else self._wanted_db

    def _suits(self, gain_db: float) -> bool:
        spare_db = self._wanted_db - gain_db
        is_costly = min(spare_db, self._harmless_db - gain_db) > _COSTLY_DB
        return gain_db <= self._gain_with(_TOO_LITTLE) and spare_db < _FAR_TOO_LOW_DB and not is_costly

    @property
    def _wanted_db(self) -> float:
        gain_db = min(max(self._gain_with(_PLENTY), self._harmless_db), self._gain_with(_LEAST))
        return self._rx.within_range(gain_db - self._extra_headroom_db)

    @property
    def _harmless_db(self) -> float:
        """The least gain at which the converter's own noise costs next to nothing."""
        idle = self._idle
        if not idle.converter_share:
            return self._rx.within_range(-np.inf)
        return self._rx.gain_for(_HARMLESS_CONVERTER_NOISE * idle.noise_w / idle.converter_share)

    def _gain_with(self, room: float) -> float:
        dc, noise_peak = self._idle.dc, (GAUSSIAN_CREST * self._idle.noise_w) ** 0.5
        peak = max(self._seen_peak, math.hypot(self._access_point.expected_peak, noise_peak))
        return self._rx.gain_for(max(dc + room * peak, dc / _MAX_DC_SHARE) ** 2)

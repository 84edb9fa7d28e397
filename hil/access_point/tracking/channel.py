"""Tracks a device's uplink and its timing advance."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from hil.limits import MAX_IN_FLIGHT
from hil.phy.averaging import ChannelAverage, DelayAverage
from hil.phy.estimation import mean_power
from hil.phy.multipath import MultipathTaps
from hil.protocol.messages import Report
from hil.units import ComplexArray

# Shares of the channel's power. A quarter is a rotation of 29°, which no oscillator in lock makes in a round.
STEP_CHANGE_SHARE = 0.25
STEADY_SHARE = STEP_CHANGE_SHARE / 10
_STEP_OVER_NOISE = 16  # noise alone moves a pilot this far less than once in a million
_MIN_TELLING_SOUNDINGS = 3  # one step change among this many soundings is no steady movement
# A design on noisy estimates overrates its gains, and one on MMSE-shrunk estimates underrates them. This
# share of that shrinkage was fitted to balance the two, within a third of either, for 1 to 8 devices on 4
# antennas.
_UNBIASED_SHRINKAGE = 0.4


@dataclass(frozen=True, eq=False)
class ChannelEstimate:
    uplink: ComplexArray  # (subcarriers, antennas)
    error_var: float  # of each entry
    time_s: float  # by the access point's clock


@dataclass(frozen=True, eq=False)
class PilotEstimate(ChannelEstimate):
    """From one pilot, with the oscillators' phase removed."""

    oscillator_var: float  # of that phase
    advance_samples: float  # with which the pilot was sent
    delay_samples: float  # and how late it came all the same
    delay_var: float
    isi: MultipathTaps | None  # on the scale of `uplink`
    was_disturbed: bool  # by clipping, or by interference at either end

    @property
    def phase_var(self) -> float:
        """Of its common phase: from noise, and from the oscillators."""
        return self.error_var / (2 * self.uplink.size * mean_power(self.uplink)) + self.oscillator_var

    def rotation_rad(self, earlier: ChannelEstimate) -> float:
        return float(np.angle(np.vdot(earlier.uplink, self.uplink)))


class ChannelTracker:
    """The uplink is averaged over rounds. It holds only while the chains at both ends keep their phases.

    So it is forgotten when the device searches for the lock or changes a gain (`restart`, `take_pilot`),
    and when the access point changes a gain or its calibration (`AccessPoint.forget_uplinks`).
    """

    def __init__(self) -> None:
        self._uplink = ChannelAverage()
        self._shrinkage = 1.0
        self.isi: MultipathTaps | None = None  # averaged over the same pilots as the uplink
        self._sounded_s = 0.0
        self._has_clean_pilots = False
        self._unmeasured_change = 0.0  # since the last pilot that went into the average
        self._delay = DelayAverage()
        self.ranged = False  # its timing advance has been measured
        self.downlink_gain = 0.0
        self.reference_phase_var = 0.0  # of the oscillators' phase at its last pilot
        self._ageing = 0.0  # share of the power that moved between the last round's pilots and its data
        # Each sounding's time, and the change since the one before.
        self._changes: deque[tuple[int, float]] = deque(maxlen=MAX_IN_FLIGHT)
        self._step_seen_at: int | None = None  # until a round that was sounded after it has ended
        self.wants_new_gain = False

    @property
    def advance_samples(self) -> float:
        """How much earlier than the stated time the device must send, for its bursts to arrive on it."""
        return self._delay.samples

    @property
    def advance_var(self) -> float:
        return self._delay.error_var

    @property
    def estimate(self) -> ChannelEstimate | None:
        """The average, as of its newest pilot. None if it is not known, or is lost in its error."""
        shrunk = self._uplink.shrunk(self._shrinkage)
        return shrunk and ChannelEstimate(*shrunk, self._sounded_s)

    @property
    def is_current(self) -> bool:
        """False if the channel has moved since the last pilot that could be used."""
        return not self._unmeasured_change

    def aged_error_var(self, estimate: ChannelEstimate) -> float:
        """Its error variance by the time that the data is sent."""
        return estimate.error_var + self._ageing * mean_power(estimate.uplink)

    def set_unbiased(self, is_unbiased: bool) -> None:
        self._shrinkage = _UNBIASED_SHRINKAGE if is_unbiased else 1.0

    def note_set_up(self) -> None:
        self.forget_uplink()
        self.isi = self._step_seen_at = None
        self._changes.clear()  # the access point's sample index may have restarted

    def forget_uplink(self) -> None:
        self._uplink.forget()
        self._has_clean_pilots = False

    def rotate_uplink(self, step_rad: float) -> None:
        self._uplink.rotate(step_rad)

    def restart(self) -> None:
        self.forget_uplink()
        self.ranged = False

    def take(self, report: Report) -> None:
        self.downlink_gain = report.downlink_gain or self.downlink_gain
        self.wants_new_gain |= report.wants_new_gain

    def note_gain_set(self) -> None:
        self.wants_new_gain = False

    def take_ranging(self, advance_samples: float | None, was_undisturbed: bool) -> None:
        """A word too weak to find leaves the advance as it was, for the pilots to refine."""
        if advance_samples is not None:
            self._delay.restart(advance_samples)
        self.ranged = was_undisturbed

    def note_broken_pilot(self) -> None:
        self.ranged = False

    def take_pilot(self, pilot: PilotEstimate | None, report: Report, at: int, keeps_past: bool) -> None:
        """`report` is on the beacon before the pilot, and `at` is the slot's end.

        Other rounds in the pipeline use the average too, so a disturbed pilot serves only if none is better.
        """
        change = report.channel_change
        self._changes.append((at, max(change, self._uplink_step(pilot))))
        self._unmeasured_change = (self._unmeasured_change**0.5 + change**0.5) ** 2
        if change >= 1 or not keeps_past:
            self.forget_uplink()
        is_still_valid = self._has_clean_pilots and self._unmeasured_change < STEADY_SHARE
        if pilot is None or (pilot.was_disturbed and is_still_valid):
            return
        if not pilot.was_disturbed and not self._has_clean_pilots:
            self.forget_uplink()
            self._has_clean_pilots = True
        weight = self._uplink.update(pilot.uplink, pilot.error_var, self._unmeasured_change)
        self.isi = self.isi.blended(pilot.isi, weight) if self.isi and pilot.isi else pilot.isi
        self._delay.update(pilot.advance_samples, pilot.delay_samples, pilot.delay_var)
        self._sounded_s, self.reference_phase_var = pilot.time_s, pilot.oscillator_var
        self._unmeasured_change = 0.0

    def detect_step_change(self, change: float, sounded_at: int, at: int, keeps_moving: bool = False) -> bool:
        """Take the change from a round's pilots to its data, and return whether it is a fault.

        A step change on a link that was steady is one, in every round that spans it. A link that keeps
        moving is not. The device may have seen that from beacon to beacon. Otherwise it shows as small
        changes at other rounds' pilots, or as another large one in a round sounded after the first.
        """
        while self._changes and self._changes[0][0] <= sounded_at:
            self._changes.popleft()
        *lesser, largest = sorted(each for _, each in self._changes) or [0.0]
        if largest >= STEP_CHANGE_SHARE:  # the device sees only its downlink, so its report may miss this
            change = max(change, largest)
        if self._step_seen_at is not None and sounded_at <= self._step_seen_at:
            return change >= STEP_CHANGE_SHARE
        was_steady = not keeps_moving and sum(each**0.5 for each in lesser) ** 2 < STEADY_SHARE
        if len(self._changes) < _MIN_TELLING_SOUNDINGS or largest < STEP_CHANGE_SHARE:
            was_steady &= self._ageing < STEADY_SHARE and self._step_seen_at is None  # by earlier rounds
        is_step = change >= STEP_CHANGE_SHARE and was_steady
        self._step_seen_at = at if is_step else None
        if not is_step:
            self._ageing = change
        return is_step

    def _uplink_step(self, pilot: PilotEstimate | None) -> float:
        """The share of its power by which the uplink has changed as a whole, as in a retune."""
        if pilot is None or pilot.was_disturbed or not self._has_clean_pilots:
            return 0.0
        known, power = self._uplink.mean, float(np.vdot(self._uplink.mean, self._uplink.mean).real)
        moved = abs(np.vdot(known, pilot.uplink - known)) ** 2 / power
        least = max(STEP_CHANGE_SHARE * power, _STEP_OVER_NOISE * (pilot.error_var + self._uplink.error_var))
        return min(1.0, moved / power) if moved > least else 0.0

"""A device's channel and timing."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from hil.limits import MAX_IN_FLIGHT
from hil.phy.averaging import ChannelAverage, DelayAverage
from hil.phy.estimation import mean_power
from hil.phy.multipath import EchoTaps
from hil.protocol.messages import Report
from hil.units import ComplexArray

# Shares of the channel's power. A quarter is a turn of 29°, which no oscillator in lock makes in a round.
LEAP_SHARE = 0.25
STEADY_SHARE = LEAP_SHARE / 10
_LEAP_OVER_NOISE = 16  # noise alone turns a pilot this far less than once in a million
_LEAST_TELLING_STEPS = 3  # one leap among this many soundings is no steady movement
# A design that is fitted to noisy pilots overrates its gains, and one on fully shrunk estimates underrates
# them. This much shrinking balances the two, to within a third of either, for 1 to 8 devices on 4 antennas.
_UNBIASED_SHRINKING = 0.4


@dataclass(frozen=True)
class Sighting:
    uplink: ComplexArray  # (antennas,)
    error_var: float  # of each entry
    time_s: float  # by the access point's counter


@dataclass(frozen=True)
class PilotEstimate:
    uplink: ComplexArray  # (antennas,), with the oscillators' phase taken out
    error_var: float
    advance_samples: float  # with which the pilot was sent
    delay_samples: float  # and how late it came all the same
    delay_var: float
    was_disturbed: bool  # by clipping, or by interference at either end
    echoes: EchoTaps  # on the scale of `uplink`
    time_s: float


class ChannelView:
    """The uplink is averaged over rounds. It holds only while the chains at both ends keep their phases.

    So it is forgotten when the device searches for the lock or changes a gain (`restart`, `take_pilot`),
    and when the access point changes a gain or its calibration (`AccessPoint.forget_uplinks`).
    """

    def __init__(self) -> None:
        self._uplink = ChannelAverage(antennas=0)
        self._shrinking = 1.0
        self.echoes: EchoTaps | None = None  # averaged over the same pilots as the uplink
        self._sighted_s = 0.0
        self._has_clean_pilots = False
        self._unmeasured_change = 0.0  # since the last pilot that went into the average
        self._delay = DelayAverage()
        self.ranged = False  # its timing advance has been measured
        self.downlink_gain = 0.0
        self.reference_phase_var = 0.0  # doubt about the oscillators' phase at its last pilot
        self._ageing = 0.0  # share of the power that moved between the last round's pilots and its data
        # Each sounding's count, and the change since the one before.
        self._steps: deque[tuple[int, float]] = deque(maxlen=MAX_IN_FLIGHT)
        self._leap_seen_at: int | None = None  # until a round that was sounded after it has ended
        self.wants_new_gain = False

    @property
    def advance_samples(self) -> float:
        """How much earlier than the stated time the device must send, for its bursts to arrive on it."""
        return self._delay.samples

    @property
    def advance_var(self) -> float:
        return self._delay.error_var

    @property
    def sighting(self) -> Sighting | None:
        """The uplink at its newest pilot. None if it is not known."""
        column, variance = self._uplink.shrunk(self._shrinking)
        return Sighting(column, variance, self._sighted_s) if column.any() else None

    @property
    def is_current(self) -> bool:
        """False if the channel has moved since the last pilot that could be used."""
        return not self._unmeasured_change

    def uplink(self) -> tuple[ComplexArray, float]:
        """The estimate, and the error variance to expect of it by the time that the data is sent."""
        column, variance = self._uplink.shrunk(self._shrinking)
        return column, variance + self._ageing * mean_power(column)

    def note_goal(self, is_unbiased: bool) -> None:
        self._shrinking = _UNBIASED_SHRINKING if is_unbiased else 1.0

    def note_set_up(self, antennas: int) -> None:
        self._uplink, self._has_clean_pilots = ChannelAverage(antennas), False
        self.echoes = None
        self._steps.clear()  # the access point may count anew
        self._leap_seen_at = None

    def forget_uplink(self) -> None:
        self._uplink.forget()
        self._has_clean_pilots = False

    def turn_uplink(self, step_rad: float) -> None:
        self._uplink.turn(step_rad)

    def restart(self) -> None:
        self.forget_uplink()
        self.ranged = False

    def take(self, report: Report) -> None:
        self.downlink_gain = report.downlink_gain or self.downlink_gain
        self.wants_new_gain |= report.wants_new_gain

    def note_levelled(self) -> None:
        self.wants_new_gain = False

    def take_ranging(self, advance_samples: float | None, was_undisturbed: bool) -> None:
        """A word too weak to find leaves the advance as it was, for the pilots to refine."""
        if advance_samples is not None:
            self._delay.restart(advance_samples)
        self.ranged = was_undisturbed

    def note_broken_pilot(self) -> None:
        self.ranged = False

    def take_pilot(self, estimate: PilotEstimate | None, heard: Report, at: int, keeps_past: bool) -> None:
        """`heard` is the device's report on the beacon before the pilot, and `at` the pilots' end.

        Other rounds in flight use the average too, so a disturbed pilot serves only for want of a better.
        """
        change = heard.channel_change
        self._steps.append((at, max(change, self._uplink_leap(estimate))))
        self._unmeasured_change = (self._unmeasured_change**0.5 + change**0.5) ** 2
        if change >= 1 or not keeps_past:
            self.forget_uplink()
        if estimate is None or (
            estimate.was_disturbed and self._has_clean_pilots and self._unmeasured_change < STEADY_SHARE
        ):
            return
        if not estimate.was_disturbed and not self._has_clean_pilots:
            self.forget_uplink()
            self._has_clean_pilots = True
        weight = self._uplink.update(estimate.uplink, estimate.error_var, self._unmeasured_change)
        self.echoes = self.echoes.blended(estimate.echoes, weight) if self.echoes else estimate.echoes
        self._delay.update(estimate.advance_samples, estimate.delay_samples, estimate.delay_var)
        self._sighted_s = estimate.time_s
        self.reference_phase_var, self._unmeasured_change = heard.phase_spread_var, 0.0

    def take_closing(self, change: float, sounded_at: int, at: int, keeps_moving: bool = False) -> bool:
        """Take the change from a round's pilots to its data, and return whether it is a fault.

        A link that was steady and leapt is one, in every round that spans the leap. A link that keeps moving
        is not. The device may have seen that from beacon to beacon. Otherwise it shows in small steps at
        other rounds' pilots, or again in a round sounded after the leap.
        """
        while self._steps and self._steps[0][0] <= sounded_at:
            self._steps.popleft()
        *lesser, largest = sorted(step for _, step in self._steps) or [0.0]
        if largest >= LEAP_SHARE:  # the device sees only its downlink, so its own report may miss this
            change = max(change, largest)
        if self._leap_seen_at is not None and sounded_at <= self._leap_seen_at:
            return change >= LEAP_SHARE
        was_steady = not keeps_moving and sum(step**0.5 for step in lesser) ** 2 < STEADY_SHARE
        if len(self._steps) < _LEAST_TELLING_STEPS or largest < LEAP_SHARE:  # then earlier rounds must tell
            was_steady &= self._ageing < STEADY_SHARE and self._leap_seen_at is None
        leapt = change >= LEAP_SHARE and was_steady
        self._leap_seen_at = at if leapt else None
        if not leapt:
            self._ageing = change
        return leapt

    def _uplink_leap(self, estimate: PilotEstimate | None) -> float:
        """The share of its power by which the uplink has leapt as a whole, as when a transmitter retunes."""
        known, power = self._uplink.mean, float(np.vdot(self._uplink.mean, self._uplink.mean).real)
        if estimate is None or estimate.was_disturbed or not self._has_clean_pilots:
            return 0.0
        moved = abs(np.vdot(known, estimate.uplink - known)) ** 2 / power
        noise = estimate.error_var + self._uplink.error_var
        return min(1.0, moved / power) if moved > max(LEAP_SHARE * power, _LEAP_OVER_NOISE * noise) else 0.0

"""A device's channel and timing."""

from dataclasses import dataclass

import numpy as np

from hil.phy.averaging import ChannelAverage, DelayAverage
from hil.protocol.messages import Report
from hil.units import ComplexArray

# Shares of the channel's power. A quarter is a turn of 29°, which no oscillator in lock makes in a round.
_LEAP = 0.25
_STEADY = _LEAP / 10


@dataclass(frozen=True)
class PilotEstimate:
    uplink: ComplexArray  # (antennas,), with the oscillators' phase taken out
    error_var: float
    delay_samples: float
    delay_var: float


class ChannelView:
    """The uplink is averaged over rounds. It holds only while the chains at both ends keep their phases.

    So it is forgotten when the device searches for the lock or changes a gain (`restart`, `take_pilot`),
    and when the access point changes a gain or its calibration (`AccessPoint.forget_uplinks`).
    """

    def __init__(self) -> None:
        self._uplink = ChannelAverage(antennas=0)
        self._delay = DelayAverage()
        self.ranged = False  # its timing advance has been measured
        self.downlink_gain = 0.0
        self.reference_phase_var = 0.0  # doubt about the oscillators' phase at its last pilot
        self._ageing = 0.0  # share of the power that moved between the last round's pilots and its data
        self._jumped = False  # in the last round

    @property
    def advance_samples(self) -> float:
        """How much earlier than the stated time the device must send, for its bursts to arrive on it."""
        return self._delay.samples

    @property
    def advance_var(self) -> float:
        return self._delay.error_var

    def uplink(self) -> tuple[ComplexArray, float]:
        """The estimate, and the error variance to expect of it by the time that the data is sent."""
        column, variance = self._uplink.shrunk()
        return column, variance + self._ageing * np.mean(np.abs(column) ** 2)

    def note_set_up(self, antennas: int) -> None:
        self._uplink = ChannelAverage(antennas)

    def forget_uplink(self) -> None:
        self._uplink.forget()

    def restart(self) -> None:
        self.forget_uplink()
        self.ranged = False

    def take(self, report: Report) -> None:
        self.downlink_gain = report.downlink_gain or self.downlink_gain

    def take_ranging(self, advance_samples: float | None, was_undisturbed: bool) -> None:
        """A word too weak to find leaves the advance as it was, for the pilots to refine."""
        if advance_samples is not None:
            self._delay.restart(advance_samples)
        self.ranged = was_undisturbed

    def note_broken_pilot(self) -> None:
        self.ranged = False

    def take_pilot(self, estimate: PilotEstimate | None, heard: Report, keeps_past: bool) -> None:
        """`heard` is the device's report on the beacon before the pilot."""
        change = heard.channel_change
        if not keeps_past or change >= 1 or (change and estimate is None):
            self.forget_uplink()
        if estimate is not None:
            self._uplink.update(estimate.uplink, estimate.error_var, change)
            self._delay.update(estimate.delay_samples, estimate.delay_var)
            self.reference_phase_var = heard.phase_spread_var

    def take_closing(self, change: float) -> bool:
        """Take the change from a round's pilots to its data, and return whether it is a fault.

        A link that was steady and leapt is one. A link that keeps moving is not.
        """
        self._jumped = change >= _LEAP and self._ageing < _STEADY and not self._jumped
        if not self._jumped:
            self._ageing = change
        return self._jumped

"""The access point, and what it knows of each device."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from hil.config import Config
from hil.loop.access_point import AccessPoint, Disturbed
from hil.loop.links import Link
from hil.loop.messages import SLIPS, Cause, Lock, Order, Report
from hil.loop.results import Fault
from hil.phy.averaging import ChannelAverage, DelayAverage
from hil.radio.protocol import RadioInfo
from hil.solver import Design
from hil.units import SAMPLES_PER_SYMBOL

_SEARCHES_BEFORE_OUT_OF_REACH = 3


@dataclass(eq=False)
class Member:
    """The access point's view of one device, built from its reports and pilots."""

    index: int
    name: str
    link: Link
    present: bool = False
    error: str = "it has not joined"  # why it is not present
    radio: RadioInfo | None = None
    lock: Lock = Lock.SEARCHING
    failed_searches: int = 0
    ranged: bool = False
    store_j: float = 0.0
    harvested_j: float = 0.0  # in this round, as is `spent_j`
    spent_j: float = 0.0
    channel: ChannelAverage = field(default_factory=lambda: ChannelAverage(0))
    delay: DelayAverage = field(default_factory=DelayAverage)
    downlink_gain: float = 0.0
    carrier_offset_hz: float = 0.0
    carrier_offset_std_hz: float = 0.0
    trained_std_hz: float = 0.0  # the same, as its last training left it
    reference_phase_var: float = 0.0  # doubt about the oscillators' phase at its last pilot
    ageing: float = 0.0  # share of the channel's power that moved between the last round's pilots and data
    jumped: bool = False  # in the last round
    efficiency: float = 0.0  # harvested over received
    isotropic_w: float = 0.0  # the data power that an isotropic charge gives it
    level_w: float = 0.0  # the data power that it is expected to use

    @property
    def locked(self) -> bool:
        return self.present and self.lock is Lock.LOCKED

    @property
    def out_of_reach(self) -> bool:
        """It answers orders but cannot hear the access point, so it cannot be powered either."""
        return self.present and self.failed_searches >= _SEARCHES_BEFORE_OUT_OF_REACH


class Network:
    def __init__(
        self, config: Config, access_point: AccessPoint, members: list[Member], faults: set[Fault]
    ) -> None:
        self.config = config
        self.access_point = access_point
        self.members = members
        self.faults = faults  # since they were last cleared
        self.last_design: Design | None = None
        # Phase error left after common-phase removal, and as the devices predicted it: running sums.
        self.phase_history = np.zeros(2)

    @property
    def locked(self) -> list[Member]:
        return [member for member in self.members if member.locked]

    @property
    def charge_ratio(self) -> float:
        """α1 / α2: charging time over data time."""
        return self.config.link.charge_fraction / (1 - self.config.link.charge_fraction)

    @property
    def charge_samples(self) -> int:
        return round(self.charge_ratio * self.config.frame.data_symbols * SAMPLES_PER_SYMBOL)

    @property
    def pilot_energy_fraction(self) -> float:
        """Pilots cost f of the energy and add K / (f·N) to the error; averaging favours an f below √(K/N)."""
        frame = self.config.frame
        return frame.pilot_energy_fraction or min(0.3, 0.7 * (len(self.members) / frame.data_symbols) ** 0.5)

    def pilot_power_w(self, member: Member) -> float:
        frame = self.config.frame
        return member.level_w * self.pilot_energy_fraction * frame.data_symbols / frame.pilot_symbols

    def flag(self, cause: Cause, member: Member) -> None:
        self.faults.add(Fault(cause, member.name))

    def allow_for_lateness(self) -> None:
        """Schedule further ahead after a late burst, unless a slipped counter explains it."""
        causes = {fault.cause for fault in self.faults}
        if Cause.LATE in causes and not causes & SLIPS:
            self.access_point.allow_more_time()

    def require_no_faults(self) -> None:
        if self.faults:
            raise Disturbed

    def ask(
        self, members: Iterable[Member], order_for: Callable[[Member], Order], extra_s: float = 0.0
    ) -> dict[Member, Report]:
        """Give each member its order. Those that do not answer, or have lost their radio, are left out."""
        members = list(members)
        for member in members:
            member.link.send(order_for(member))
        deadline_s = time.monotonic() + self.config.control.timeout_s + extra_s
        answers = {member: member.link.receive(deadline_s) for member in members}
        for member, report in answers.items():
            self._take(member, report)
        return {member: report for member, report in answers.items() if report and member.present}

    def _take(self, member: Member, report: Report | None) -> None:
        if report is None or report.error is not None:
            member.present, member.lock = False, Lock.SEARCHING
            member.error = (report and report.error) or "it did not answer in time"
            self.flag(Cause.MISSING_DEVICE, member)
        else:
            if member.locked and report.lock is Lock.LOST:
                self.flag(Cause.LOCK_LOST, member)
            member.present, member.lock, member.store_j = True, report.lock, report.store_j
            member.harvested_j += report.harvested_j
            member.spent_j += report.spent_j
            if report.downlink_gain:
                member.downlink_gain = report.downlink_gain
                member.carrier_offset_hz = report.carrier_offset_hz
                member.carrier_offset_std_hz = report.carrier_offset_std_hz

        for cause in report.faults if report else ():
            self.flag(cause, member)

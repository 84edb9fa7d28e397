"""One device as the access point knows it. Each tracker owns its own state."""

from hil.access_point.tracking.channel import ChannelTracker
from hil.access_point.tracking.energy import EnergyTracker
from hil.access_point.tracking.lock import LockTracker
from hil.access_point.tracking.motion import MotionTracker
from hil.access_point.tracking.oscillator import OscillatorModel
from hil.access_point.tracking.paths import ReportedCsi
from hil.access_point.tracking.phase import PhaseTracker
from hil.access_point.tracking.presence import Presence
from hil.protocol.faults import Cause, Faults
from hil.protocol.links import ControlLink
from hil.protocol.lock import Lock
from hil.protocol.messages import Report
from hil.radio.protocol import RadioInfo


class DeviceState:
    def __init__(self, index: int, name: str, link: ControlLink) -> None:
        self.index, self.name, self.link = index, name, link
        self.presence = Presence()
        self.lock = LockTracker()
        self.oscillator = OscillatorModel()
        self.channel = ChannelTracker()
        self.motion = MotionTracker()
        self.paths = ReportedCsi()
        self.phase = PhaseTracker()
        self.energy = EnergyTracker()

    @property
    def present(self) -> bool:
        return self.presence.present

    @property
    def locked(self) -> bool:
        return self.present and self.lock.state is Lock.LOCKED

    @property
    def out_of_reach(self) -> bool:
        """It answers commands but cannot hear the access point, so it cannot be powered either."""
        return self.present and self.lock.hears_nothing

    @property
    def why_unfit(self) -> Cause | None:
        """The fault of a round that goes ahead without it. Being out of reach is no fault."""
        if self.locked or self.out_of_reach:
            return None
        return Cause.LOCK_LOST if self.present else Cause.MISSING_DEVICE

    def note_set_up(self, radio: RadioInfo) -> None:
        self.presence.note_set_up(radio)
        self.lock.note_search(heard_nothing=False)
        self.channel.note_set_up()

    def take(self, report: Report | None, faults: Faults) -> None:
        """Take the report on a command, or None if there was none in time."""
        if report is None or report.error is not None:
            self.presence.lose((report and report.error) or "it did not answer in time")
            self.lock.reset()
            faults.flag(self.name, Cause.MISSING_DEVICE)
        else:
            if self.locked and report.lock is Lock.LOST:
                faults.flag(self.name, Cause.LOCK_LOST)
            self.presence.note_answer()
            trackers = (
                self.lock,
                self.oscillator,
                self.channel,
                self.motion,
                self.paths,
                self.phase,
                self.energy,
            )
            for tracker in trackers:
                tracker.take(report)
        faults.flag(self.name, *(report.faults if report else ()))

"""One device as the access point sees it, in parts that each own their state."""

from hil.access_point.view.channel import ChannelView
from hil.access_point.view.energy import EnergyView
from hil.access_point.view.lock import LockView
from hil.access_point.view.motion import MotionView
from hil.access_point.view.oscillator import OscillatorView
from hil.access_point.view.paths import PathView
from hil.access_point.view.presence import Presence
from hil.access_point.view.turn import TurnView
from hil.protocol.faults import Cause, Faults
from hil.protocol.links import ControlLink
from hil.protocol.lock import Lock
from hil.protocol.messages import Report
from hil.radio.protocol import RadioInfo


class DeviceView:
    def __init__(self, index: int, name: str, link: ControlLink) -> None:
        self.index, self.name, self.link = index, name, link
        self.presence = Presence()
        self.lock = LockView()
        self.oscillator = OscillatorView()
        self.channel = ChannelView()
        self.motion = MotionView()
        self.paths = PathView()
        self.turn = TurnView()
        self.energy = EnergyView()

    @property
    def present(self) -> bool:
        return self.presence.present

    @property
    def locked(self) -> bool:
        return self.present and self.lock.state is Lock.LOCKED

    @property
    def out_of_reach(self) -> bool:
        """It answers orders but cannot hear the access point, so it cannot be powered either."""
        return self.present and self.lock.hears_nothing

    @property
    def why_unfit(self) -> Cause | None:
        """The fault of a round that goes ahead without it. Being out of reach is none: that is the air's."""
        if self.locked or self.out_of_reach:
            return None
        return Cause.LOCK_LOST if self.present else Cause.MISSING_DEVICE

    def note_set_up(self, radio: RadioInfo, antennas: int) -> None:
        self.presence.note_set_up(radio)
        self.lock.note_search(heard_nothing=False)
        self.channel.note_set_up(antennas)

    def take(self, report: Report | None, faults: Faults) -> None:
        """Take in the answer to an order, or None if there was none in time."""
        if report is None or report.error is not None:
            self.presence.lose((report and report.error) or "it did not answer in time")
            self.lock.reset()
            faults.flag(self.name, Cause.MISSING_DEVICE)
        else:
            if self.locked and report.lock is Lock.LOST:
                faults.flag(self.name, Cause.LOCK_LOST)
            self.presence.note_answer()
            for part in (
                self.lock,
                self.oscillator,
                self.channel,
                self.motion,
                self.paths,
                self.turn,
                self.energy,
            ):
                part.take(report)
        faults.flag(self.name, *(report.faults if report else ()))

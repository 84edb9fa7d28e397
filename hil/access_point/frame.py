"""A frame: what the access point puts on the air at one time, made of the parts of rounds.

A part is one round's pilots, charge, broadcast or data, with the beacon that goes with it. It is first
queued, and collected once it has been on the air. Either takes one request to each radio, for all the parts.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import zip_longest

from hil.access_point.access_point import AccessPoint, Question, Reports
from hil.access_point.transceiver import Transceiver
from hil.access_point.view import DeviceView
from hil.protocol.faults import Faults
from hil.protocol.messages import Order
from hil.radio.frontend import Burst, Reception


class Layout:
    """Lays a frame's parts end to end, and gathers the access point's own bursts."""

    def __init__(self, transceiver: Transceiver, start: int) -> None:
        self._transceiver = transceiver
        self._beacon_samples = transceiver.beacon_samples
        self._ends_with_beacon = False
        self.start = self.free_at = start  # the latter is the earliest time of the next burst
        self.bursts: list[Burst] = []

    def opening_beacon(self, most_age: float) -> int | None:
        """A beacon, unless the last one ended within this many samples, in this frame or an earlier."""
        age = self.free_at - self._transceiver.last_beacon_at - self._beacon_samples
        return self.beacon() if age > most_age else None

    def reserve(self, samples: int) -> int:
        """Return the time at which this stretch begins."""
        self.free_at, self._ends_with_beacon = self.free_at + samples, False
        return self.free_at - samples

    def clear_of_beacon(self, samples: int) -> None:
        """Leave this much quiet, if a beacon has just ended."""
        if self._ends_with_beacon:
            self.reserve(samples)

    def beacon(self) -> int:
        """Return its time. The beacon that closes one part also serves to open the next."""
        if not self._ends_with_beacon:
            self.bursts.append(self._transceiver.beacon(self.reserve(self._beacon_samples)))
            self._ends_with_beacon = True
        return self.free_at - self._beacon_samples


class Part:
    def __init__(self, access_point: AccessPoint, faults: Faults, ticket: int) -> None:
        self.access_point, self.faults, self.ticket = access_point, faults, ticket
        self.devices = access_point.locked
        self.start = self.end = 0  # its counts, once it is queued
        self.window: tuple[int, int] | None = None  # the start and length of the access point's capture
        self.next_part: Part | None = None  # in its frame
        self.sent: Reports = {}  # the answers to `send_order`
        self.heard: Reports = {}  # and to `report_order`

    @property
    def payload_samples(self) -> int:
        """How much of it carried charge or data."""
        return 0

    @property
    def ready_at(self) -> int:
        """The count by which all that its round needs of it has been on the air."""
        return self.end

    def place(self, layout: Layout) -> None:
        raise NotImplementedError

    def send_order(self, device: DeviceView) -> Order | None:
        """What the device is to send in this part, if anything."""
        return None

    def take_sent(self, reports: Reports) -> None:
        self.sent = reports

    def report_order(self, device: DeviceView) -> Order:
        """What the device is to listen to, and report on."""
        raise NotImplementedError

    def take_heard(self, reports: Reports, reception: Reception | None) -> None:
        self.heard = reports


def queue_frame(access_point: AccessPoint, parts: Sequence[Part], start: int, *, in_flight: bool) -> None:
    """`in_flight` tells the devices that more than one round is under way."""
    transceiver = access_point.transceiver
    layout = Layout(transceiver, start)
    for part, next_part in zip_longest(parts, parts[1:]):
        part.start, part.next_part = layout.free_at, next_part
        part.place(layout)
        part.end = layout.free_at
    transceiver.occupy_until(layout.free_at)
    posted = transceiver.tx.post(layout.bursts)
    questions = [
        Question(
            {device: order for device in part.devices if (order := part.send_order(device))}, part.faults
        )
        for part in parts
    ]
    for part, reports in zip(parts, access_point.post(questions, in_flight=in_flight), strict=True):
        part.take_sent(reports)
    _for_all(parts, partial(transceiver.confirm, posted))


def collect(access_point: AccessPoint, parts: Sequence[Part], now: int, *, in_flight: bool) -> None:
    """Wait for these parts, which follow each other, and give each its capture and its reports."""
    transceiver = access_point.transceiver
    windows = {part: part.window for part in parts if part.window}
    pending = transceiver.rx.post_captures(list(windows.values()))
    questions = [
        Question({device: part.report_order(device) for device in access_point.locked}, part.faults)
        for part in parts
    ]
    wait_s = max(0, parts[-1].end - now) / transceiver.rate_hz
    answers = access_point.post(questions, in_flight=in_flight, extra_s=wait_s)
    receptions = dict(zip(windows, pending(), strict=True))
    for part, reception in receptions.items():
        transceiver.note(reception.flags, part.faults)
    if receptions:  # the samples that a slip would spoil have all come in by now
        _for_all(parts, transceiver.check_stream)
    transceiver.note_heard(parts[-1].end)
    for part, reports in zip(parts, answers, strict=True):
        part.take_heard(reports, receptions.get(part))


def run_alone(part: Part, delay_samples: int = 0) -> None:
    """Put a part on the air in a frame of its own, and wait for it."""
    access_point, transceiver = part.access_point, part.access_point.transceiver
    start = transceiver.next_start()
    queue_frame(access_point, [part], start + delay_samples, in_flight=False)
    collect(access_point, [part], start - transceiver.notice_samples, in_flight=False)


def _for_all(parts: Sequence[Part], action: Callable[[Faults], None]) -> None:
    """For a fault that cannot be pinned on one of them."""
    faults = Faults()
    try:
        action(faults)
    finally:
        for part in parts:
            part.faults.update(faults)

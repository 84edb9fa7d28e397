"""A frame: the slots that are queued together, each usually of another round.

A slot is one round's pilots, charge, broadcast or data, with its beacon. It is first queued, and collected
once it has been on the air. Either takes one request to each radio, for all the slots.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from hil.access_point.access_point import AccessPoint, Commands, Reports
from hil.access_point.tracking import DeviceState
from hil.access_point.tracking.channel import ChannelEstimate, PilotEstimate
from hil.protocol.faults import Faults
from hil.protocol.messages import Command
from hil.radio.frontend import Burst, Reception
from hil.results import Annotation, Recording


class Frame:
    """Lays its slots end to end, and gathers the access point's own bursts."""

    def __init__(self, access_point: AccessPoint, start: int) -> None:
        self.access_point, self._transceiver = access_point, access_point.transceiver
        self._ends_with_beacon = False
        self.start = self.free_at = start  # the latter is the earliest time of the next burst
        self.bursts: list[Burst] = []

    def reserve(self, samples: int) -> int:
        """Return the time at which this stretch begins."""
        self.free_at, self._ends_with_beacon = self.free_at + samples, False
        return self.free_at - samples

    def beacon(self) -> int:
        """Return its time. The beacon that closes one slot also opens the next."""
        if not self._ends_with_beacon:
            self.bursts.append(self._transceiver.beacon(self.reserve(self._transceiver.beacon_samples)))
            self._ends_with_beacon = True
        return self.free_at - self._transceiver.beacon_samples

    def opening_beacon(self, most_age_samples: float) -> int | None:
        """A beacon, unless the last one, of this frame or an earlier, is no older than this."""
        age = self.free_at - self._transceiver.last_beacon_at - self._transceiver.beacon_samples
        return self.beacon() if age > most_age_samples else None

    def clear_of_beacon(self, samples: int) -> None:
        """Leave this much quiet, if a beacon has just ended."""
        if self._ends_with_beacon:
            self.reserve(samples)


class Slot:
    """A subclass's constructor reserves its time in the frame. Nothing in it changes afterwards."""

    end: int
    window: tuple[int, int] | None = None  # the start and length of the access point's capture
    annotations: tuple[Annotation, ...] = ()  # of that capture
    awaits_pilots = False  # the next slot holds pilots that are needed to combine this one

    def __init__(self, frame: Frame, faults: Faults, sequence_number: int) -> None:
        self.access_point, self.start = frame.access_point, frame.free_at
        self.faults, self.sequence_number = faults, sequence_number

    def send_commands(self) -> dict[DeviceState, Command]:
        """What the devices are to send in it."""
        return {}

    def listen_command(self, device: DeviceState) -> Command:
        """What a device is to listen to in it, and report on."""
        raise NotImplementedError

    def receive(self, acks: Reports, reports: Reports, reception: Reception | None) -> "SlotResult":
        """Update what the access point tracks. `acks` answer the send commands."""
        return SlotResult(self, acks, reports, reception)


@dataclass(frozen=True, eq=False)
class SlotResult:
    slot: Slot
    acks: Reports
    reports: Reports
    reception: Reception | None
    payload_samples: int = 0  # how much of it carried charge or data
    pilots: dict[DeviceState, PilotEstimate] = field(default_factory=dict)  # each by itself
    estimates: dict[DeviceState, ChannelEstimate] = field(default_factory=dict)  # the averages, at its end

    @property
    def recording(self) -> Recording:
        assert self.reception is not None
        return Recording(self.reception.start, self.reception.samples, self.slot.annotations)


SlotBuilder = Callable[[Frame], Slot]


def queue_frame(frame: Frame, slots: Sequence[Slot], *, is_pipelined: bool) -> Iterator[tuple[Slot, Reports]]:
    """Transmits when iterated. Yields each slot with its acks, then raises `Disturbed` if it was late."""
    access_point, transceiver = frame.access_point, frame.access_point.transceiver
    transceiver.occupy_until(frame.free_at)
    posted = transceiver.tx.post(frame.bursts)
    commands = [Commands(slot.send_commands(), slot.faults) for slot in slots]
    yield from zip(slots, access_point.post(commands, is_pipelined=is_pipelined), strict=True)
    with _shared_faults(slots) as faults:
        transceiver.confirm(posted, faults)


def collect(
    access_point: AccessPoint, acks: dict[Slot, Reports], now: int, *, is_pipelined: bool
) -> list[SlotResult]:
    """Wait for these consecutive slots to pass, and fetch their captures and the devices' reports."""
    transceiver, slots = access_point.transceiver, list(acks)
    windows = {slot: slot.window for slot in slots if slot.window}
    pending = transceiver.rx.post_captures(list(windows.values()))
    locked = access_point.locked
    commands = [Commands({each: slot.listen_command(each) for each in locked}, slot.faults) for slot in slots]
    wait_s = max(0, slots[-1].end - now) / transceiver.rate_hz
    reports = access_point.post(commands, is_pipelined=is_pipelined, extra_s=wait_s)
    receptions = dict(zip(windows, pending(), strict=True))
    for slot, reception in receptions.items():
        transceiver.note(reception.flags, slot.faults)
    if receptions:  # the samples that a slip would corrupt have all come in by now
        with _shared_faults(slots) as faults:
            transceiver.check_stream(faults)
    transceiver.note_heard(slots[-1].end)
    return [
        slot.receive(acks[slot], own, receptions.get(slot)) for slot, own in zip(slots, reports, strict=True)
    ]


def run_alone(access_point: AccessPoint, build: SlotBuilder, delay_samples: int = 0) -> SlotResult:
    """Put a slot on the air in a frame of its own, and wait for it."""
    start = access_point.transceiver.next_start()
    frame = Frame(access_point, start + delay_samples)
    acks = dict(queue_frame(frame, [build(frame)], is_pipelined=False))
    return collect(access_point, acks, start - access_point.transceiver.notice_samples, is_pipelined=False)[0]


@contextmanager
def _shared_faults(slots: Sequence[Slot]) -> Iterator[Faults]:
    """For a fault that cannot be pinned on one of them."""
    faults = Faults()
    try:
        yield faults
    finally:
        for slot in slots:
            slot.faults.update(faults)

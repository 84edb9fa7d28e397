"""A frame: what the access point puts on the air at one time, made of the parts of rounds.

A part is one round's pilots, its charge or its data, with the beacon that goes with it. It is first queued,
and collected once it has been on the air.
"""

from hil.access_point.access_point import AccessPoint, Reports
from hil.access_point.transceiver import Transceiver
from hil.access_point.view import DeviceView
from hil.phy.waveforms import slot_samples
from hil.protocol.faults import Faults
from hil.protocol.messages import Order
from hil.radio.frontend import Burst, Reception


class Layout:
    """Lays a frame's parts end to end, and gathers the access point's own bursts."""

    def __init__(self, transceiver: Transceiver, start: int) -> None:
        self._transceiver = transceiver
        self.free_at = start  # the earliest time of the next burst
        self.bursts: list[Burst] = []

    def reserve(self, samples: int) -> int:
        """Return the time at which this stretch begins."""
        self.free_at += samples
        return self.free_at - samples

    def beacon(self) -> int:
        at = self.reserve(slot_samples(self._transceiver.waveforms.beacon.length))
        self.bursts.append(self._transceiver.beacon(at))
        return at


class Part:
    def __init__(self, access_point: AccessPoint, faults: Faults) -> None:
        self.access_point = access_point
        self.faults = faults
        self.devices = access_point.locked
        self.window: tuple[int, int] | None = None  # the start and length of the access point's capture
        self.sent: Reports = {}  # the answers to `send_order`
        self.heard: Reports = {}  # and to `report_order`

    def place(self, layout: Layout) -> None:
        raise NotImplementedError

    def send_order(self, device: DeviceView) -> Order | None:
        """What the device is to send in this part, if anything."""
        return None

    def take_sent(self, reports: Reports) -> None:
        self.sent = reports

    def report_order(self) -> Order:
        """What the devices are to listen to, and report on."""
        raise NotImplementedError

    def take_heard(self, reports: Reports, reception: Reception | None) -> None:
        self.heard = reports


def run_alone(part: Part) -> None:
    """Put a part on the air in a frame of its own, and wait for it."""
    access_point, transceiver = part.access_point, part.access_point.transceiver
    start = transceiver.next_start()
    part.place(layout := Layout(transceiver, start))
    transceiver.send(layout.bursts, part.faults)
    orders = {device: order for device in part.devices if (order := part.send_order(device))}
    part.take_sent(access_point.ask(orders, orders.__getitem__, part.faults))
    reception = part.window and transceiver.capture(*part.window, part.faults)
    ahead_s = (layout.free_at - start + transceiver.notice_samples) / transceiver.rate_hz
    order = part.report_order()
    reports = access_point.ask(access_point.locked, lambda _: order, part.faults, 0 if reception else ahead_s)
    part.take_heard(reports, reception)

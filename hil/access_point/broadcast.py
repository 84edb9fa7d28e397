"""Step 4 over the air: a beacon, then a packet beamed at each device with its coefficient and its time.

A device needs one latency to act on its packet. So the data's time is booked here, that far ahead, and the
schedule must then keep it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hil.access_point.access_point import AccessPoint
from hil.access_point.aggregation import DataPart
from hil.access_point.charging import OLDEST_BEACON_S
from hil.access_point.frame import Layout, Part
from hil.access_point.outlook import Outlook, look_ahead
from hil.access_point.pieces import Piece
from hil.access_point.plan import RoundPlan
from hil.access_point.sounding import PilotPart
from hil.access_point.transceiver import FRAME_GAP_SAMPLES
from hil.access_point.view import DeviceView
from hil.phy.packet import packet_symbols
from hil.phy.waveforms import slot_samples
from hil.protocol.broadcast import PACKET_SYMBOLS, Assignment, pack, quantised
from hil.protocol.messages import Listen

# A data frame's time has this much to spare, beyond the turnaround, for captures that run past their parts.
BOOKING_SLACK_SAMPLES = 2048
_BEACON_PAIR_S = 0.016  # between two beacons that give a fresh frequency, as those around a charge do
_GUARD_SAMPLES = 64  # a device takes what it hears just before the next beacon for noise


class BroadcastPart(Part):
    """The data may begin at `free_from` at the earliest. Its last piece shares a frame of `frame_samples`."""

    def __init__(
        self,
        charge: Part,
        plan: RoundPlan,
        outlook: Outlook,
        pieces: Sequence[Piece],
        free_from: int,
        frame_samples: int,
    ) -> None:
        super().__init__(charge.access_point, charge.faults, charge.ticket)
        self.devices = self.access_point.senders
        self.plan = replace(
            plan, coefficients=np.array([quantised(each) for each in plan.coefficients.tolist()])
        )
        self._planned_pilots_after, self._pieces = outlook.has_pilots_after, pieces
        self._free_from, self._frame_samples = free_from, frame_samples
        self.data_at: Sequence[int] = ()  # of each piece, once this part is queued
        self.booked_until = 0

    @staticmethod
    def samples(access_point: AccessPoint) -> int:
        """What it adds to a frame, with the room that it leaves before the data."""
        packets = len(access_point.devices) * slot_samples(PACKET_SYMBOLS) + _GUARD_SAMPLES
        return packets + DataPart.opening_samples(access_point)

    @staticmethod
    def pair_samples(access_point: AccessPoint, start: int) -> int:
        """What it adds beyond that if it begins a frame at this count: nothing, unless after a pause."""
        transceiver = access_point.transceiver
        is_after_pause = start - transceiver.last_beacon_at > OLDEST_BEACON_S * transceiver.rate_hz
        return round(_BEACON_PAIR_S * transceiver.rate_hz) if is_after_pause else 0

    def outlook(self, piece: Piece, others_sound: bool) -> Outlook:
        """Made anew when the piece is queued, one latency after the coefficients were fitted."""
        outlook = look_ahead(self.access_point, self.plan, piece.count)
        has_pilots = self._planned_pilots_after or (others_sound and self.plan.following.tracks_each_device)
        return outlook.with_pilots_after() if has_pilots else outlook

    def place(self, layout: Layout) -> None:
        transceiver = self.access_point.transceiver
        self._beacons_at = []
        if not layout.bursts and (gap := self.pair_samples(self.access_point, layout.start)):
            self._beacons_at.append(layout.beacon())
            layout.reserve(gap)
        self._beacons_at.append(layout.beacon())
        self._packets_at = {device: layout.reserve(slot_samples(PACKET_SYMBOLS)) for device in self.devices}
        layout.reserve(_GUARD_SAMPLES)
        first_at, spacing = self._book(layout)
        for device, at in self._packets_at.items():
            coefficient = complex(self.plan.coefficients[device.index])
            payload = pack(
                Assignment(self._pieces[0].round_index, first_at, spacing, coefficient), at, self.ticket
            )
            symbols = self._beam(device)[:, None] * packet_symbols(payload)
            layout.bursts.append(transceiver.burst(symbols, at))

    def report_order(self, device: DeviceView) -> Listen:
        packet_at = self._packets_at.get(device)
        return Listen(ticket=self.ticket, stage="broadcast", beacons_at=self._beacons_at, packet_at=packet_at)

    def _book(self, layout: Layout) -> tuple[int, int]:
        """Return the first piece's time, and the samples from each piece to the next."""
        access_point, transceiver = self.access_point, self.access_point.transceiver
        opening = DataPart.opening_samples(access_point)
        wait = layout.free_at - layout.start + transceiver.turnaround_samples + BOOKING_SLACK_SAMPLES
        if self.start > layout.start and self._frame_samples < transceiver.turnaround_samples:
            wait += -wait % self._frame_samples  # other rounds can fill the wait only with whole frames
        start = max(self._free_from, layout.start + wait)
        pilots = PilotPart.samples(access_point, len(access_point.devices))
        piece = DataPart.samples(self._pieces[0].count) + transceiver.beacon_samples
        spacing = opening + piece + pilots + FRAME_GAP_SAMPLES
        self.data_at = range(start + opening, start + opening + len(self._pieces) * spacing, spacing)
        self.booked_until = self.data_at[-1] - opening + self._frame_samples
        return self.data_at[0], spacing

    def _beam(self, device: DeviceView) -> np.ndarray:
        transceiver, downlink = self.access_point.transceiver, device.paths.downlink
        if downlink is None or not downlink.any():
            downlink = np.ones(transceiver.antennas, complex)
        return math.sqrt(transceiver.word_w) * downlink.conj() / np.linalg.norm(downlink)

"""Step 4 over the air: a beacon, then a packet beamed at each device with its coefficient and its time.

A device needs one latency to act on its packet. So the data's time is booked here, that far ahead, and the
schedule must then keep it.
"""

import math
from collections.abc import Sequence

import numpy as np

from hil.access_point.slots.charge import OLDEST_BEACON_S
from hil.access_point.slots.frame import Frame, Slot
from hil.access_point.slots.lengths import PACKET_SAMPLES
from hil.access_point.slots.payload import Segment
from hil.access_point.tracking import DeviceState
from hil.access_point.transceiver import Transceiver
from hil.phy.bursts import GUARD_SAMPLES
from hil.phy.packet import packet_symbols
from hil.protocol.broadcast import Assignment, pack
from hil.protocol.faults import Faults
from hil.protocol.messages import Listen
from hil.units import ComplexArray

# A booked time has this much to spare, beyond the turnaround, for captures that run past their slots.
BOOKING_SLACK_SAMPLES = 2048
_BEACON_PAIR_S = 0.016  # between two beacons that give a fresh frequency, as those around a charge do


def beacon_pair_samples(transceiver: Transceiver, start: int) -> int:
    """What a broadcast adds for a second beacon if it begins a frame here: nothing, unless after a pause."""
    is_after_pause = start - transceiver.last_beacon_at > OLDEST_BEACON_S * transceiver.rate_hz
    return round(_BEACON_PAIR_S * transceiver.rate_hz) if is_after_pause else 0


class BroadcastSlot(Slot):
    """It books a time for each of `segments`, from `free_from` on."""

    def __init__(
        self,
        frame: Frame,
        faults: Faults,
        sequence_number: int,
        round_index: int,
        coefficients: ComplexArray,
        segments: Sequence[Segment],
        free_from: int,
    ) -> None:
        super().__init__(frame, faults, sequence_number)
        transceiver, self._beacons_at = self.access_point.transceiver, []
        if not frame.bursts and (gap := beacon_pair_samples(transceiver, frame.start)):
            self._beacons_at.append(frame.beacon())
            frame.reserve(gap)
        self._beacons_at.append(frame.beacon())
        self._packets_at = {device: frame.reserve(PACKET_SAMPLES) for device in self.access_point.senders}
        frame.reserve(GUARD_SAMPLES)  # a device takes what it hears just before the next beacon for noise
        self.end = frame.free_at
        self.data_at, self.booked_until = self._book(frame, segments, free_from)
        for device, at in self._packets_at.items():
            [coefficient] = coefficients[:, device.index].tolist()  # a packet holds one subcarrier's
            assignment = Assignment(round_index, self.data_at.start, self.data_at.step, coefficient)
            symbols = self._beam(device)[:, None] * packet_symbols(pack(assignment, at, sequence_number))
            frame.bursts.append(transceiver.burst(symbols, at))

    def listen_command(self, device: DeviceState) -> Listen:
        packet_at, number = self._packets_at.get(device), self.sequence_number
        return Listen(ticket=number, stage="broadcast", beacons_at=self._beacons_at, packet_at=packet_at)

    def _book(self, frame: Frame, segments: Sequence[Segment], free_from: int) -> tuple[range, int]:
        """Return each segment's time, and the end of the last one's frame."""
        access_point, lengths, symbols = self.access_point, self.access_point.lengths, segments[0].count
        turnaround = access_point.transceiver.turnaround_samples
        full_frame = lengths.frame(access_point.decision, symbols)
        wait = self.end - frame.start + turnaround + BOOKING_SLACK_SAMPLES
        if self.start > frame.start and full_frame < turnaround:
            wait += -wait % full_frame  # other rounds can fill the wait only with whole frames
        first_at = max(free_from, frame.start + wait) + lengths.before_data
        spacing = (
            lengths.before_data + lengths.data_frame(symbols) + lengths.pilots(len(access_point.devices))
        )
        data_at = range(first_at, first_at + len(segments) * spacing, spacing)
        return data_at, data_at[-1] - lengths.before_data + full_frame

    def _beam(self, device: DeviceState) -> np.ndarray:
        transceiver, downlink = self.access_point.transceiver, device.paths.downlink
        if downlink is None or not downlink.any():
            downlink = np.ones(transceiver.antennas, complex)
        return math.sqrt(transceiver.word_w) * downlink.conj() / np.linalg.norm(downlink)

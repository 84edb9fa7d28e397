"""Shares the time on the access point's counter out among the rounds."""

from hil.access_point.frame import Part
from hil.access_point.transceiver import Transceiver

Span = tuple[int, int]  # from one count to another


class AirClock:
    """Rounds overlap, so each gets the time from the end of the one before it to its own end. That counts
    every wait and every recovery once."""

    def __init__(self) -> None:
        self._transceiver: Transceiver | None = None
        self._round_end = self._part_end = 0
        self._payload_samples = 0

    def take_off(self, transceiver: Transceiver, now: int) -> None:
        if transceiver is not self._transceiver:  # the first flight, or a radio that counts anew
            self._transceiver, self._round_end, self._payload_samples = transceiver, now, 0
        self._part_end = max(now, self._round_end)

    def add(self, part: Part) -> Span:
        """Return the part's counts, with the wait since the last part."""
        span = self._part_end, max(part.end, self._part_end)
        self._part_end = span[1]
        self._payload_samples += part.payload_samples
        return span

    def end_round(self) -> tuple[float, float]:
        """Its seconds, and the share of them that carried charge or data."""
        assert self._transceiver is not None
        samples, payload = self._part_end - self._round_end, self._payload_samples
        self._round_end, self._payload_samples = self._part_end, 0
        return samples / self._transceiver.rate_hz, min(1.0, payload / samples) if samples else 0.0

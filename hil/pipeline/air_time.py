"""Shares the access point's time out among the rounds."""

from hil.access_point.transceiver import Transceiver

Span = tuple[int, int]  # from one sample index to another


class AirClock:
    """Rounds overlap, so each gets the time from the end of the one before it to its own end. That counts
    every wait and every recovery once."""

    def __init__(self) -> None:
        self._transceiver: Transceiver | None = None
        self._round_end = self._slot_end = 0
        self._payload_samples = 0

    def start(self, transceiver: Transceiver, now: int) -> None:
        if transceiver is not self._transceiver:  # the first pipeline, or a radio whose index has restarted
            self._transceiver, self._round_end, self._payload_samples = transceiver, now, 0
        self._slot_end = max(now, self._round_end)

    def add(self, end: int, payload_samples: int) -> Span:
        """Take a slot. Return its span, with the wait since the last one."""
        span = self._slot_end, max(end, self._slot_end)
        self._slot_end = span[1]
        self._payload_samples += payload_samples
        return span

    def end_round(self) -> tuple[float, float]:
        """Its seconds, and the share of them that carried charge or data."""
        assert self._transceiver is not None
        samples, payload = self._slot_end - self._round_end, self._payload_samples
        self._round_end, self._payload_samples = self._slot_end, 0
        return samples / self._transceiver.rate_hz, min(1.0, payload / samples) if samples else 0.0

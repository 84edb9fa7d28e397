"""The interface between the controller and a radio.

Samples are complex64, shaped (antennas, samples), with the converters' full scale at ±1 on I and on Q.
Times are the radio's own sample indices: two radios' are unrelated, and drift apart without a shared clock.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol, TypeVar, runtime_checkable

from hil.units import ComplexArray

_Result = TypeVar("_Result")
Pending = Callable[[], _Result]  # work that has been started. Calling it waits for the result

SLOW_LINK_REMEDY = (
    "Lower link.sample_rate_hz, raise driver.kernel_buffers (or your own driver's queue), "
    "or give the radio its own USB bus or computer."
)


class RadioFlag(StrEnum):
    CLIPPED = "clipped"  # a sample reached a converter's limit
    LATE = "late"  # a transmission came too late and was dropped whole, or a capture was no longer held
    OVERFLOW = "overflow"  # received samples were lost: the counter has slipped
    UNDERFLOW = "underflow"  # the transmitter ran dry: queued bursts left at the wrong time, or not at all


@dataclass(frozen=True)
class RadioSettings:
    """What an `open_with` function is asked for."""

    uri: str | None  # as the radio's entry gives it
    carrier_hz: float
    sample_rate_hz: float
    amplifier_gain_db: float  # to add to `RadioInfo.tx_full_scale_dbm`
    max_power_dbm: float  # for anything that the driver sends by itself
    timeout_s: float  # the longest that it should wait for the radio to answer


@dataclass(frozen=True)
class RadioInfo:
    identity: str  # the serial number
    model: str
    antennas: int
    sample_rate_hz: float
    carrier_hz: float
    lead_samples: int  # a transmission must start at least this long after `now()`
    tx_full_scale_dbm: float  # nominal radiated power of |x| = 1 at 0 dB gain, amplifier included
    rx_full_scale_dbm: float  # nominal incident power that reads |y| = 1 at 0 dB gain
    tx_gain_range_db: tuple[float, float]
    rx_gain_range_db: tuple[float, float]
    factory_calibrated: bool  # the nominal levels are exact and the chains are matched


_SAME_RATE_HZ, _SAME_CARRIER_HZ = 10, 100  # radios that are set alike read back within a few hertz


def is_tuned_to(info: RadioInfo, sample_rate_hz: float, carrier_hz: float) -> bool:
    is_at_rate = abs(info.sample_rate_hz - sample_rate_hz) <= _SAME_RATE_HZ
    return is_at_rate and abs(info.carrier_hz - carrier_hz) <= _SAME_CARRIER_HZ


@dataclass(frozen=True)
class Capture:
    start: int
    samples: ComplexArray  # always of the length asked for; zeros stand in for lost samples
    flags: frozenset[RadioFlag]


class Radio(Protocol):
    """A radio opens muted. No call waits without bound: a dead radio raises `RadioError`."""

    @property
    def info(self) -> RadioInfo: ...

    def now(self) -> int:
        """The index of the newest received sample."""

    def transmit(self, start: int, samples: ComplexArray) -> frozenset[RadioFlag]:
        """Queue a burst to leave at sample index `start`, and return at once. Overlapping bursts add."""

    def capture(self, start: int, length: int) -> Capture:
        """Wait for the samples from index `start` on. The last two seconds stay available."""

    def set_tx_gain(self, gain_db: float) -> float:
        """Set every transmit chain to the highest step not above `gain_db`, unmute, and return that step."""

    def set_rx_gain(self, gain_db: float) -> float:
        """Set every receive chain to the highest step not above `gain_db`, and return that step.

        Both setters clamp to the range, and hold for all samples from `now() + lead_samples` on.
        """

    def take_slips(self) -> frozenset[RadioFlag]:
        """Return and clear the overflows and underflows since the last call, to the latest capture at least.

        After a slip the transmit and receive indices agree again once this returns, but the counter has
        jumped against every other radio's.
        """

    def mute(self) -> None:
        """Drop the queued bursts and stay silent until the next `set_tx_gain`."""

    def close(self) -> None:
        """Mute and release the radio. Never raises, and may be called twice."""


@runtime_checkable
class BatchingRadio(Protocol):
    """What a radio may offer as well, if each call to it costs a round trip.

    These return at once, so that the caller can serve other radios meanwhile.
    """

    def post_bursts(self, bursts: Sequence[tuple[int, ComplexArray]]) -> Pending[list[frozenset[RadioFlag]]]:
        """As `transmit` for each (start, samples)."""

    def post_captures(self, windows: Sequence[tuple[int, int]]) -> Pending[list[Capture]]:
        """As `capture` for each (start, length)."""


class _OneAtATime:
    def __init__(self, radio: Radio) -> None:
        self._radio = radio

    def post_bursts(self, bursts: Sequence[tuple[int, ComplexArray]]) -> Pending[list[frozenset[RadioFlag]]]:
        flags = [self._radio.transmit(*burst) for burst in bursts]
        return lambda: flags

    def post_captures(self, windows: Sequence[tuple[int, int]]) -> Pending[list[Capture]]:
        return lambda: [self._radio.capture(*window) for window in windows]


def batching(radio: Radio) -> BatchingRadio:
    """The radio's own batches, if it offers them."""
    return radio if isinstance(radio, BatchingRadio) else _OneAtATime(radio)

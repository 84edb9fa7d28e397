"""The control messages. The access point sends commands in batches, and a device answers each with a report.

Every time in a command is a sample index of the access point's radio. Field names and literal values are the
wire format, so some differ from the words of the source. A comment beside each says so.
"""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from hil.config.schema import Corrections, Frame, Harvester, Link
from hil.limits import MAX_ANTENNAS, MAX_BOARDS, MAX_DATA_SYMBOLS, MAX_HEADER_BYTES, MAX_MESSAGE_BYTES
from hil.protocol.faults import Cause
from hil.protocol.lock import Lock
from hil.radio.protocol import RadioInfo
from hil.units import ComplexArray

MAX_BATCH_COMMANDS = 32
_MAX_REPORT_BYTES, _MAX_GAIN_BYTES = 2000, 52  # in JSON: without its downlink, and for each antenna of that
NO_SEQUENCE_NUMBER = 0
MAX_ERROR_LETTERS = 1000  # characters in each report of a batch, which must all fit in one header
# One header must also hold a scale for each layer, or a page of a description with every character escaped.
MAX_HELD_LAYERS, DESCRIPTION_PAGE_LETTERS = 2048, 30_000
_MAX_SPAN_SAMPLES = 1 << 25

SampleIndex = Annotated[int, Field(ge=-(2**53), le=2**53)]
Span = Annotated[int, Field(ge=1, le=_MAX_SPAN_SAMPLES)]
Power = Annotated[float, Field(ge=0, le=1e12)]
Advance = Annotated[float, Field(ge=-1024, le=1024)]
OffsetDb = Annotated[float, Field(ge=-100, le=100)]
Antenna = Annotated[int, Field(ge=0)]


def most_batch_commands(antennas: int) -> int:
    """The most commands whose reports fit in one header."""
    return min(MAX_BATCH_COMMANDS, MAX_HEADER_BYTES // (_MAX_REPORT_BYTES + antennas * _MAX_GAIN_BYTES))


class ControlMessage(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class SequencedCommand(ControlMessage):
    """Its sequence number tells apart the rounds in the pipeline. A round that restarts gets a new one."""

    ticket: int = Field(NO_SEQUENCE_NUMBER, ge=0, le=2**53)  # the sequence number


class Setup(ControlMessage):
    """Open the radio and take the run's settings. A new session empties the energy store."""

    kind: Literal["setup"] = "setup"
    session: str
    antennas: int = Field(ge=1, le=MAX_ANTENNAS)
    link: Link
    frame: Frame
    corrections: Corrections
    harvester: Harvester
    harvester_points: list[tuple[float, float]] = []  # (level_dbm, efficiency)
    has_real_symbols: bool = False  # they peak higher, and so need more headroom
    # The antennas of each of the access point's boards, if it has several. The first board gives the phase.
    boards: list[Annotated[list[Antenna], Field(min_length=1)]] = Field([], max_length=MAX_BOARDS)

    @model_validator(mode="after")
    def _check_boards(self) -> Self:
        if any(antenna >= self.antennas for board in self.boards for antenna in board):
            raise ValueError("a board has an antenna that the access point lacks")
        return self


class SetLevels(ControlMessage):
    """Take the power calibration: true level minus nominal level."""

    kind: Literal["set_levels"] = "set_levels"
    tx_offset_db: OffsetDb
    rx_offset_db: OffsetDb


class Mark(ControlMessage):
    """Drop any lock, set the receiver for a search, and note the current sample index: the mark."""

    kind: Literal["mark"] = "mark"
    rx_gain_db: float = Field(ge=-1000, le=1000)  # on the radio's own scale


class Acquire(ControlMessage):
    """Find the sync word in `length` samples that begin `delay` samples after the mark."""

    kind: Literal["acquire"] = "acquire"
    word_at: SampleIndex
    delay: int = Field(ge=0, le=_MAX_SPAN_SAMPLES)
    length: Span


class Listen(SequencedCommand):
    """Track these beacons, and report the phase error of the device's last burst.

    The stages: "levelling" is gain setting, and "training" ends the acquisition. In a round, "sounding" goes
    with the pilots, and in "broadcast" the device's own packet follows the beacons. "closing" follows the
    last segment of the data, and "midway" each earlier one.
    """

    kind: Literal["listen"] = "listen"
    stage: Literal["levelling", "training", "sounding", "broadcast", "midway", "closing"]
    beacons_at: list[SampleIndex] = Field(min_length=1, max_length=64)
    wants_downlink: bool = False
    packet_at: SampleIndex | None = None


class SendPilot(SequencedCommand):
    kind: Literal["send_pilot"] = "send_pilot"
    at: SampleIndex
    advance_samples: Advance
    ranging: bool  # send the sync word in place of the pilot
    power_w: Power
    level_w: Power  # the data power to set the transmit gain for
    paid: bool  # from harvested energy. False only in calibration, which runs on bench power


class SendTone(ControlMessage):
    """For the power meter, on bench power."""

    kind: Literal["send_tone"] = "send_tone"
    at: SampleIndex
    length: Span
    power_w: Power
    cycles_per_sample: float = Field(ge=-0.5, le=0.5)


class Measure(SequencedCommand):
    """Measure the energy waveform, track the beacon after it, and credit the store.

    Calibration sends no beacon, and nothing is credited.
    """

    kind: Literal["measure"] = "measure"
    round: int | None  # None outside a round
    at: SampleIndex
    length: Span
    beacon_at: SampleIndex | None
    opening_beacon_at: SampleIndex | None = None  # one to track before the waveform


class SendPayload(ControlMessage):
    """Take this part of what the next step's source is to be given."""

    kind: Literal["payload"] = "payload"
    offset: int = Field(ge=0, le=MAX_MESSAGE_BYTES)
    content: Any = Field(None, exclude=True)  # bytes; cross a wire as a binary frame


class StartStep(ControlMessage):
    """Have the device's own source make its values, and get them ready for one of the built-in functions."""

    kind: Literal["start_step"] = "start_step"
    call: str = Field(max_length=64)  # tells these values from those of any other call
    step: int = Field(ge=-(2**53), le=2**53)
    payload_bytes: int = Field(ge=0)
    function: str = Field(max_length=64)
    value_range: tuple[float, float] | None
    bins: int | None
    capacity: int = Field(ge=128, le=MAX_DATA_SYMBOLS)  # the complex numbers that a round carries
    timeout_s: float = Field(gt=0)


class SkipLayers(ControlMessage):
    """Leave these layers out of the call's blocks, and describe the values anew, with the shared ones.

    Layers go by their numbers. Only a device whose description has `traits` knows this command.
    """

    kind: Literal["skip_layers"] = "skip_layers"
    call: str = Field(max_length=64)
    skipped: list[int] = Field(max_length=MAX_HELD_LAYERS)
    shared: list[int] = Field(max_length=MAX_HELD_LAYERS)


class Describe(ControlMessage):
    """Report the next page of the values' description, if they are ready."""

    kind: Literal["describe"] = "describe"
    call: str = Field(max_length=64)
    offset: int = Field(ge=0)


class HeldBlock(ControlMessage):
    """Which of its own values a device is to send, and the known numbers that it adds to them."""

    call: str = Field(max_length=64)
    number: int = Field(ge=0)
    scales: list[Annotated[float, Field(ge=0)]] = Field(max_length=MAX_HELD_LAYERS)
    known_seed: int = Field(ge=0)
    known_amplitude: float = Field(ge=0, le=1)
    stretch: tuple[int, int] = (0, MAX_DATA_SYMBOLS)  # the start and stop of a segment of its symbols


class DataCommand(SequencedCommand):
    """Send a coefficient times `symbols`: once, and only after the charge with the same sequence number.

    Long data may come in segments, which share the round's energy.
    """

    advance_samples: Advance
    piece: int = Field(0, ge=0, le=2**53)  # the segment's number, which must rise
    is_last: bool = True
    symbols: Any = Field(None, exclude=True)  # complex64; crosses a wire as a binary frame
    held: HeldBlock | None = None  # in their place


class SendData(DataCommand):
    kind: Literal["send_data"] = "send_data"
    round: int
    at: SampleIndex
    coefficient: tuple[float, float]


class SendAsBroadcast(DataCommand):
    """With the round, the time and the coefficient that the device has decoded from the round's packet."""

    kind: Literal["send_as_broadcast"] = "send_as_broadcast"


class Silence(ControlMessage):
    """Drop the bursts that are queued."""

    kind: Literal["silence"] = "silence"


class Trim(ControlMessage):
    """Move the transmit carrier by this much, on top of any trim since the set-up."""

    kind: Literal["trim"] = "trim"
    step_hz: float = Field(ge=-1e3, le=1e3)


StepCommand = SendPayload | StartStep | SkipLayers | Describe
Command = (
    Setup
    | SetLevels
    | Mark
    | Acquire
    | Listen
    | SendPilot
    | SendTone
    | Measure
    | SendData
    | SendAsBroadcast
    | Silence
    | Trim
    | StepCommand
)
AnyCommand = Annotated[Command, Field(discriminator="kind")]


class Batch(ControlMessage):
    """One command of any kind, or those of one frame: either what to transmit in it, or what to receive."""

    orders: list[AnyCommand] = Field(min_length=1, max_length=MAX_BATCH_COMMANDS)  # the commands
    in_flight: bool = False  # pipelined: other rounds are under way. If not, the device forgets all others

    @model_validator(mode="after")
    def _check_kinds(self) -> Self:
        kinds = ["send_data" if isinstance(each, DataCommand) else each.kind for each in self.orders]
        sends = set(kinds) <= {"send_pilot", "send_data"} and len(set(kinds)) == len(kinds)
        if len(kinds) > 1 and not sends and not set(kinds) <= {"listen", "measure"}:
            raise ValueError(
                "several commands must be one send_data and one send_pilot, or listen and measure"
            )
        return self


class Report(ControlMessage):
    """The first four fields always apply. Each group below answers the commands that it names."""

    lock: Lock = Lock.SEARCHING
    faults: list[Cause] = Field(default_factory=list)
    store_j: Power = 0.0
    error: str | None = Field(None, max_length=2000)
    # setup
    radio: RadioInfo | None = None
    # send_pilot, send_tone, send_data
    sent_w: Power = 0.0
    spent_j: Power = 0.0
    predicted_phase_var: Power = 0.0
    # listen, measure
    downlink_gain: Power = 0.0  # ‖g‖²
    downlink: list[tuple[float, float]] = Field(default_factory=list, max_length=MAX_ANTENNAS)
    # ‖Δg‖² / ‖g‖², without the common phase: since this round's sounding or, at a sounding, since the one
    # before. g is the downlink channel.
    channel_change: Power = 0.0
    channel_speed: Power = 0.0  # that ratio over the time squared, in 1/s², while g keeps changing
    carrier_offset_hz: float = 0.0  # the access point's carrier minus the device's
    carrier_offset_std_hz: Power = 0.0
    walk_var_per_s: Power = 0.0  # between the two oscillators: of the phase, in rad²
    wander_var_per_s: Power = 0.0  # and of the frequency, in (rad/s)²
    phase_error_rad: float = 0.0  # of the last burst, on average
    phase_sweep_rad: float = Field(0.0, ge=-1e12, le=1e12)  # by how much that error grew along the burst
    phase_spread_var: Power = 0.0  # about the average, the sweep included
    # listen, send_pilot
    gain_changed: bool = False
    wants_new_gain: bool = False  # but has held it, since other rounds are in the pipeline
    # measure, acquire
    received_w: Power = 0.0
    harvested_j: Power = 0.0
    available_w: Power = 0.0  # the most that |b|² may be in this round
    # payload, start_step, skip_layers, describe
    description: str = Field("", max_length=DESCRIPTION_PAGE_LETTERS)
    is_described: bool = False  # that page is the last
    no_values: str | None = Field(None, max_length=2000)  # why it has none for this step

    @property
    def downlink_vector(self) -> ComplexArray:
        return np.array([complex(*gain) for gain in self.downlink])


class Heading(ControlMessage):
    device: str = Field(max_length=64)
    session: str = Field("", max_length=64)
    serial: int = Field(0, ge=0)
    refusal: str | None = Field(None, max_length=2000)  # why the last message could not be taken


class Envelope(Heading):
    """Carries commands or their reports under the same serial number. With neither, a device says hello."""

    version: Literal[1, 2] = 1  # a hello or a refusal goes in version 1, which every release reads
    batch: Batch | None = None
    reports: list[Report] = Field([], max_length=MAX_BATCH_COMMANDS)

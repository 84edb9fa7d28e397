"""The control protocol's frames: one JSON header, and for data orders a frame of complex64 symbols."""

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, ValidationError

from hil.limits import MAX_DATA_SYMBOLS, MAX_HEADER_BYTES
from hil.protocol.messages import ControlMessage, Order, Report, SendData

PROTOCOL_VERSION = 1
MAX_FRAME_BYTES = 8 * MAX_DATA_SYMBOLS
MAX_WIRE_BYTES = MAX_FRAME_BYTES + 1024  # CURVE adds to each frame
_MOST_SYMBOL_AMPLITUDE = 1e3


class MalformedMessage(ValueError):
    pass


class Envelope(ControlMessage):
    """Carries an order or its report under the same serial number. With neither, a device says hello."""

    version: Literal[1] = 1
    device: str = Field(max_length=64)
    session: str = Field("", max_length=64)
    serial: int = Field(0, ge=0)
    order: Annotated[Order, Field(discriminator="kind")] | None = None
    report: Report | None = None
    refusal: str | None = Field(None, max_length=2000)  # why the last message could not be taken


def encode(envelope: Envelope) -> list[bytes]:
    frames = [envelope.model_dump_json().encode()]
    if isinstance(envelope.order, SendData):
        frames.append(np.asarray(envelope.order.symbols, "<c8").tobytes())
    return frames


def decode(frames: Sequence[bytes]) -> Envelope:
    if not frames or len(frames[0]) > MAX_HEADER_BYTES:
        raise MalformedMessage(f"a message must begin with a JSON header of at most {MAX_HEADER_BYTES} bytes")
    try:
        envelope = Envelope.model_validate_json(frames[0])
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))[:200] or "header"
        raise MalformedMessage(
            f"{where}: {first['msg'][:500]} (control protocol version {PROTOCOL_VERSION})"
        ) from None
    if len(frames) != 1 + isinstance(envelope.order, SendData):
        raise MalformedMessage("a data order has two frames, and every other message has one")
    if not isinstance(envelope.order, SendData):
        return envelope
    if not 0 < len(frames[1]) <= MAX_FRAME_BYTES or len(frames[1]) % 8:
        raise MalformedMessage(f"the second frame must hold 1 to {MAX_DATA_SYMBOLS} complex64 symbols")
    symbols = np.frombuffer(frames[1], "<c8")
    if not np.all(np.abs(symbols.view("<f4")) <= _MOST_SYMBOL_AMPLITUDE):
        raise MalformedMessage("the symbols must be finite, and of about unit power")
    return envelope.model_copy(update={"order": envelope.order.model_copy(update={"symbols": symbols})})

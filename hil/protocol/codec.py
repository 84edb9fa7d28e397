"""The control protocol's frames: one JSON header, then any complex64 symbols or payload bytes.

Version 2 carries a batch of orders, or their reports. Version 1 carries one, without the fields that came
after release 0.1.0. Both read into the same `Envelope`.
"""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Discriminator, Field, Tag, TypeAdapter, ValidationError

from hil.limits import MAX_DATA_SYMBOLS, MAX_HEADER_BYTES
from hil.protocol.messages import (
    MAX_BATCH_COMMANDS,
    AnyCommand,
    Batch,
    Command,
    ControlMessage,
    DataCommand,
    Report,
    SendPayload,
)
from hil.units import ComplexArray

MAX_FRAME_BYTES = 8 * MAX_DATA_SYMBOLS
MAX_WIRE_BYTES = MAX_FRAME_BYTES + 1024  # CURVE adds to each frame
_MOST_SYMBOL_AMPLITUDE = 1e3
_NOT_IN_VERSION_1 = {
    "order": {
        "ticket",
        "piece",
        "is_last",
        "opening_beacon_at",
        "has_real_symbols",
        "boards",
        "packet_at",
        "held",
    },
    "report": {
        "wants_new_gain",
        "channel_speed",
        "walk_var_per_s",
        "wander_var_per_s",
        "phase_sweep_rad",
        "description",
        "is_described",
        "no_values",
    },
}


class MalformedMessage(ValueError):
    pass


class _Heading(ControlMessage):
    device: str = Field(max_length=64)
    session: str = Field("", max_length=64)
    serial: int = Field(0, ge=0)
    refusal: str | None = Field(None, max_length=2000)  # why the last message could not be taken


class Envelope(_Heading):
    """Carries orders or their reports under the same serial number. With neither, a device says hello."""

    version: Literal[1, 2] = 1
    batch: Batch | None = None
    reports: list[Report] = Field([], max_length=MAX_BATCH_COMMANDS)


class _Version1(_Heading):
    version: Literal[1] = 1
    order: AnyCommand | None = None
    report: Report | None = None


class _Version2(Envelope):
    version: Literal[2]


_READER: TypeAdapter[_Version1 | _Version2] = TypeAdapter(
    Annotated[
        Annotated[_Version1, Tag("1")] | Annotated[_Version2, Tag("2")],
        Discriminator(
            lambda header: str(header.get("version", 1)) if isinstance(header, dict) else "1",
            custom_error_type="version",
            custom_error_message="the version must be 1 or 2",
        ),
    ]
)


def encode(envelope: Envelope) -> list[bytes]:
    orders = envelope.batch.orders if envelope.batch else []
    binary = [_binary(order) for order in orders if _has_frame(order)]
    if envelope.version == 2:
        return [envelope.model_dump_json().encode(), *binary]
    assert len(orders) <= 1 and len(envelope.reports) <= 1, "version 1 carries no batches"
    order, report = next(iter(orders), None), next(iter(envelope.reports), None)
    single = _Version1(**_heading_of(envelope), order=order, report=report)
    return [single.model_dump_json(exclude=_NOT_IN_VERSION_1).encode(), *binary]


def decode(frames: Sequence[bytes]) -> Envelope:
    if not frames or len(frames[0]) > MAX_HEADER_BYTES:
        raise MalformedMessage(f"a message must begin with a JSON header of at most {MAX_HEADER_BYTES} bytes")
    try:
        envelope = _as_envelope(_READER.validate_json(frames[0]))
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"][1:]))[:200] or "header"
        raise MalformedMessage(f"{where}: {first['msg'][:500]} (control protocol, version 1 or 2)") from None
    orders = envelope.batch.orders if envelope.batch else []
    if len(frames) != 1 + any(map(_has_frame, orders)):
        raise MalformedMessage(
            "a message with symbols or a payload has two frames, and every other message has one"
        )
    for position, order in enumerate(orders):
        if isinstance(order, SendPayload):
            orders[position] = order.model_copy(update={"content": frames[1]})
        elif _has_frame(order):
            orders[position] = order.model_copy(update={"symbols": _symbols(frames[1])})
    return envelope


def _has_frame(order: Command) -> bool:
    return isinstance(order, SendPayload) or (isinstance(order, DataCommand) and order.held is None)


def _binary(order: Command) -> bytes:
    if isinstance(order, DataCommand):
        return np.asarray(order.symbols, "<c8").tobytes()
    assert isinstance(order, SendPayload)
    return order.content


def _as_envelope(message: _Version1 | _Version2) -> Envelope:
    if isinstance(message, Envelope):
        return message
    batch, reports = (
        message.order and Batch(orders=[message.order]),
        [message.report] if message.report else [],
    )
    return Envelope(**_heading_of(message), batch=batch, reports=reports)


def _heading_of(message: _Heading) -> dict[str, Any]:
    return {name: getattr(message, name) for name in _Heading.model_fields}


def _symbols(frame: bytes) -> ComplexArray:
    if not 0 < len(frame) <= MAX_FRAME_BYTES or len(frame) % 8:
        raise MalformedMessage(f"the second frame must hold 1 to {MAX_DATA_SYMBOLS} complex64 symbols")
    symbols = np.frombuffer(frame, "<c8")
    if not np.all(np.abs(symbols.view("<f4")) <= _MOST_SYMBOL_AMPLITUDE):
        raise MalformedMessage("the symbols must be finite, and of about unit power")
    return symbols

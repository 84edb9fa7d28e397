"""The control protocol's frames: one JSON header, then any complex64 symbols or payload bytes.

Version 2 carries a batch of commands, or their reports. Version 1 is in `legacy`. Both give an `Envelope`.
"""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Discriminator, Tag, TypeAdapter, ValidationError

from hil.limits import MAX_DATA_SYMBOLS, MAX_HEADER_BYTES
from hil.protocol.legacy import LATER_SETUP_KEYS, Version1, version_1_header
from hil.protocol.messages import Command, DataCommand, Envelope, SendPayload
from hil.units import ComplexArray

MAX_FRAME_BYTES = 8 * MAX_DATA_SYMBOLS
MAX_WIRE_BYTES = MAX_FRAME_BYTES + 1024  # CURVE adds to each frame
_MAX_SYMBOL_AMPLITUDE = 1e3  # far above any peak of unit-power symbols
_NOT_IN_VERSION_2: dict[str, Any] = {"batch": {"orders": {0: LATER_SETUP_KEYS}}}  # a set-up comes alone


class MalformedMessage(ValueError):
    pass


class _Version2(Envelope):
    version: Literal[2]


_READER: TypeAdapter[Version1 | _Version2] = TypeAdapter(
    Annotated[
        Annotated[Version1, Tag("1")] | Annotated[_Version2, Tag("2")],
        Discriminator(
            lambda header: str(header.get("version", 1)) if isinstance(header, dict) else "1",
            custom_error_type="version",
            custom_error_message="the version must be 1 or 2",
        ),
    ]
)


def encode(envelope: Envelope) -> list[bytes]:
    commands = envelope.batch.orders if envelope.batch else []
    binary = [_binary(command) for command in commands if _has_frame(command)]
    if envelope.version == 1:
        return [version_1_header(envelope).encode(), *binary]
    return [envelope.model_dump_json(exclude=_NOT_IN_VERSION_2).encode(), *binary]


def decode(frames: Sequence[bytes]) -> Envelope:
    if not frames or len(frames[0]) > MAX_HEADER_BYTES:
        raise MalformedMessage(f"a message must begin with a JSON header of at most {MAX_HEADER_BYTES} bytes")
    try:
        message = _READER.validate_json(frames[0])
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"][1:]))[:200] or "header"
        raise MalformedMessage(f"{where}: {first['msg'][:500]} (control protocol, version 1 or 2)") from None
    envelope = message.as_envelope() if isinstance(message, Version1) else message
    commands = envelope.batch.orders if envelope.batch else []
    if len(frames) != 1 + any(map(_has_frame, commands)):
        raise MalformedMessage(
            "a message with symbols or a payload has two frames, and every other message has one"
        )
    for position, command in enumerate(commands):
        if isinstance(command, SendPayload):
            commands[position] = command.model_copy(update={"content": frames[1]})
        elif _has_frame(command):
            commands[position] = command.model_copy(update={"symbols": _symbols(frames[1])})
    return envelope


def _has_frame(command: Command) -> bool:
    return isinstance(command, SendPayload) or (isinstance(command, DataCommand) and command.held is None)


def _binary(command: Command) -> bytes:
    if isinstance(command, DataCommand):
        return np.asarray(command.symbols, "<c8").tobytes()
    assert isinstance(command, SendPayload)
    return command.content


def _symbols(frame: bytes) -> ComplexArray:
    if not 0 < len(frame) <= MAX_FRAME_BYTES or len(frame) % 8:
        raise MalformedMessage(f"the second frame must hold 1 to {MAX_DATA_SYMBOLS} complex64 symbols")
    symbols = np.frombuffer(frame, "<c8")
    if not np.all(np.abs(symbols.view("<f4")) <= _MAX_SYMBOL_AMPLITUDE):
        raise MalformedMessage("the symbols must be finite, and of about unit power")
    return symbols

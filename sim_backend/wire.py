"""The simulator's ZMQ framing: a JSON header, then at most one frame of complex samples."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import zmq
from numpy.typing import NDArray

VERSION = 1
MAX_HEADER_BYTES = 1 << 16
MAX_SAMPLE_BYTES = 1 << 28
MAX_WINDOWS = 64  # in one request
_MORE = int(zmq.SNDMORE)
_DTYPES: dict[str, np.dtype] = {"complex64": np.dtype("<c8"), "complex128": np.dtype("<c16")}

Samples = NDArray[np.complexfloating]


class MessageError(ValueError):
    """A message is malformed, too large, or asks for what cannot be done."""


@dataclass(frozen=True)
class Message:
    header: dict[str, Any]
    samples: Samples | None = None

    def integer(self, key: str, least: int, most: int) -> int:
        value = self.header.get(key)
        if type(value) is not int or not least <= value <= most:
            raise MessageError(f"{key} must be an integer from {least} to {most}, not {value!r:.40}")
        return value

    def number(self, key: str, least: float, most: float) -> float:
        value = self.header.get(key)
        if not isinstance(value, int | float) or isinstance(value, bool) or not least <= value <= most:
            raise MessageError(f"{key} must be a number from {least:g} to {most:g}, not {value!r:.40}")
        return float(value)

    def pairs(self, key: str, least: int, most: int) -> list[tuple[int, int]]:
        value = self.header.get(key)
        if isinstance(value, list) and len(value) <= MAX_WINDOWS:
            pairs = [(each[0], each[1]) for each in value if isinstance(each, list) and len(each) == 2]
            numbers = [number for pair in pairs for number in pair]
            if len(pairs) == len(value) and all(type(n) is int and least <= n <= most for n in numbers):
                return pairs
        raise MessageError(
            f"{key} must be a list of at most {MAX_WINDOWS} pairs of counts, not {value!r:.40}"
        )

    def choice(self, key: str, choices: Any) -> str:
        value = self.header.get(key)
        if not isinstance(value, str) or value not in choices:
            raise MessageError(f"{key} must be one of {', '.join(choices)}, not {value!r:.40}")
        return value


def check_size(size_bytes: int) -> None:
    if size_bytes > MAX_SAMPLE_BYTES:
        raise MessageError(
            f"{size_bytes} bytes of samples are past the limit of {MAX_SAMPLE_BYTES}; use shorter bursts"
        )


def encode(message: Message) -> list[Any]:
    header = {"version": VERSION, **message.header}
    if message.samples is None:
        return [json.dumps(header).encode()]
    check_size(message.samples.nbytes)
    name = f"complex{8 * message.samples.itemsize}"
    header |= {"dtype": name, "shape": message.samples.shape}
    return [json.dumps(header).encode(), np.ascontiguousarray(message.samples, _DTYPES[name])]


def decode(frames: list[Any]) -> Message:
    """Parse the frames of one message. The samples share the last frame's memory."""
    if len(frames) not in (1, 2):
        raise MessageError(f"a message is a header and at most one sample frame, not {len(frames)} frames")
    message = Message(_decode_header(frames[0]))
    if len(frames) == 1:
        return message
    check_size(len(frames[1]))
    dtype = _DTYPES[message.choice("dtype", _DTYPES)]
    match message.header.get("shape"):
        case [int(rows), int(columns)] if rows > 0 and columns > 0:
            if rows * columns * dtype.itemsize == len(frames[1]):
                samples = np.frombuffer(frames[1], dtype).reshape(int(rows), int(columns))
                return Message(message.header, samples)
    raise MessageError(f"shape must be two positive integers that fit the frame of {len(frames[1])} bytes")


def send(socket: zmq.Socket, frames: list[Any]) -> None:
    """Copying a frame costs less than the thread that pyzmq needs to lend one."""
    for frame in frames[:-1]:
        socket.send(frame, _MORE)
    socket.send(frames[-1])


def receive(socket: zmq.Socket) -> list[memoryview]:
    """Like `send`, this takes half the time of pyzmq's multipart method."""
    frames = [socket.recv(copy=False)]
    while frames[-1].more:
        frames.append(socket.recv(copy=False))
    return [frame.buffer for frame in frames]


def _decode_header(frame: Any) -> dict[str, Any]:
    if len(frame) > MAX_HEADER_BYTES:
        raise MessageError(f"the header of {len(frame)} bytes is past the limit of {MAX_HEADER_BYTES}")
    try:
        header = json.loads(bytes(frame).decode())
    except (ValueError, RecursionError):
        raise MessageError("the header is not JSON in UTF-8") from None
    if not isinstance(header, dict):
        raise MessageError("the header is not a JSON object")
    version = header.get("version")
    if type(version) is not int or version != VERSION:
        raise MessageError(
            f"protocol version {version!r:.20} is not {VERSION}; run the same release on both sides"
        )
    return header

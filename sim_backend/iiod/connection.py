"""One client connection, speaking the text protocol of iiod 0.x."""

import asyncio
import errno
import time
from collections.abc import Callable
from dataclasses import dataclass

from sim_backend.iiod.attributes import Attribute, IioDevice, Refusal, integer
from sim_backend.iiod.board import Board
from sim_backend.iiod.clock import Clock
from sim_backend.iiod.stream import MAX_KERNEL_BLOCKS, Client, Stream

MAX_LINE_BYTES = 1024
MAX_VALUE_BYTES = 1 << 16
_VERSION = b"0.25.emulate\n"
_HANDOVER_S = 0.05  # a buffer's last owner may have hung up an instant ago


@dataclass
class Faults:
    stalled_until: float = 0.0
    short_reads: int = 0


class Connection:
    def __init__(
        self,
        board: Board,
        clock: Clock,
        faults: Faults,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
    ) -> None:
        self._board, self._clock, self._faults = board, clock, faults
        self._reader, self._writer = reader, writer
        self._owned: dict[Stream, Client] = {}

    async def serve(self) -> None:
        try:
            while (words := await self._next_command()) != ["EXIT"]:
                try:
                    await self._execute(words)
                except Refusal as refusal:
                    await self._reply(-refusal.code)
                await asyncio.sleep(0)  # a flood of commands must not stop the clock
        except (OSError, asyncio.IncompleteReadError):
            pass
        finally:
            for stream, client in self._owned.items():
                self._board.close_stream(stream, client)
            self._writer.close()

    async def _next_command(self) -> list[str]:
        """An overlong line comes back as no words, which is no command."""
        overlong = False
        while True:
            try:
                line = await self._reader.readuntil(b"\n")
            except asyncio.LimitOverrunError as error:
                await self._reader.readexactly(error.consumed)
                overlong = True
                continue
            if overlong or len(line) > MAX_LINE_BYTES:
                return []
            if words := line.decode("ascii", "replace").split():
                return [words[0].upper(), *words[1:]]

    async def _execute(self, words: list[str]) -> None:
        match words:
            case ["PRINT"]:
                await self._reply_text(self._board.xml)
            case ["VERSION"]:
                await self._send(_VERSION)
            case ["TIMEOUT", milliseconds]:
                integer(milliseconds, 0, 1 << 32)
                await self._reply(0)
            case ["READ", device, *place]:
                await self._reply_text(str((await self._reach(device, place)).read()))
            case ["WRITE", device, *place, size]:
                await self._write(device, place, size)
            case ["GETTRIG", device]:
                self._device(device)
                raise Refusal(errno.ENOENT)
            case ["SET", device, "BUFFERS_COUNT", count]:
                await self._set_blocks(self._stream(device), integer(count, 1, MAX_KERNEL_BLOCKS))
            case ["OPEN", device, samples, mask, *mode] if mode in ([], ["CYCLIC"]):
                client = Client(integer(samples, 1, 1 << 62), integer(mask, 1, 1 << 32, 16), bool(mode))
                await self._open(self._stream(device), client)
            case ["CLOSE", device]:
                stream = self._own_stream(device)
                self._board.close_stream(stream, self._owned.pop(stream))
                await self._reply(0)
            case ["READBUF", device, size]:
                await self._read_block(self._block_bytes(device, self._board.adc, size))
            case ["WRITEBUF", device, size]:
                await self._write_block(self._block_bytes(device, self._board.dac, size))
            case _:
                raise Refusal

    async def _write(self, device: str, place: list[str], size_text: str) -> None:
        size = integer(size_text, 0, 1 << 64)
        if size > MAX_VALUE_BYTES:
            # The value follows unasked, and would be taken for commands.
            await self._reply(-errno.EFBIG)
            raise ConnectionAbortedError
        value = (await self._reader.readexactly(size)).partition(b"\0")[0].decode("ascii", "replace").strip()
        attribute = await self._reach(device, place)
        if place[-1] == "direct_reg_access":  # polled all the time, and changes nothing on the air
            attribute.write(value)
        else:
            with self._board.changing():
                attribute.write(value)
            await self._until(lambda: not self._board.is_calibrating)
        await self._reply(size)

    async def _reach(self, device: str, place: list[str]) -> Attribute:
        """The kernel driver holds its lock through a calibration, so every client's settings wait for it."""
        attribute = _attribute(self._device(device), place)
        if place[0] != "DEBUG":
            await self._until(lambda: not self._board.is_calibrating)
        return attribute

    async def _set_blocks(self, stream: Stream, count: int) -> None:
        """A running stream keeps its count, and iiod reports success all the same."""
        await self._handover(lambda: not stream.is_open)
        if not stream.is_open:
            stream.kernel_blocks = count
        await self._reply(0)

    async def _open(self, stream: Stream, client: Client) -> None:
        if stream in self._owned:
            raise Refusal(errno.EBUSY)
        await self._handover(lambda: stream.admits(client))
        with self._board.changing():
            stream.open(client)
        self._owned[stream] = client
        await self._reply(0)

    async def _handover(self, is_free: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _HANDOVER_S
        await self._until(lambda: is_free() or time.monotonic() > deadline)

    async def _read_block(self, size: int) -> None:
        adc = self._board.adc
        client = self._owned[adc]
        adc.ask(client)
        await self._until(lambda: adc.has_block(client))
        mask, block = adc.take(client)
        ending = b""
        if self._faults.short_reads and size > client.sample_bytes:
            self._faults.short_reads -= 1
            size, ending = size // client.sample_bytes // 2 * client.sample_bytes, b"0\n"
        await self._send(b"%d\n%08x\n" % (size, mask), block.data.cast("B")[:size], ending)

    async def _write_block(self, size: int) -> None:
        dac = self._board.dac
        await self._reply(0)
        dac.push(self._owned[dac], await self._reader.readexactly(size))
        await self._until(dac.has_room)
        await self._reply(size)

    def _block_bytes(self, device: str, stream: Stream, size_text: str) -> int:
        if self._own_stream(device) is not stream:
            raise Refusal
        client = self._owned[stream]
        size = integer(size_text, 1, client.samples * client.sample_bytes)
        if size % client.sample_bytes:
            raise Refusal
        return size

    def _device(self, name: str) -> IioDevice:
        for device_id, device in self._board.devices.items():
            if name in (device_id, device.name):
                return device
        raise Refusal(errno.ENODEV)

    def _stream(self, device: str) -> Stream:
        stream = self._board.streams.get(self._device(device).name)
        if stream is None:
            raise Refusal
        return stream

    def _own_stream(self, device: str) -> Stream:
        stream = self._stream(device)
        if stream not in self._owned:
            raise Refusal(errno.EBADF)
        return stream

    def _has_hung_up(self) -> bool:
        return self._reader.at_eof() or self._writer.is_closing()

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():  # another client may undo it before this one's turn
            if self._has_hung_up():
                raise ConnectionResetError
            await self._clock.until(lambda: condition() or self._has_hung_up())

    async def _reply(self, code: int) -> None:
        await self._send(b"%d\n" % code)

    async def _reply_text(self, text: str) -> None:
        value = text.encode()
        await self._send(b"%d\n%b\n" % (len(value), value))

    async def _send(self, *parts: bytes | memoryview) -> None:
        await self._until(lambda: time.monotonic() >= self._faults.stalled_until)
        self._writer.write(b"".join(parts))
        await self._writer.drain()


def _attribute(device: IioDevice, place: list[str]) -> Attribute:
    match place:
        case [name]:
            attributes = device.attributes
        case ["DEBUG", name]:
            attributes = device.debug
        case ["INPUT" | "OUTPUT" as direction, channel_id, name]:
            wanted = channel_id, direction == "OUTPUT"
            channel = next((each for each in device.channels if (each.id, each.output) == wanted), None)
            if channel is None:
                raise Refusal(errno.ENXIO)
            attributes = channel.attributes
        case _:
            raise Refusal
    if name not in attributes:
        raise Refusal(errno.ENOENT)
    return attributes[name]

"""The requests of the ZMQ protocol. docs/simulator.md describes each."""

import secrets
import traceback
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, Protocol

import numpy as np

from sim_backend import wire
from sim_backend.meter import Meter, radiated_w, received_w
from sim_backend.station import Station
from sim_backend.timed_radio import TimedRadio
from sim_backend.wire import Message, MessageError
from sim_backend.world import World

_LARGEST_COUNT = 1 << 53

Handlers = dict[str, Callable[[Message], Message | dict[str, Any] | None]]


class ServedRadio(Protocol):
    """What the scene and the truth need of a radio, whether ZMQ or iiod serves it."""

    station: Station

    def retune(self) -> None: ...

    def slip(self, kind: str) -> None: ...

    def pending_power_w(self) -> float: ...

    def station_count(self, count: int) -> int:
        """The station's sample index for one of the client's."""


def answer(handlers: Handlers, frames: list[Any]) -> list[Any]:
    """Never raises: whatever a client sends, the server goes on."""
    try:
        request = wire.decode(frames)
        reply = handlers[request.choice("op", handlers)](request)
        return wire.encode(reply if isinstance(reply, Message) else Message(reply or {}))
    except MessageError as error:
        return wire.encode(Message({"error": str(error), "kind": "request"}))
    except _RestartedError:
        return wire.encode(
            Message({"error": "it has restarted since the radio was opened", "kind": "restarted"})
        )
    except _UnpluggedError:
        return wire.encode(Message({"error": "the radio is unplugged", "kind": "unplugged"}))
    except Exception as error:
        traceback.print_exc()
        return wire.encode(Message({"error": f"it failed with {error!r:.200}", "kind": "internal"}))


class _RestartedError(Exception):
    pass


class _UnpluggedError(Exception):
    pass


class Service:
    def __init__(self, world: World, radios: Sequence[ServedRadio]) -> None:
        """`radios` are in the order of the stations."""
        self._world, self._radios = world, radios
        self._boards = [radio for radio in radios if not radio.station.is_device]
        self._meter = Meter(world)
        self._session = secrets.token_hex(8)

    def bench_handlers(self) -> Handlers:
        return {
            "open": self._open,
            "now": lambda request: {"count": self._opened(request).now()},
            "transmit": self._transmit,
            "capture": self._capture,
            "transmit_many": self._transmit_many,
            "capture_many": self._capture_many,
            "set_tx_gain": lambda request: {"gain_db": self._opened(request).set_tx_gain(_gain(request))},
            "set_rx_gain": lambda request: {"gain_db": self._opened(request).set_rx_gain(_gain(request))},
            "take_slips": lambda request: {"flags": self._opened(request).take_slips()},
            "mute": lambda request: self._opened(request).mute(),
            "radiated_dbm": lambda request: {"power_dbm": self._meter.radiated_dbm(*self._port(request))},
            "incident_dbm": lambda request: {"power_dbm": self._meter.incident_dbm(*self._port(request))},
            "next_channel": self._next_channel,
            "retune": self._retune,
            "slip": self._slip,
            "plug": self._plug,
            "interfere": self._interfere,
            "block": self._block,
        }

    def truth_handlers(self) -> Handlers:
        world = self._world
        return {
            "channels": self._channels,
            "energy": self._energy,
            "radiated_w": lambda request: {"power_w": radiated_w(*self._window(request)).tolist()},
            "received_w": lambda request: {"power_w": received_w(world, *self._window(request)).tolist()},
            "air_power_w": self._air_power,
            "chains": self._chains,
        }

    def _named(self, request: Message) -> list[ServedRadio]:
        return [self._radios[index] for index in named_stations(self._world, request)]

    def _timed(self, request: Message) -> TimedRadio:
        radio, *others = self._named(request)
        if not isinstance(radio, TimedRadio):
            raise MessageError("this simulator serves its radios over iiod; open them by URI")
        if others:
            raise MessageError(f"the access point has {len(self._boards)} boards; name one with board")
        return radio

    def _plugged_in(self, request: Message) -> TimedRadio:
        if not (radio := self._timed(request)).is_plugged_in:
            raise _UnpluggedError
        return radio

    def _opened(self, request: Message) -> TimedRadio:
        if not isinstance(request.header.get("session"), str):
            raise MessageError("session must be the text that open gave")
        if request.header["session"] != self._session:
            raise _RestartedError
        return self._plugged_in(request)

    def _port(self, request: Message) -> tuple[Station, int]:
        ports = [
            (each.station, port) for each in self._named(request) for port in range(each.station.antennas)
        ]
        return ports[request.integer("port", 0, len(ports) - 1)]

    def _window(self, request: Message) -> tuple[Station, int, int]:
        radio = self._timed(request)
        start, length = radio.station_count(_start(request)), _length(request)
        wire.check_size(8 * radio.station.antennas * length)
        if start < radio.station.count_at(self._world.horizon):
            raise MessageError("that window is no longer held; ask within two seconds of it")
        return radio.station, start, length

    def _open(self, request: Message) -> dict[str, Any]:
        return {
            "info": self._plugged_in(request).open(),
            "session": self._session,
            "ops": list(self.bench_handlers()),
        }

    def _transmit(self, request: Message) -> dict[str, Any]:
        if request.samples is None:
            raise MessageError("transmit needs a sample frame")
        return {"flags": self._opened(request).transmit(_start(request), request.samples)}

    def _capture(self, request: Message) -> Message:
        radio = self._opened(request)
        samples, flags = radio.capture(_start(request), _length(request))
        return Message({"flags": flags, "slipped": radio.has_slipped}, samples)

    def _transmit_many(self, request: Message) -> dict[str, Any]:
        radio, windows = self._opened(request), _windows(request)
        ends = list(accumulate(length for _, length in windows))
        if request.samples is None or request.samples.shape[1] != ends[-1]:
            raise MessageError("transmit_many needs a sample frame as long as its windows together")
        bursts = np.hsplit(request.samples, ends[:-1])
        return {
            "flags": [radio.transmit(start, burst) for (start, _), burst in zip(windows, bursts, strict=True)]
        }

    def _capture_many(self, request: Message) -> Message:
        radio, windows = self._opened(request), _windows(request)
        wire.check_size(8 * radio.station.antennas * sum(length for _, length in windows))
        samples, flags = zip(*(radio.capture(*window) for window in windows), strict=True)
        return Message({"flags": flags, "slipped": radio.has_slipped}, np.hstack(samples))

    def _next_channel(self, request: Message) -> dict[str, Any]:
        steps = request.integer("steps", 1, 1 << 40) if "steps" in request.header else 1
        self._world.next_channel(steps)
        return {"steps": steps}

    def _retune(self, request: Message) -> None:
        for radio in self._named(request):
            radio.retune()

    def _slip(self, request: Message) -> None:
        for radio in self._named(request):
            radio.slip(request.choice("kind", ("overflow", "underflow")))

    def _plug(self, request: Message) -> None:
        self._timed(request).plug(request.choice("state", ("in", "out")) == "in")

    def _interfere(self, request: Message) -> None:
        power_w = 10 ** (request.number("power_dbm", -300, 100) / 10 - 3)
        timing_s = request.number("delay_s", 0, 86_400), request.number("duration_s", 0, 86_400)
        edge_hz = self._world.settings.sample_rate_hz / 2
        tone_hz = request.number("tone_hz", -edge_hz, edge_hz) if "tone_hz" in request.header else None
        for index in named_stations(self._world, request):
            self._world.interfere(index, power_w, *timing_s, tone_hz)

    def _block(self, request: Message) -> None:
        self._world.block(
            request.integer("radio", 1, self._world.settings.devices), request.number("loss_db", 0, 400)
        )

    def _channels(self, request: Message) -> Message:
        offset_hz = request.number("offset_hz", -1e9, 1e9) if "offset_hz" in request.header else 0.0
        energy = self._energy(request) if "spans" in request.header else {}
        wanted = self._world.air.channels[: 2 if request.header.get("with_downlink") is True else 1]
        return Message(energy, np.vstack([each.response(self._world.now, offset_hz) for each in wanted]))

    def _energy(self, request: Message) -> dict[str, Any]:
        self._world.settle_energy()
        ledger = self._world.ledger
        assert ledger, "the truth is served only when it is kept"
        received_j, radiated_j = ledger.received_j, ledger.radiated_j
        if "spans" in request.header:
            radio = self._boards[_board(self._world, request) or 0]
            spans = request.pairs("spans", -_LARGEST_COUNT, _LARGEST_COUNT)
            times = [[radio.station.time_of(radio.station_count(count)) for count in span] for span in spans]
            received_j, radiated_j = ledger.within([(first, last) for first, last in times])
        return {"received_j": received_j.tolist(), "radiated_j": radiated_j.tolist()}

    def _air_power(self, _: Message) -> dict[str, Any]:
        def tones_w(radio: ServedRadio, leakage: bool) -> float:
            return float(
                sum(tone.power_w.sum() for tone in radio.station.tones if tone.is_leakage == leakage)
            )

        numbers = [radio.station.radio for radio in self._radios]
        signal_w = [radio.pending_power_w() + tones_w(radio, False) for radio in self._radios]
        leakage_w = [tones_w(radio, True) for radio in self._radios]
        return {
            "signal_w": np.bincount(numbers, signal_w).tolist(),
            "leakage_w": np.bincount(numbers, leakage_w).tolist(),
        }

    def _chains(self, _: Message) -> Message:
        fronts = [station.frontend for station in self._world.air.boards + self._world.air.devices]
        return Message({}, np.hstack([[front.tx.errors(), front.rx.errors()] for front in fronts]))


def named_stations(world: World, request: Message) -> list[int]:
    """The indices of those that a request means. Radio 0 is all the boards, unless `board` names one."""
    if radio := request.integer("radio", 0, world.settings.devices):
        return [radio]
    boards, board = [each.index for each in world.air.boards], _board(world, request)
    return boards if board is None else [boards[board]]


def _board(world: World, request: Message) -> int | None:
    return request.integer("board", 0, len(world.air.boards) - 1) if "board" in request.header else None


def _start(request: Message) -> int:
    return request.integer("start", -_LARGEST_COUNT, _LARGEST_COUNT)


def _windows(request: Message) -> list[tuple[int, int]]:
    windows = request.pairs("windows", -_LARGEST_COUNT, _LARGEST_COUNT)
    if not windows or any(length < 1 for _, length in windows):
        raise MessageError("windows must hold at least one [start, length], and each length must be positive")
    return windows


def _length(request: Message) -> int:
    return request.integer("length", 1, _LARGEST_COUNT)


def _gain(request: Message) -> float:
    return request.number("gain_db", -1000, 1000)

"""A radio under test, and a radio at the link's other end to hear it and be heard."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import pytest

from hil.config.schema import Config
from hil.errors import InputError
from hil.phy.bursts import SyncSignals, known_symbols
from hil.phy.detection import FoundBurst, find_bursts
from hil.phy.oscillator import search_range_hz
from hil.phy.pulse import TAIL_SAMPLES
from hil.radio.protocol import Radio, RadioFlag
from hil.radio.safety import named_boards
from hil.testbed.radios import Radios
from hil.units import ComplexArray, to_db, w_to_dbm

_Result = TypeVar("_Result")
_AMPLITUDE = 0.25  # of full scale, so that twice the burst does not clip
BURST = _AMPLITUDE * SyncSignals(1).burst(known_symbols(1, 128, variant=3).symbols, TAIL_SAMPLES)[1][0]
GAP = 2 * len(BURST)
_BACKOFF_DB = 10  # under each radio's power limit
_UNSTATED_LIMIT_DBM = 0.0  # for a simulated device
_FULL_SCALES_DBM = (0, -20, -40, -60, -80)  # tried in turn, until the other radio is loud enough
_MIN_SNR_DB = 25  # which reads a level to a tenth of a decibel, and leaves room to lower it
_MIN_SLACK_S = 0.03  # two radios' `now()` are the same moment to within a block and the link's delay
_TRIES = 6


@dataclass(frozen=True)
class End:
    open: Callable[[], Radio]
    limit_dbm: float


class Pair:
    def __init__(self, stack: ExitStack, tested: End, other: End, margin_s: float) -> None:
        self._stack, self._ends = stack, (tested, other)
        self.radio, self.other = (stack.enter_context(closing(end.open())) for end in self._ends)
        rate_hz = self.radio.info.sample_rate_hz
        self._margin, self._slack = round(margin_s * rate_hz), round((margin_s + _MIN_SLACK_S) * rate_hz)
        self._rx_gains_db: dict[bool, float] = {}

    def reopen(self) -> None:
        self.radio = self._stack.enter_context(closing(self._ends[0].open()))

    def soon(self, radio: Radio) -> int:
        """The earliest sample index at which the controller would start a burst."""
        return radio.now() + radio.info.lead_samples + self._margin

    def unmute(self, radio: Radio, change_db: float = 0.0) -> float:
        power_dbm = self._ends[radio is self.other].limit_dbm - _BACKOFF_DB + change_db
        return radio.set_tx_gain(power_dbm - radio.info.tx_full_scale_dbm - to_db(_AMPLITUDE**2))

    def level(self, listener: Radio) -> float:
        """Set it to a gain at which it hears the other radio well, and return that."""
        is_tested = listener is self.radio
        sender = self.other if is_tested else self.radio
        for full_scale_dbm in () if is_tested in self._rx_gains_db else _FULL_SCALES_DBM:
            self.unmute(sender)
            gain_db = listener.set_rx_gain(listener.info.rx_full_scale_dbm - full_scale_dbm)
            if found := self.hear(sender, partial(send, sender)):
                if abs(found[0].channel[0]) > 1 and is_tested in self._rx_gains_db:  # too near to clipping
                    break
                self._rx_gains_db[is_tested] = gain_db
                if found[0].snr_db >= _MIN_SNR_DB:
                    break
        if is_tested not in self._rx_gains_db:
            pytest.fail(
                f"{listener.info.identity} hears no burst from {sender.info.identity}.", pytrace=False
            )
        return listener.set_rx_gain(self._rx_gains_db[is_tested])

    def hear(self, sender: Radio, act: Callable[[int], frozenset[RadioFlag]]) -> list[FoundBurst]:
        """Call `act(start)`, and return the bursts that the other radio hears from that moment on."""
        listener = self.other if sender is self.radio else self.radio
        return self.undisturbed(lambda: self.try_to_hear(sender, listener, act))[1]

    def try_to_hear(
        self, sender: Radio, listener: Radio, act: Callable[[int], frozenset[RadioFlag]]
    ) -> tuple[int, list[FoundBurst]] | None:
        """The listener's sample index, and the bursts with starts relative to it. None if `act` was late."""
        ahead = sender.info.lead_samples + self._margin + self._slack
        first, start = listener.now() + ahead - self._slack, sender.now() + ahead
        if RadioFlag.LATE in act(start):
            return None
        return first, find(listener, first, 2 * self._slack + 3 * GAP)

    def undisturbed(self, experiment: Callable[[], _Result | None]) -> _Result:
        """Repeat it while it is too slow or a radio slips, as happens on a busy computer."""
        for _ in range(_TRIES):
            self._slips()
            result = experiment()
            if not self._slips() and result is not None:
                return result
        pytest.fail(f"A burst was late, or a radio slipped, in each of {_TRIES} tries.", pytrace=False)

    def _slips(self) -> frozenset[RadioFlag]:
        return self.radio.take_slips() | self.other.take_slips()


def on_first_antenna(radio: Radio, samples: ComplexArray) -> ComplexArray:
    return np.pad(np.asarray(samples, np.complex64)[None], ((0, radio.info.antennas - 1), (0, 0)))


def send(radio: Radio, start: int, samples: ComplexArray = BURST) -> frozenset[RadioFlag]:
    return radio.transmit(start, on_first_antenna(radio, samples))


def find(radio: Radio, first: int, length: int) -> list[FoundBurst]:
    info, samples = radio.info, radio.capture(first, length).samples[:1]
    most_hz = search_range_hz(info.carrier_hz, info.sample_rate_hz)
    return find_bursts(
        samples - samples.mean(axis=1, keepdims=True), BURST, info.sample_rate_hz, max_cfo_hz=most_hz
    )


def radios_to_test(config: Config) -> dict[str, tuple[int, int]]:
    """By name, a board and a device for each driver in use. Each is given as (radio, board)."""
    boards = named_boards(config.access_point)
    chosen = {
        (0, entry.open_with): (name, (0, n)) for n, (name, entry) in reversed(list(enumerate(boards.items())))
    }
    local = [(k, entry) for k, entry in enumerate(config.devices, start=1) if not entry.remote]
    if config.devices and not local:
        raise InputError("devices: the tests need a device on this computer. Make one of them local.")
    chosen |= {(1, entry.open_with): (entry.name, (k, 0)) for k, entry in reversed(local)}
    return dict(sorted(chosen.values(), key=lambda each: each[1])) | ({} if local else {"device-1": (1, 0)})


def open_pair(stack: ExitStack, config: Config, radio: int, board: int) -> Pair:
    radios = stack.enter_context(closing(Radios(config)))

    def end(radio: int, board: int) -> End:
        limit_dbm = w_to_dbm(radios.limits(radio).each_w(1))
        if radio:
            return End(
                partial(radios.open, radio), limit_dbm if np.isfinite(limit_dbm) else _UNSTATED_LIMIT_DBM
            )
        return End(partial(radios.open_board, board), min(limit_dbm, config.link.power_dbm))

    first_device = min(each for each in radios_to_test(config).values() if each[0])
    return Pair(stack, end(radio, board), end(*((0, 0) if radio else first_device)), radios.margin_s)

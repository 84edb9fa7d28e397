"""Opens an array: with all its boards at first, and from then on with those that work."""

import logging
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import accumulate

from hil.config.schema import Config
from hil.errors import BenchError, BoardError, InputError
from hil.radio.array.board import Board
from hil.radio.array.gains import array_info
from hil.radio.array.radio import BoardArray
from hil.radio.array.returns import Opener, ReturnWatch
from hil.radio.power import PowerLimits, word_power_w
from hil.radio.protocol import Radio, RadioInfo

_log = logging.getLogger(__name__)
# Each return stops the rounds. So for a board that opens and then fails again, the wait doubles.
_FIRST_WAIT_S, _LONGEST_WAIT_S = 1.0, 300.0
# Each board leaks its carrier into its neighbours, far above the devices' signals. The band begins at 0.056
# of the sample rate above the leader's carrier, so a board whose own is past this share becomes the leader.
_MAX_CARRIER_OFFSET = 0.02


class ArrayOpener:
    def __init__(self, openers: Mapping[str, Opener], config: Config, margin_s: float) -> None:
        self._openers, self._margin_s = openers, margin_s
        self._marker_w = word_power_w(
            PowerLimits.of_access_point(config.access_point, config.link), config.link
        )
        stated = dict(zip(openers, config.access_point.boards, strict=False))
        self._fixed_gains_db = {name: entry.rx_gain_db for name, entry in stated.items()}
        self._infos: dict[str, RadioInfo] = {}  # as each was last open
        self._leader: str | None = None  # unless it is the first
        self._was_whole = False
        self._absent: tuple[str, ...] = ()
        self._wait_s = _FIRST_WAIT_S

    def open(self) -> BoardArray:
        with ExitStack() as stack:
            radios, failures = self._open_all(stack)
            while True:
                if failures and not (self._was_whole and radios):
                    raise next(iter(failures.values()))
                watch = ReturnWatch({name: self._openers[name] for name in failures}, self._wait_s)
                try:
                    array = self._join(radios, watch)
                    if self._has_chosen_another_leader(array):
                        array = self._join(radios, watch)
                    break
                except BoardError as error:
                    failures[error.board] = error
                    radios.pop(error.board).close()
            self._note(failures)
            watch.start()
            stack.pop_all()
        return array

    def _open_all(self, stack: ExitStack) -> tuple[dict[str, Radio], dict[str, Exception]]:
        """All at once, as each takes seconds."""

        def opened(name: str) -> Radio | Exception:
            try:
                radio = self._openers[name]()
            except InputError as error:
                return InputError(f"{name}: {error}")
            except BenchError as error:
                return BoardError(name, str(error))
            stack.callback(radio.close)
            known = self._infos.setdefault(name, radio.info)
            if known.antennas != radio.info.antennas:
                radio.close()
                return BoardError(name, f"it no longer has {known.antennas} antennas. Start the run anew.")
            self._infos[name] = radio.info
            return radio

        with ThreadPoolExecutor(len(self._openers)) as pool:
            results = dict(zip(self._openers, pool.map(opened, self._openers), strict=True))
        radios = {name: each for name, each in results.items() if not isinstance(each, Exception)}
        return radios, {name: each for name, each in results.items() if isinstance(each, Exception)}

    def _join(self, radios: Mapping[str, Radio], watch: ReturnWatch) -> BoardArray:
        infos = [self._infos[name] for name in self._openers]
        firsts = dict(
            zip(self._openers, accumulate((info.antennas for info in infos), initial=0), strict=False)
        )
        boards = [
            Board(name, radio, firsts[name], self._fixed_gains_db.get(name)) for name, radio in radios.items()
        ]
        boards.sort(key=lambda board: board.name != self._leader)
        return BoardArray(boards, array_info(infos), self._marker_w, self._margin_s, watch)

    def _has_chosen_another_leader(self, array: BoardArray) -> bool:
        highest = min(array.boards, key=lambda board: board.leader.offset_hz)
        if is_too_high := -highest.leader.offset_hz > _MAX_CARRIER_OFFSET * array.info.sample_rate_hz:
            self._leader = highest.name
        return is_too_high

    def _note(self, failures: Mapping[str, Exception]) -> None:
        for name in self._absent:
            if name not in failures:
                _log.warning("%s is back.", name)
        for name, error in failures.items():
            if name not in self._absent:
                _log.warning("Going on without %s", error)
        self._wait_s = min(2 * self._wait_s, _LONGEST_WAIT_S) if failures else _FIRST_WAIT_S
        self._was_whole, self._absent = True, tuple(failures)

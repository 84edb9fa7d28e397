"""A device's receiving: the sync word, beacons and the energy beam."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from hil.device.answer import Answer
from hil.device.gain import DeviceGain
from hil.device.rounds import DeviceRounds
from hil.device.store import EnergyStore
from hil.device.synchroniser import Sounding, Synchroniser
from hil.phy.estimation import mean_power
from hil.phy.packet import packet_payload
from hil.protocol import messages
from hil.protocol.broadcast import PACKET_SYMBOLS, unpack
from hil.protocol.faults import SLIPS, Cause
from hil.protocol.lock import Lock, LockEvent
from hil.radio.frontend import Reception, RxFrontEnd
from hil.radio.protocol import Pending
from hil.units import dbm_to_w

_BACK_OFF_DB = 20  # after a clipped beacon, whose true level cannot be read
_QUIET_SAMPLES = 128  # before the energy waveform, for the noise power
_EDGE_SAMPLES = 16  # on each side of it, for the error in this device's timing
_FETCH_MARGIN_SAMPLES = 8  # each beacon of a batch moves the later windows by a fraction of a sample


class Listener:
    def __init__(
        self,
        rx: RxFrontEnd,
        sync: Synchroniser,
        rounds: DeviceRounds,
        store: EnergyStore,
        setup: messages.Setup,
        harvester: Callable[[float], float],
    ) -> None:
        self._rx, self._sync, self._rounds, self._store = rx, sync, rounds, store
        self._gain = DeviceGain(rx, dbm_to_w(setup.link.power_dbm), setup.antennas)
        self._harvested_w = harvester
        self._mark = 0
        self._fetched: list[Reception] = []
        self._last_beacon: tuple[int, frozenset[Cause]] | None = None  # its time, and its faults
        self._last_sounding: Sounding | None = None

    def mark(self, order: messages.Mark) -> None:
        self._sync.note(LockEvent.RESET)
        self._rx.take_slips()
        self._gain.forget()
        self._rx.set_gain(order.rx_gain_db)
        self._mark = self._rx.now()

    def acquire(self, order: messages.Acquire, answer: Answer) -> None:
        reception = self._capture(self._mark + order.delay, order.length, answer)
        self._sync.acquire(reception, order.word_at)
        self._last_beacon = None
        answer.set(received_w=mean_power(reception.samples))

    def prefetch(self, orders: Sequence[messages.Listen | messages.Measure]) -> Pending[list[Reception]]:
        """Ask for all that these orders will need, in one request."""
        windows = dict.fromkeys(window for order in orders for window in self._windows(order))
        margin = _FETCH_MARGIN_SAMPLES if len(windows) > 1 else 0
        return self._rx.post_captures([(start - margin, length + 2 * margin) for start, length in windows])

    @contextmanager
    def using(self, prefetched: list[Reception]) -> Iterator[None]:
        self._fetched = prefetched
        try:
            yield
        finally:
            self._fetched = []

    def listen(self, order: messages.Listen, answer: Answer, may_change_gain: bool) -> None:
        sync, state = self._sync, self._rounds[order.ticket]
        if state.burst_was_dropped:
            state.burst_was_dropped = False
            answer.flag([Cause.LATE])
        if not self._follow_beacons(order, answer):
            return
        self._tell_downlink(state.sounding if order.stage in ("midway", "closing") else None, answer)
        if order.wants_downlink:
            answer.set(downlink=[(gain.real, gain.imag) for gain in sync.heard_downlink.tolist()])
        if burst := state.take_burst(sync.tracker.line.time_s if order.stage == "midway" else math.inf):
            error = sync.phase_error(burst.line, burst.centre_s, burst.duration_s)
            answer.set(
                phase_error_rad=error.mean_rad,
                phase_sweep_rad=error.sweep_rad,
                phase_spread_var=error.spread_var,
            )
        if order.stage == "training":
            sync.note(LockEvent.TRAINED)
        elif order.stage == "closing":
            self._rounds.finish(order.ticket)
        elif order.stage != "midway":
            state.sounding = self._last_sounding = sync.sounding()
            step_db = self._gain.wanted_step_db(sync.downlink_gain, is_in_round=order.stage == "sounding")
            if step_db and may_change_gain:
                answer.set(gain_changed=self._step_gain(step_db))
            elif step_db:
                answer.set(wants_new_gain=True)

    def hear_broadcast(self, order: messages.Listen, answer: Answer) -> None:
        state, at = self._rounds[order.ticket], order.packet_at
        if self._follow_beacons(order, answer) and at is not None:
            reception = self._capture(*self._sync.window(at, PACKET_SYMBOLS), answer)
            payload = packet_payload(self._sync.symbols(reception, at, PACKET_SYMBOLS))
            state.assignment = unpack(payload, at, order.ticket)

    def measure(self, order: messages.Measure, answer: Answer) -> float:
        """Return the energy that this adds for spending."""
        if (opening_at := order.opening_beacon_at) is not None:
            self._track(self._capture(*self._sync.beacon_window(opening_at), answer), opening_at, answer)
        start, length = self._charge_window(order)
        reception = self._capture(start, length, answer)
        samples = reception.samples[0, start - reception.start :][: _lit_end(order)]
        quiet, lit = samples[:_QUIET_SAMPLES], samples[_QUIET_SAMPLES:]
        received_w = max(0.0, mean_power(lit) - mean_power(quiet)) * lit.size / order.length
        if order.beacon_at is None:
            answer.set(received_w=received_w)
            return 0.0
        self._track(reception, order.beacon_at, answer)
        if self._sync.lock is Lock.LOST or answer.faults & SLIPS:
            return 0.0
        harvested_j = self._harvested_w(received_w) * order.length / self._sync.rate_hz
        state = self._rounds[order.ticket]
        state.charged_as, state.next_piece, state.assignment = order.round, 0, None
        if order.round is None:
            self._store.close(order.ticket)
            self._store.save(harvested_j)
        else:
            self._store.credit(order.ticket, harvested_j)
        self._tell_downlink(state.sounding, answer)
        answer.set(received_w=received_w, harvested_j=harvested_j)
        return harvested_j if order.round is None else self._store.data_allowance_j(order.ticket)

    def _follow_beacons(self, order: messages.Listen, answer: Answer) -> bool:
        """Return whether all were followed."""
        for beacon_at in order.beacons_at:
            if self._last_beacon is not None and self._last_beacon[0] == beacon_at:
                answer.flag(self._last_beacon[1])  # it has closed one round, and now opens another
                continue
            reception = self._capture(*self._sync.beacon_window(beacon_at), answer)
            if (
                order.stage == "levelling"
                and Cause.CLIPPED in reception.flags
                and self._step_gain(-_BACK_OFF_DB)
            ):
                answer.set(gain_changed=True)
                return False
            self._track(reception, beacon_at, answer)
            if self._sync.lock is Lock.LOST:
                return False
        return True

    def _track(self, reception: Reception, beacon_at: int, answer: Answer) -> None:
        self._sync.track(reception, beacon_at)
        faults = frozenset(map(Cause, reception.flags)) | (
            {Cause.INTERFERENCE} if self._sync.jammed else set()
        )
        self._last_beacon = beacon_at, faults
        answer.flag(faults)

    def _tell_downlink(self, since: Sounding | None, answer: Answer) -> None:
        sync = self._sync
        answer.set(
            downlink_gain=sync.downlink_gain,
            channel_change=sync.change_since(since or self._last_sounding),
            channel_speed=sync.channel_speed,
            carrier_offset_hz=sync.tracker.line.rad_per_s / math.tau,
            carrier_offset_std_hz=math.sqrt(sync.tracker.rate_var) / math.tau,
            walk_var_per_s=sync.tracker.walk_var_per_s,
            wander_var_per_s=sync.tracker.wander_var_per_s,
        )

    def _step_gain(self, step_db: float) -> bool:
        self._sync.forget_phase()
        return self._rx.set_gain(self._rx.gain_db + step_db)

    def _windows(self, order: messages.Listen | messages.Measure) -> list[tuple[int, int]]:
        if isinstance(order, messages.Measure):
            opening_at = order.opening_beacon_at
            opening = [] if opening_at is None else [self._sync.beacon_window(opening_at)]
            return [*opening, self._charge_window(order)]
        packet = [] if order.packet_at is None else [self._sync.window(order.packet_at, PACKET_SYMBOLS)]
        return [*map(self._sync.beacon_window, order.beacons_at), *packet]

    def _charge_window(self, order: messages.Measure) -> tuple[int, int]:
        start = round(self._sync.own_count(order.at)) - _EDGE_SAMPLES - _QUIET_SAMPLES
        beacon_end = start if order.beacon_at is None else sum(self._sync.beacon_window(order.beacon_at))
        return start, max(_lit_end(order), beacon_end - start)

    def _capture(self, start: int, length: int, answer: Answer) -> Reception:
        """The first port's samples over this window at least."""
        held = (each for each in self._fetched if each.start <= start and start + length <= each.end)
        reception = next(held, None) or self._rx.capture(start, length)
        answer.flag(reception.flags)
        return reception if len(reception.samples) == 1 else replace(reception, samples=reception.samples[:1])


def _lit_end(order: messages.Measure) -> int:
    """Where the energy waveform has surely ended, from the start of its window."""
    return _QUIET_SAMPLES + order.length + 2 * _EDGE_SAMPLES

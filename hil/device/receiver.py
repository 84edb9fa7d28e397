"""A device's receiver: the sync word, beacons, its broadcast packet and the energy beam."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from hil.device.gain import DeviceGain
from hil.device.report_draft import ReportDraft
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
_NOISE_SAMPLES = 128  # before the energy waveform, for the noise power
_EDGE_SAMPLES = 16  # on each side of it, for the error in this device's timing
_FETCH_MARGIN_SAMPLES = 8  # each beacon of a batch moves the later windows by a fraction of a sample


class Receiver:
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

    def mark(self, command: messages.Mark) -> None:
        self._sync.note(LockEvent.RESET)
        self._rx.take_slips()
        self._gain.forget()
        self._rx.set_gain(command.rx_gain_db)
        self._mark = self._rx.now()

    def acquire(self, command: messages.Acquire, draft: ReportDraft) -> None:
        reception = self._capture(self._mark + command.delay, command.length, draft)
        self._sync.acquire(reception, command.word_at)
        self._last_beacon = None
        draft.set(received_w=mean_power(reception.samples))

    def prefetch(self, commands: Sequence[messages.Listen | messages.Measure]) -> Pending[list[Reception]]:
        """Request all the captures that these commands need, at once."""
        windows = dict.fromkeys(window for command in commands for window in self._windows(command))
        margin = _FETCH_MARGIN_SAMPLES if len(windows) > 1 else 0
        return self._rx.post_captures([(start - margin, length + 2 * margin) for start, length in windows])

    @contextmanager
    def using(self, prefetched: list[Reception]) -> Iterator[None]:
        self._fetched = prefetched
        try:
            yield
        finally:
            self._fetched = []

    def listen(self, command: messages.Listen, draft: ReportDraft, may_change_gain: bool) -> None:
        """Track the beacons, and report on the downlink and on the last burst's phase error."""
        sync, state = self._sync, self._rounds[command.ticket]
        if state.burst_was_dropped:
            state.burst_was_dropped = False
            draft.flag([Cause.LATE])
        if not self._track_beacons(command, draft):
            return
        self._report_downlink(state.sounding if command.stage in ("midway", "closing") else None, draft)
        if command.wants_downlink:
            draft.set(downlink=[(gain.real, gain.imag) for gain in sync.measured_downlink.tolist()])
        if burst := state.take_burst(sync.tracker.line.time_s if command.stage == "midway" else math.inf):
            error = sync.phase_error(burst.line, burst.centre_s, burst.duration_s)
            draft.set(
                phase_error_rad=error.mean_rad,
                phase_sweep_rad=error.sweep_rad,
                phase_spread_var=error.spread_var,
            )
        if command.stage == "training":
            sync.note(LockEvent.TRAINED)
        elif command.stage == "closing":
            self._rounds.finish(command.ticket)
        elif command.stage != "midway":
            state.sounding = self._last_sounding = sync.sounding()
            step_db = self._gain.wanted_step_db(sync.downlink_gain, is_in_round=command.stage == "sounding")
            if step_db and may_change_gain:
                draft.set(gain_changed=self._step_gain(step_db))
            elif step_db:
                draft.set(wants_new_gain=True)

    def decode_broadcast(self, command: messages.Listen, draft: ReportDraft) -> None:
        state, at = self._rounds[command.ticket], command.packet_at
        if self._track_beacons(command, draft) and at is not None:
            reception = self._capture(*self._sync.window(at, PACKET_SYMBOLS), draft)
            payload = packet_payload(self._sync.symbols(reception, at, PACKET_SYMBOLS))
            state.assignment = unpack(payload, at, command.ticket)

    def measure(self, command: messages.Measure, draft: ReportDraft) -> float:
        """Measure the energy beam, and credit the store. Return the energy that may now be spent."""
        if (opening_at := command.opening_beacon_at) is not None:
            self._track(self._capture(*self._sync.beacon_window(opening_at), draft), opening_at, draft)
        start, length = self._charge_window(command)
        reception = self._capture(start, length, draft)
        samples = reception.samples[0, start - reception.start :][: _beam_end(command)]
        noise, beam = samples[:_NOISE_SAMPLES], samples[_NOISE_SAMPLES:]
        received_w = max(0.0, mean_power(beam) - mean_power(noise)) * beam.size / command.length
        if command.beacon_at is None:
            draft.set(received_w=received_w)
            return 0.0
        self._track(reception, command.beacon_at, draft)
        if self._sync.lock is Lock.LOST or draft.faults & SLIPS:
            return 0.0
        harvested_j = self._harvested_w(received_w) * command.length / self._sync.rate_hz
        state = self._rounds[command.ticket]
        state.charged_round, state.next_segment, state.assignment = command.round, 0, None
        if command.round is None:
            self._store.close(command.ticket)
            self._store.save(harvested_j)
        else:
            self._store.credit(command.ticket, harvested_j)
        self._report_downlink(state.sounding, draft)
        draft.set(received_w=received_w, harvested_j=harvested_j)
        return harvested_j if command.round is None else self._store.data_allowance_j(command.ticket)

    def _track_beacons(self, command: messages.Listen, draft: ReportDraft) -> bool:
        """Return whether all were tracked."""
        for beacon_at in command.beacons_at:
            if self._last_beacon is not None and self._last_beacon[0] == beacon_at:
                draft.flag(self._last_beacon[1])  # two slots share this beacon
                continue
            reception = self._capture(*self._sync.beacon_window(beacon_at), draft)
            may_back_off = command.stage == "levelling" and Cause.CLIPPED in reception.flags
            if may_back_off and self._step_gain(-_BACK_OFF_DB):
                draft.set(gain_changed=True)
                return False
            self._track(reception, beacon_at, draft)
            if self._sync.lock is Lock.LOST:
                return False
        return True

    def _track(self, reception: Reception, beacon_at: int, draft: ReportDraft) -> None:
        self._sync.track(reception, beacon_at)
        faults = frozenset(map(Cause, reception.flags))
        if self._sync.jammed:
            faults |= {Cause.INTERFERENCE}
        self._last_beacon = beacon_at, faults
        draft.flag(faults)

    def _report_downlink(self, since: Sounding | None, draft: ReportDraft) -> None:
        sync = self._sync
        draft.set(
            downlink_gain=sync.downlink_gain,
            channel_change=sync.change_since(since or self._last_sounding),
            channel_speed=sync.channel_speed,
            carrier_offset_hz=sync.tracker.line.rad_per_s / math.tau,
            carrier_offset_std_hz=math.sqrt(sync.tracker.rate_var) / math.tau,
            walk_var_per_s=sync.tracker.walk_var_per_s,
            wander_var_per_s=sync.tracker.wander_var_per_s,
        )

    def _step_gain(self, step_db: float) -> bool:
        self._sync.reset_phase()
        return self._rx.set_gain(self._rx.gain_db + step_db)

    def _windows(self, command: messages.Listen | messages.Measure) -> list[tuple[int, int]]:
        if isinstance(command, messages.Measure):
            opening_at = command.opening_beacon_at
            opening = [] if opening_at is None else [self._sync.beacon_window(opening_at)]
            return [*opening, self._charge_window(command)]
        packet = [] if command.packet_at is None else [self._sync.window(command.packet_at, PACKET_SYMBOLS)]
        return [*map(self._sync.beacon_window, command.beacons_at), *packet]

    def _charge_window(self, command: messages.Measure) -> tuple[int, int]:
        start = round(self._sync.local_index(command.at)) - _EDGE_SAMPLES - _NOISE_SAMPLES
        beacon_end = start if command.beacon_at is None else sum(self._sync.beacon_window(command.beacon_at))
        return start, max(_beam_end(command), beacon_end - start)

    def _capture(self, start: int, length: int, draft: ReportDraft) -> Reception:
        """The first port's samples, over at least this window."""
        held = (each for each in self._fetched if each.start <= start and start + length <= each.end)
        reception = next(held, None) or self._rx.capture(start, length)
        draft.flag(reception.flags)
        return reception if len(reception.samples) == 1 else replace(reception, samples=reception.samples[:1])


def _beam_end(command: messages.Measure) -> int:
    """The latest end of the energy waveform, from the start of its window."""
    return _NOISE_SAMPLES + command.length + 2 * _EDGE_SAMPLES

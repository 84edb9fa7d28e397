"""What a device does with its orders, from one set-up until the next."""

from typing import TypeGuard

import numpy as np

from hil.config.schema import RadioEntry
from hil.device.answer import Answer
from hil.device.harvester import harvester_curve
from hil.device.holder import Holder
from hil.device.listener import Listener
from hil.device.rounds import DeviceRounds
from hil.device.sender import SendCommand, Sender
from hil.device.store import EnergyStore
from hil.device.synchroniser import Synchroniser
from hil.encoding.symbols import COMPLEX, REAL
from hil.phy.bursts import SyncSignals, choose_digital_if
from hil.protocol import messages
from hil.protocol.faults import SLIPS, Cause
from hil.protocol.lock import Lock, LockEvent, follows_beacons
from hil.protocol.messages import Batch, Command, Report
from hil.radio.frontend import RxFrontEnd, TxFrontEnd
from hil.radio.power import PowerLimits
from hil.radio.protocol import Pending, Radio
from hil.units import dbm_to_w
from hil.waveform import WaveformFactory


class Session:
    def __init__(
        self,
        radio: Radio,
        entry: RadioEntry,
        setup: messages.Setup,
        store: EnergyStore,
        holder: Holder,
        make_waveform: WaveformFactory,
    ) -> None:
        dc_removal = setup.corrections.dc_removal
        self._rx = RxFrontEnd(radio, entry.rx_gain_db, dc_removal)
        self._tx = TxFrontEnd(radio, PowerLimits.of_device(entry, setup.link))
        signals = SyncSignals(setup.antennas, choose_digital_if(dc_removal))
        waveform = make_waveform(setup.frame, signals.digital_if)
        harvester = harvester_curve(setup.harvester, setup.link.efficiency, setup.harvester_points)
        self._sync = Synchroniser(signals, radio.info, dbm_to_w(setup.link.power_dbm), setup.boards)
        self._store, self._rounds = store, DeviceRounds(store)
        self._holder, self._encoding = holder, REAL if setup.has_real_symbols else COMPLEX
        self._listener = Listener(self._rx, self._sync, self._rounds, store, setup, harvester)
        self._sender = Sender(self._tx, self._sync, self._rounds, store, setup, waveform)

    def mute(self) -> None:
        self._tx.mute()
        self._rounds.note_mute()

    def begin(self, batch: Batch) -> Pending[list[Report]]:
        """Set the radio to work on the orders."""
        if not batch.in_flight:
            self._rounds.keep_only(
                {getattr(order, "ticket", messages.NO_SEQUENCE_NUMBER) for order in batch.orders}
            )
        may_change_gain = not batch.in_flight  # or it would spoil the other rounds
        orders = [(order, Answer()) for order in batch.orders]
        if isinstance(batch.orders[0], SendCommand | messages.SendAsBroadcast):
            return self._begin_sending(orders, may_change_gain)
        return self._begin_hearing(orders, may_change_gain)

    def _begin_sending(
        self, orders: list[tuple[Command, Answer]], may_change_gain: bool
    ) -> Pending[list[Report]]:
        is_locked = self._sync.lock is Lock.LOCKED
        whole = [
            (known, answer)
            for order, answer in orders
            if is_locked and (known := self._completed(order, answer))
        ]
        settle = self._sender.post(whole, may_change_gain)

        def reports() -> list[Report]:
            settle()
            if late := [answer for _, answer in orders if Cause.LATE in answer.faults]:
                slips = self._rx.take_slips()  # a counter that has jumped would explain it
                for answer in late:
                    answer.flag(slips)
            return [self._report(answer) for _, answer in orders]

        return reports

    def _completed(self, order: Command, answer: Answer) -> SendCommand | None:
        if isinstance(order, messages.DataCommand) and order.held:
            if (symbols := self._holder.symbols(order.held, self._encoding)) is None:
                answer.flag([Cause.STALE_ORDER])
                return None
            order = order.model_copy(update={"symbols": symbols.astype(np.complex64)})
        if not isinstance(order, messages.SendAsBroadcast):
            assert isinstance(order, SendCommand)
            return order
        if (assigned := self._rounds[order.ticket].as_assigned(order)) is None:
            answer.flag([Cause.MISSED_BROADCAST])
        return assigned

    def _begin_hearing(
        self, orders: list[tuple[Command, Answer]], may_change_gain: bool
    ) -> Pending[list[Report]]:
        is_following = follows_beacons(self._sync.lock)
        of_rounds = [order for order, _ in orders if is_following and _is_part_of_a_round(order)]
        receptions = self._listener.prefetch(of_rounds)

        def reports() -> list[Report]:
            with self._listener.using(receptions()):
                # A slip may lie anywhere among the captures, so all of them are flagged with it.
                slips, done = self._rx.take_slips() if of_rounds else frozenset(), []
                for order, answer in orders:
                    answer.flag(slips)
                    self._obey(order, answer, may_change_gain)
                    done.append(self._report(answer))
                return done

        return reports

    def _obey(self, order: Command, answer: Answer, may_change_gain: bool) -> None:
        match order:
            case messages.SetLevels():
                self._tx.set_offsets(np.full(self._tx.antennas, order.tx_offset_db))
                self._rx.set_offsets(np.full(self._tx.antennas, order.rx_offset_db))
                self._sync.forget_phase()
            case messages.Trim():
                self._sender.trim(order.step_hz)
            case messages.Silence():
                self.mute()
            case messages.SendPayload() | messages.StartStep() | messages.SkipLayers() | messages.Describe():
                self._holder.obey(order, answer)
            case messages.Mark():
                self._listener.mark(order)
            case messages.Acquire():
                self._listener.acquire(order, answer)
            case messages.Listen(stage="broadcast") if follows_beacons(self._sync.lock):
                self._listener.hear_broadcast(order, answer)
            case messages.Listen() if follows_beacons(self._sync.lock):
                self._listener.listen(order, answer, may_change_gain)
            case messages.Measure() if self._sync.lock is Lock.LOCKED:
                answer.set(available_w=self._sender.available_w(self._listener.measure(order, answer)))

    def _report(self, answer: Answer) -> Report:
        if answer.faults & SLIPS:
            self._sync.note(LockEvent.SLIPPED)
        faults, store_j = sorted(answer.faults), self._store.level_j
        return Report(lock=self._sync.lock, faults=faults, store_j=store_j, **answer.fields)


def _is_part_of_a_round(order: Command) -> TypeGuard[messages.Listen | messages.Measure]:
    if isinstance(order, messages.Listen):
        return order.stage in ("sounding", "broadcast", "midway", "closing")
    return isinstance(order, messages.Measure) and order.round is not None

"""Executes a device's commands, from one set-up until the next.

A round, at the device:
- Sound. `SendPilot`, then `Listen`: send a pilot, and track the beacon before it.
- Charge. `Measure`: measure the energy beam, and credit the harvest.
- Broadcast. `Listen`, only if it goes over the air: decode the coefficient b.
- Aggregate. `SendData`, then `Listen`: send b times the symbols, and report that burst's phase error.

Each batch either transmits or receives. Its radio requests go out in `begin`, and are waited for afterwards,
so that all the devices' radios work at once.
"""

from typing import TypeGuard

import numpy as np

from hil.config.schema import RadioEntry
from hil.device.harvester import harvester_curve
from hil.device.holder import Holder
from hil.device.receiver import Receiver
from hil.device.report_draft import ReportDraft
from hil.device.rounds import DeviceRounds
from hil.device.store import EnergyStore
from hil.device.synchroniser import Synchroniser
from hil.device.transmitter import SendCommand, Transmitter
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

_TRANSMITTING = messages.DataCommand | messages.SendPilot | messages.SendTone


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
        self._receiver = Receiver(self._rx, self._sync, self._rounds, store, setup, harvester)
        self._transmitter = Transmitter(self._tx, self._sync, self._rounds, store, setup, waveform)

    def mute(self) -> None:
        self._tx.mute()
        self._rounds.note_mute()

    def begin(self, batch: Batch) -> Pending[list[Report]]:
        """Post the radio requests. Calling the result waits for them, and gives the reports."""
        if not batch.in_flight:
            numbers = {getattr(each, "ticket", messages.NO_SEQUENCE_NUMBER) for each in batch.orders}
            self._rounds.keep_only(numbers)
        may_change_gain = not batch.in_flight  # a change rotates the phase, which corrupts other rounds
        commands = [(command, ReportDraft()) for command in batch.orders]
        if isinstance(batch.orders[0], _TRANSMITTING):
            return self._begin_transmitting(commands, may_change_gain)
        return self._begin_receiving(commands, may_change_gain)

    def _begin_transmitting(
        self, commands: list[tuple[Command, ReportDraft]], may_change_gain: bool
    ) -> Pending[list[Report]]:
        is_locked = self._sync.lock is Lock.LOCKED
        complete = [
            (known, draft)
            for command, draft in commands
            if is_locked and (known := self._completed(command, draft))
        ]
        confirm = self._transmitter.post(complete, may_change_gain)

        def reports() -> list[Report]:
            confirm()
            if late := [draft for _, draft in commands if Cause.LATE in draft.faults]:
                slips = self._rx.take_slips()  # a jump of the sample counter would explain it
                for draft in late:
                    draft.flag(slips)
            return [self._report(draft) for _, draft in commands]

        return reports

    def _completed(self, command: Command, draft: ReportDraft) -> SendCommand | None:
        """Fill in what only the device knows: its own values' symbols, and what it has decoded."""
        if isinstance(command, messages.DataCommand) and command.held:
            if (symbols := self._holder.symbols(command.held, self._encoding)) is None:
                draft.flag([Cause.STALE_ORDER])
                return None
            command = command.model_copy(update={"symbols": symbols.astype(np.complex64)})
        if not isinstance(command, messages.SendAsBroadcast):
            assert isinstance(command, SendCommand)
            return command
        if (assigned := self._rounds[command.ticket].as_assigned(command)) is None:
            draft.flag([Cause.MISSED_BROADCAST])
        return assigned

    def _begin_receiving(
        self, commands: list[tuple[Command, ReportDraft]], may_change_gain: bool
    ) -> Pending[list[Report]]:
        is_following = follows_beacons(self._sync.lock)
        of_rounds = [command for command, _ in commands if is_following and _belongs_to_a_round(command)]
        receptions = self._receiver.prefetch(of_rounds)

        def reports() -> list[Report]:
            with self._receiver.using(receptions()):
                # A slip may lie anywhere among the captures, so all of them are flagged with it.
                slips, done = self._rx.take_slips() if of_rounds else frozenset(), []
                for command, draft in commands:
                    draft.flag(slips)
                    self._execute(command, draft, may_change_gain)
                    done.append(self._report(draft))
                return done

        return reports

    def _execute(self, command: Command, draft: ReportDraft, may_change_gain: bool) -> None:
        match command:  # the most frequent first
            case messages.Listen(stage="broadcast") if follows_beacons(self._sync.lock):
                self._receiver.decode_broadcast(command, draft)
            case messages.Listen() if follows_beacons(self._sync.lock):
                self._receiver.listen(command, draft, may_change_gain)
            case messages.Measure() if self._sync.lock is Lock.LOCKED:
                draft.set(available_w=self._transmitter.available_w(self._receiver.measure(command, draft)))
            case messages.SetLevels():
                self._tx.set_offsets(np.full(self._tx.antennas, command.tx_offset_db))
                self._rx.set_offsets(np.full(self._tx.antennas, command.rx_offset_db))
                self._sync.reset_phase()
            case messages.Trim():
                self._transmitter.trim(command.step_hz)
            case messages.Silence():
                self.mute()
            case messages.SendPayload() | messages.StartStep() | messages.SkipLayers() | messages.Describe():
                self._holder.execute(command, draft)
            case messages.Mark():
                self._receiver.mark(command)
            case messages.Acquire():
                self._receiver.acquire(command, draft)

    def _report(self, draft: ReportDraft) -> Report:
        if draft.faults & SLIPS:
            self._sync.note(LockEvent.SLIPPED)
        faults, store_j = sorted(draft.faults), self._store.level_j
        return Report(lock=self._sync.lock, faults=faults, store_j=store_j, **draft.fields)


def _belongs_to_a_round(command: Command) -> TypeGuard[messages.Listen | messages.Measure]:
    if isinstance(command, messages.Listen):
        return command.stage in ("sounding", "broadcast", "midway", "closing")
    return isinstance(command, messages.Measure) and command.round is not None

"""A device's transmitter: pilots, data and tones, pre-compensated in timing, carrier and phase."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hil.device.report_draft import ReportDraft
from hil.device.rounds import DeviceRounds, SentBurst
from hil.device.store import EnergyStore
from hil.device.synchroniser import Synchroniser
from hil.phy.bursts import WORD_SYMBOLS, SyncSignals, device_burst
from hil.phy.estimation import mean_power
from hil.phy.oscillator import PhaseLine
from hil.phy.pulse import TAIL_SAMPLES, Placement
from hil.protocol import messages
from hil.protocol.faults import Cause
from hil.radio.frontend import Burst, TxFrontEnd
from hil.radio.power import UNCALIBRATED_MARGIN
from hil.radio.protocol import Pending
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray
from hil.waveform import Waveform

SendCommand = messages.SendPilot | messages.SendData | messages.SendTone

# Full scale over the highest mean power. Complex and real Gaussian symbols then clip at √32 = 5.7 σ.
_PEAK_HEADROOM, _REAL_PEAK_HEADROOM = 16, 32
# That highest mean power over the expected level: 6 dB. More would raise the carrier leakage between bursts.
_LEVEL_HEADROOM = 4
# Hysteresis: the gain is held while the full scale is within these multiples of the wanted one. It is set to
# their geometric mean.
_HELD_FROM, _HELD_TO, _SET_TO = 0.5, 3, 1.2
# A change drains the pipeline. So there it waits until the expected level would clip, or until the carrier
# leakage is 10 dB over that of the set gain.
_PIPELINED_FROM, _PIPELINED_TO = 1 / _LEVEL_HEADROOM, 12
_MIN_GAIN_STEP_DB = 1.0  # a gain at the end of its range cannot move even this far
_MAX_PHASE_VAR = 1e3  # rad²: the phase is then uniformly random


@dataclass(frozen=True)
class _Signal:
    modulate: Callable[[Placement], ComplexArray]
    samples: int
    powered_samples: int  # without its nulls


_WORD_SAMPLES = WORD_SYMBOLS * SAMPLES_PER_SYMBOL
_RANGING_WORD = _Signal(partial(device_burst, SyncSignals().word.symbols[0]), _WORD_SAMPLES, _WORD_SAMPLES)


@dataclass(frozen=True)
class _Outgoing:
    command: SendCommand
    draft: ReportDraft
    burst: Burst
    power_w: float
    energy_j: float
    timing: SentBurst | None  # None for a tone, whose phase error is not reported


class Transmitter:
    def __init__(
        self,
        tx: TxFrontEnd,
        sync: Synchroniser,
        rounds: DeviceRounds,
        store: EnergyStore,
        setup: messages.Setup,
        waveform: Waveform,
    ) -> None:
        self._tx, self._sync, self._rounds, self._store = tx, sync, rounds, store
        self._corrections, self._waveform = setup.corrections, waveform
        self._data_s = waveform.payload_samples(setup.frame.data_symbols) / sync.rate_hz
        self._peak_headroom = _REAL_PEAK_HEADROOM if setup.has_real_symbols else _PEAK_HEADROOM
        self._trim_rad_per_s = 0.0

    def trim(self, step_hz: float) -> None:
        """For an offset between the transmit and receive carriers, which no beacon shows."""
        self._trim_rad_per_s += math.tau * step_hz

    def available_w(self, energy_j: float) -> float:
        """The most that |b|² may be, with this much to spend on a round's data symbols."""
        return min(energy_j / self._data_s, self._unclipped_w, self._tx.limits.total_w)

    def post(
        self, commands: Sequence[tuple[SendCommand, ReportDraft]], may_change_gain: bool
    ) -> Pending[None]:
        """Queue the commands' bursts in one request. Then debit the store for those that were not late."""
        outgoing = [self._prepare(command, draft, may_change_gain) for command, draft in commands]
        ready = [each for each in outgoing if each is not None]
        pending = self._tx.post([each.burst for each in ready])

        def confirm() -> None:
            for each, sent in zip(ready, pending(), strict=True):
                each.draft.flag(sent.flags)
                if Cause.LATE not in sent.flags:
                    self._account_for(each, sent.power_share)
            for command, _ in commands:
                if (
                    isinstance(command, messages.SendData)
                    and self._rounds[command.ticket].charged_round is None
                ):
                    self._store.close(command.ticket)

        return confirm

    def _prepare(self, command: SendCommand, draft: ReportDraft, may_change_gain: bool) -> _Outgoing | None:
        if isinstance(command, messages.SendPilot):
            return self._pilot(command, draft, may_change_gain)
        if isinstance(command, messages.SendData):
            return self._data(command, draft)
        return self._tone(command, draft, may_change_gain)

    def _pilot(
        self, command: messages.SendPilot, draft: ReportDraft, may_change_gain: bool
    ) -> _Outgoing | None:
        self._set_gain(max(command.level_w, command.power_w / (_LEVEL_HEADROOM / 2)), may_change_gain, draft)
        length, waveform = self._waveform.pilot_samples, self._waveform
        signal = _RANGING_WORD if command.ranging else _Signal(waveform.modulate_pilot, length, length)
        power_w = min(command.power_w, self._unclipped_w if command.paid else self._most_bench_power_w)
        allowance_j = self._store.pilot_allowance_j if command.paid else math.inf
        line = self._sync.line_for(command.at, signal.samples)
        return self._modulate(command, draft, signal, math.sqrt(power_w), line, allowance_j)

    def _data(self, command: messages.SendData, draft: ReportDraft) -> _Outgoing | None:
        state = self._rounds[command.ticket]
        if command.round != state.charged_round or command.piece < state.next_segment:
            draft.flag([Cause.STALE_ORDER])
            return None
        state.charged_round, state.next_segment = (
            None if command.is_last else command.round,
            command.piece + 1,
        )
        if self._sync.jammed:  # the newest beacon times this burst, whichever round it belongs to
            draft.flag([Cause.INTERFERENCE])
        waveform, count = self._waveform, command.symbols.size
        modulate = partial(waveform.modulate_data, command.symbols)
        signal = _Signal(modulate, waveform.data_samples(count), waveform.payload_samples(count))
        line = self._sync.line_for(command.at, signal.samples)
        if not self._corrections.phase_tracking and state.sounding is not None:
            line = state.sounding.line
        if not self._corrections.carrier_offset:
            line = replace(line, rad_per_s=0.0)
        coefficient = complex(*command.coefficient)
        if abs(coefficient) > math.sqrt(self._unclipped_w):
            coefficient *= math.sqrt(self._unclipped_w) / abs(coefficient)
        allowance_j = self._store.data_allowance_j(command.ticket)
        return self._modulate(command, draft, signal, coefficient, line, allowance_j)

    def _tone(self, command: messages.SendTone, draft: ReportDraft, may_change_gain: bool) -> _Outgoing:
        self._set_gain(
            command.power_w, may_change_gain, ReportDraft()
        )  # a tone's phase is not used, so report no change
        power_w, sync = min(command.power_w, self._most_bench_power_w), self._sync
        rad_per_sample = math.tau * command.cycles_per_sample + sync.tracker.line.rad_per_s / sync.rate_hz
        tone = math.sqrt(power_w) * np.exp(1j * rad_per_sample * np.arange(command.length))
        burst = Burst(round(sync.local_index(command.at)), self._on_first_port(tone[None]), command.length)
        return _Outgoing(command, draft, burst, power_w, 0.0, None)

    def _modulate(
        self,
        command: messages.SendPilot | messages.SendData,
        draft: ReportDraft,
        signal: _Signal,
        amplitude: complex,
        line: PhaseLine,
        allowance_j: float,
    ) -> _Outgoing | None:
        """Modulate on the access point's symbol clock and carrier, and scale down to `allowance_j`."""
        rate_hz = self._sync.rate_hz
        local_at = self._sync.local_index(command.at) - command.advance_samples
        start = math.floor(local_at) - TAIL_SAMPLES
        trim = self._trim_rad_per_s
        trimmed = PhaseLine(line.time_s, line.phase_rad + trim * line.time_s, line.rad_per_s + trim)
        placement = self._sync.placement(start, local_at, trimmed)
        is_data = isinstance(command, messages.SendData)
        if is_data and not self._corrections.sample_clock:
            placement = replace(placement, samples_per_symbol=SAMPLES_PER_SYMBOL)
        samples = signal.modulate(placement)[None]
        energy_j = abs(amplitude) ** 2 * (mean_power(samples) * samples.size / rate_hz)
        if energy_j > allowance_j:
            amplitude, energy_j = amplitude * math.sqrt(allowance_j / energy_j), allowance_j
        if energy_j == 0:
            return None
        samples *= np.complex64(amplitude)
        duration_s = signal.samples / rate_hz
        timing = SentBurst(line, local_at / rate_hz + duration_s / 2, duration_s)
        burst = Burst(start, self._on_first_port(samples), signal.powered_samples)
        return _Outgoing(command, draft, burst, abs(amplitude) ** 2, energy_j, timing)

    def _account_for(self, outgoing: _Outgoing, power_share: float) -> None:
        command, timing, spent_j = outgoing.command, outgoing.timing, outgoing.energy_j * power_share
        outgoing.draft.set(sent_w=outgoing.power_w * power_share, spent_j=spent_j)
        if isinstance(command, messages.SendTone) or timing is None:
            return
        is_ranging = isinstance(command, messages.SendPilot) and command.ranging
        if isinstance(command, messages.SendData):
            self._store.spend_on_data(spent_j, command.ticket)
        elif command.paid:
            self._store.spend_on_pilot(spent_j, None if is_ranging else command.ticket)
        state = self._rounds[command.ticket]
        if not (isinstance(command, messages.SendData) and command.piece):
            state.bursts.clear()
        if not is_ranging:
            state.bursts.append(timing)
        tracker = self._sync.tracker
        known_error_rad = timing.line.at(timing.centre_s) - tracker.line_at(timing.centre_s).phase_rad
        variance = tracker.phase_var(timing.centre_s) + known_error_rad**2
        outgoing.draft.set(predicted_phase_var=min(variance, _MAX_PHASE_VAR))

    def _set_gain(self, level_w: float, may_change_gain: bool, draft: ReportDraft) -> None:
        """Set the transmit gain for bursts of this mean power, or report that it should change."""
        tx = self._tx
        wanted_w = self._peak_headroom * min(_LEVEL_HEADROOM * level_w, tx.limits.total_w)
        least, most = (_HELD_FROM, _HELD_TO) if may_change_gain else (_PIPELINED_FROM, _PIPELINED_TO)
        if least * wanted_w <= tx.full_scale_w <= most * wanted_w:
            return
        if may_change_gain:
            draft.set(gain_changed=tx.set_full_scale(_SET_TO * wanted_w))
        else:
            step_db = tx.gain_for(_SET_TO * wanted_w) - tx.gain_db
            draft.set(wants_new_gain=abs(step_db) > _MIN_GAIN_STEP_DB)

    @property
    def _unclipped_w(self) -> float:
        return self._tx.full_scale_w / self._peak_headroom

    @property
    def _most_bench_power_w(self) -> float:
        """Bursts on bench power serve calibration, so the true level is not yet known."""
        return min(self._unclipped_w, self._tx.limits.total_w / UNCALIBRATED_MARGIN)

    def _on_first_port(self, samples: ComplexArray) -> ComplexArray:
        idle_ports = self._tx.antennas - 1
        return np.pad(samples, ((0, idle_ports), (0, 0))) if idle_ports else samples

"""What a device does on each order, once its radio is open."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hil.config.schema import RadioEntry
from hil.device.harvester import harvester_curve
from hil.device.store import EnergyStore
from hil.device.synchroniser import Synchroniser
from hil.phy.estimation import mean_power
from hil.phy.oscillator import PhaseLine
from hil.phy.pulse import TAIL_SAMPLES, modulate
from hil.phy.waveforms import Waveforms, burst_samples, choose_subcarrier, insert_nulls
from hil.protocol import messages
from hil.protocol.faults import SLIPS, Cause
from hil.protocol.lock import Lock, LockEvent, follows_beacons
from hil.protocol.messages import Order, Report
from hil.radio.frontend import Burst, Reception, RxFrontEnd, TxFrontEnd
from hil.radio.protocol import Radio
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray, dbm_to_w

_PEAK_HEADROOM = 16  # full scale over the highest mean power: Gaussian symbols then clip at 5.6 σ
# That highest mean power over the level expected. More would raise the carrier that leaks between bursts.
_LEVEL_HEADROOM = 4
_RX_HEADROOM = 16  # full scale over a beam aimed at this device alone
_QUIET_SAMPLES = 128  # before the energy waveform, for the noise power
_EDGE_SAMPLES = 16

Answer = dict[str, Any]


class Session:
    def __init__(self, radio: Radio, entry: RadioEntry, setup: messages.Setup, store: EnergyStore) -> None:
        self._rx, self._tx = (
            RxFrontEnd(radio, entry.rx_gain_db, setup.corrections.dc_removal),
            TxFrontEnd(radio),
        )
        self._antennas = radio.info.antennas
        self._setup = setup
        self._store = store
        subcarrier = choose_subcarrier(setup.corrections.dc_removal)
        self._waveforms = Waveforms(setup.antennas, setup.frame.pilot_symbols, subcarrier)
        self._sync = Synchroniser(self._waveforms, radio.info, dbm_to_w(setup.link.power_dbm))
        self._harvested_w = harvester_curve(setup.harvester, setup.link.efficiency, setup.harvester_points)
        limits_dbm = [
            limit for limit in (entry.max_power_dbm, setup.link.device_power_dbm) if limit is not None
        ]
        self._limit_w = dbm_to_w(min(limits_dbm, default=math.inf))
        self._rate_hz = radio.info.sample_rate_hz
        self._faults: set[Cause] = set()
        self._mark = 0
        self._dropped_burst = False
        self._charged_round: int | None = None
        self._sounding_line = self._sync.tracker.line
        self._last_burst: tuple[PhaseLine, float, float] | None = None

    def mute(self) -> None:
        self._tx.mute()
        if self._last_burst is not None:  # acknowledged, and perhaps still in the queue
            self._last_burst, self._dropped_burst = None, True

    def obey(self, order: Order) -> Report:
        self._faults = {Cause.LATE} if self._dropped_burst and isinstance(order, messages.Listen) else set()
        self._dropped_burst = False
        answer: Answer = {}
        match order:
            case messages.SetLevels():
                self._tx.set_offsets(np.full(self._antennas, order.tx_offset_db))
                self._rx.set_offsets(np.full(self._antennas, order.rx_offset_db))
                self._sync.forget_phase()
            case messages.Mark():
                self._sync.note(LockEvent.RESET)
                self._rx.take_slips()
                self._rx.set_gain(order.rx_gain_db)
                self._mark = self._rx.now()
            case messages.Acquire():
                reception = self._capture(self._mark + order.delay, order.length)
                self._sync.acquire(reception, order.word_at)
                answer = {"received_w": mean_power(reception.samples)}
            case messages.Listen() if follows_beacons(self._sync.lock):
                answer = self._listen(order)
            case _ if self._sync.lock is not Lock.LOCKED:
                pass
            case messages.SendPilot():
                answer = self._send_pilot(order)
            case messages.SendTone():
                answer = self._send_tone(order)
            case messages.Measure():
                answer = self._measure(order)
            case messages.SendData():
                answer = self._send_data(order)
        if self._faults & SLIPS:
            self._sync.note(LockEvent.SLIPPED)
        return Report(
            lock=self._sync.lock, faults=sorted(self._faults), store_j=self._store.level_j, **answer
        )

    def _capture(self, start: int, length: int) -> Reception:
        reception = self._rx.capture(start, length)
        self._faults.update(map(Cause, reception.flags))
        return replace(reception, samples=reception.samples[:1])

    def _track(self, reception: Reception, beacon_at: int) -> None:
        self._sync.track(reception, beacon_at)
        if self._sync.jammed:
            self._faults.add(Cause.INTERFERENCE)

    def _listen(self, order: messages.Listen) -> Answer:
        sync = self._sync
        for beacon_at in order.beacons_at:
            reception = self._capture(*sync.beacon_window(beacon_at))
            if order.stage == "levelling" and Cause.CLIPPED in reception.flags and self._back_off():
                return {"gain_changed": True}
            self._track(reception, beacon_at)
            if sync.lock is Lock.LOST:
                return {}
        answer = self._downlink_state()
        if order.wants_downlink:
            answer["downlink"] = [(gain.real, gain.imag) for gain in sync.downlink.tolist()]
        if self._last_burst is not None:
            error, self._last_burst = sync.phase_error(*self._last_burst), None
            answer |= {"phase_error_rad": error.mean_rad, "phase_spread_var": error.spread_var}
        if order.stage == "training":
            sync.note(LockEvent.TRAINED)
        elif order.stage == "closing":
            self._faults.update(map(Cause, self._rx.take_slips()))
        else:
            sync.note_sounding()
            self._sounding_line = sync.tracker.line
            answer["gain_changed"] = self._level_receiver(tolerance_db=3 if order.stage == "levelling" else 7)
        return answer

    def _downlink_state(self) -> Answer:
        return {
            "downlink_gain": self._sync.downlink_gain,
            "channel_change": self._sync.change_since_sounding(),
            "carrier_offset_hz": self._sync.tracker.line.rad_per_s / math.tau,
            "carrier_offset_std_hz": math.sqrt(self._sync.tracker.rate_var) / math.tau,
        }

    def _back_off(self) -> bool:
        self._sync.forget_phase()
        return self._rx.set_gain(self._rx.gain_db - 20)

    def _level_receiver(self, tolerance_db: float) -> bool:
        """Hold the gain unless the strongest possible beam would clip or drown in rounding."""
        beam_w = dbm_to_w(self._setup.link.power_dbm) * self._sync.downlink_gain
        spare_db = self._rx.gain_for(_RX_HEADROOM * beam_w) - self._rx.gain_db
        if -tolerance_db <= spare_db <= 2 * tolerance_db:
            return False
        self._sync.forget_phase()
        return self._rx.set_gain(self._rx.gain_db + spare_db)

    def _level_transmitter(self, level_w: float) -> bool:
        wanted_w = _PEAK_HEADROOM * min(_LEVEL_HEADROOM * level_w, self._limit_w)
        in_range = wanted_w / 2 <= self._tx.full_scale_w <= 3 * wanted_w
        return not in_range and self._tx.set_full_scale(1.2 * wanted_w)

    @property
    def _ceiling_w(self) -> float:
        return min(self._tx.full_scale_w / _PEAK_HEADROOM, self._limit_w)

    def _measure(self, order: messages.Measure) -> Answer:
        start = round(self._sync.own_count(order.at)) - _EDGE_SAMPLES - _QUIET_SAMPLES
        lit_end = _QUIET_SAMPLES + order.length + 2 * _EDGE_SAMPLES
        end = start + lit_end if order.beacon_at is None else sum(self._sync.beacon_window(order.beacon_at))
        reception = self._capture(start, max(lit_end, end - start))
        quiet, lit = np.split(reception.samples[0, :lit_end], [_QUIET_SAMPLES])
        received_w = max(0.0, mean_power(lit) - mean_power(quiet)) * lit.size / order.length
        if order.beacon_at is None:
            return {"received_w": received_w}
        self._track(reception, order.beacon_at)
        if self._sync.lock is Lock.LOST or self._faults & SLIPS:
            return {}
        harvested_j = self._harvested_w(received_w) * order.length / self._rate_hz
        self._store.credit(harvested_j)
        self._charged_round = order.round
        data_s = self._setup.frame.data_symbols * SAMPLES_PER_SYMBOL / self._rate_hz
        available_w = min(self._store.data_allowance_j / data_s, self._ceiling_w)
        return self._downlink_state() | {
            "received_w": received_w,
            "harvested_j": harvested_j,
            "available_w": available_w,
        }

    def _send_pilot(self, order: messages.SendPilot) -> Answer:
        gain_changed = self._level_transmitter(max(order.level_w, order.power_w / (_LEVEL_HEADROOM / 2)))
        template = self._waveforms.word if order.ranging else self._waveforms.pilot
        answer = self._send(
            template.symbols[0],
            math.sqrt(min(order.power_w, self._ceiling_w)),
            self._sync.own_count(order.at) - order.advance_samples,
            self._sync.tracker.line,
            self._store.pilot_allowance_j if order.paid else math.inf,
        )
        if order.paid:
            self._store.spend(answer["spent_j"], repaid_by_next_harvest=not order.ranging)
        if order.ranging:  # no beacon follows, to judge its phase by
            self._last_burst = None
        return answer | {"gain_changed": gain_changed}

    def _send_data(self, order: messages.SendData) -> Answer:
        if order.round != self._charged_round:
            self._faults.add(Cause.STALE_ORDER)
            return {}
        self._charged_round = None
        corrections = self._setup.corrections
        line = self._sync.tracker.line if corrections.phase_tracking else self._sounding_line
        if not corrections.carrier_offset:
            line = replace(line, rad_per_s=0.0)
        coefficient = complex(*order.coefficient)
        if abs(coefficient) > math.sqrt(self._ceiling_w):
            coefficient *= math.sqrt(self._ceiling_w) / abs(coefficient)
        own_at = self._sync.own_count(order.at) - order.advance_samples
        slots = insert_nulls(order.symbols)
        answer = self._send(
            slots, coefficient, own_at, line, self._store.data_allowance_j, corrections.sample_clock
        )
        self._store.spend(answer["spent_j"])
        return answer

    def _send(
        self,
        symbols: ComplexArray,
        amplitude: complex,
        own_at: float,
        line: PhaseLine,
        allowance_j: float,
        resamples: bool = True,
    ) -> Answer:
        """Send on the access point's clocks, weakened if need be to stay within `allowance_j`."""
        start = math.floor(own_at) - TAIL_SAMPLES
        placement = self._sync.placement(start, own_at, line)
        if not resamples:
            placement = replace(placement, samples_per_symbol=SAMPLES_PER_SYMBOL)
        samples = modulate(symbols[None], placement, burst_samples(symbols.size + 1 + symbols.size // 8192))
        unit_j = mean_power(samples) * samples.size / self._rate_hz
        spent_j = abs(amplitude) ** 2 * unit_j
        if spent_j > allowance_j:
            amplitude, spent_j = amplitude * math.sqrt(allowance_j / spent_j), allowance_j
        if spent_j == 0 or not self._transmit(start, samples * np.complex64(amplitude)):
            return {"spent_j": 0.0}
        duration_s = symbols.size * SAMPLES_PER_SYMBOL / self._rate_hz
        centre_s = own_at / self._rate_hz + duration_s / 2
        self._last_burst = (line, centre_s, duration_s)
        predicted_var = self._sync.tracker.phase_var(centre_s)
        predicted_var += (line.at(centre_s) - self._sync.tracker.line.at(centre_s)) ** 2
        return {
            "sent_w": abs(amplitude) ** 2,
            "spent_j": spent_j,
            "predicted_phase_var": min(predicted_var, 1e3),
        }

    def _send_tone(self, order: messages.SendTone) -> Answer:
        self._level_transmitter(order.power_w)
        power_w = min(order.power_w, self._ceiling_w)
        rad_per_sample = (
            math.tau * order.cycles_per_sample + self._sync.tracker.line.rad_per_s / self._rate_hz
        )
        tone = math.sqrt(power_w) * np.exp(1j * rad_per_sample * np.arange(order.length))
        sent = self._transmit(round(self._sync.own_count(order.at)), tone[None])
        return {"sent_w": power_w if sent else 0.0}

    def _transmit(self, start: int, samples: ComplexArray) -> bool:
        """A device uses its radio's first port. Return whether the burst was queued."""
        if self._antennas > 1:
            samples = np.pad(samples, ((0, self._antennas - 1), (0, 0)))
        [flags] = self._tx.send([Burst(start, samples)])
        self._faults.update(map(Cause, flags))
        return Cause.LATE not in flags

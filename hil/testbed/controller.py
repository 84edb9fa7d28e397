"""Gets the bench ready before each round, whatever the last one left broken."""

import logging
import time
from collections.abc import Sequence

from hil.access_point.access_point import AccessPoint
from hil.access_point.acquisition import acquire, refresh_training
from hil.access_point.cold_start import cold_start, needs_cold_start
from hil.access_point.frame import run_alone
from hil.access_point.gain import ReceiveGain
from hil.access_point.planning import Planner, Scheme
from hil.access_point.transceiver import Transceiver
from hil.access_point.view import DeviceView
from hil.calibration.keeper import CalibrationKeeper
from hil.config import Config
from hil.config.schema import ACCESS_POINT
from hil.errors import BenchError, RadioError
from hil.protocol.faults import Cause, Disturbed, Fault, Faults, listed
from hil.protocol.links import ControlLink
from hil.radio.protocol import Radio
from hil.rounds.results import RoundResult
from hil.rounds.round import Round
from hil.testbed.radios import Radios
from hil.testbed.roster import Roster
from hil.testbed.step_sizes import check_step_sizes
from hil.units import ComplexArray

_log = logging.getLogger(__name__)
_MOST_DISTURBED_STARTS = 12
_RETRY_ROUNDS = 16  # between attempts on a device that is out of reach or cannot be charged
_ROUNDS_BETWEEN_BEAM_CHECKS = 50


class Controller:
    def __init__(
        self,
        config: Config,
        radios: Radios,
        links: Sequence[ControlLink],
        roster: Roster,
        keeper: CalibrationKeeper,
        scheme: Scheme,
    ) -> None:
        self._config, self._radios, self._roster, self.keeper = config, radios, roster, keeper
        self._devices = [DeviceView(k, *pair) for k, pair in enumerate(zip(radios.names, links, strict=True))]
        self._radio: Radio | None = None
        self._access_point: AccessPoint | None = None
        self._was_ready = False
        self._scheme = scheme
        self._rounds = 0
        self._retry_at_round: dict[DeviceView, int] = {}
        self._next_beam_check = 0
        self._weak_beams = 0  # in a row

    def prepare(self) -> AccessPoint:
        """Return a bench that is ready for a round, or raise `BenchError` with what prevents it."""
        deadline_s, disturbances = time.monotonic() + self._config.control.recovery_s, 0
        while True:
            faults = Faults()
            try:
                access_point = self._access_point or self._open_access_point()
                self._bring_up(access_point, faults)
            except Disturbed:
                access_point.transceiver.allow_for_lateness(faults)
                disturbances += 1
                out_of_time = not self._was_ready or time.monotonic() >= deadline_s
                if disturbances >= _MOST_DISTURBED_STARTS and out_of_time:
                    raise BenchError(
                        f"The bench cannot get through start-up: {listed(faults)}. {_remedy(faults)}"
                    ) from None
            except RadioError as error:
                self.lose_access_point(error)
                if not self._was_ready or time.monotonic() >= deadline_s:
                    raise
                time.sleep(0.2)
            else:
                self._was_ready = True
                return access_point

    def run_round(self, access_point: AccessPoint, index: int, symbols: ComplexArray) -> RoundResult:
        this_round = Round(access_point, self._planner, index, symbols)
        try:
            for part in this_round.steps():
                run_alone(part)
        except Disturbed:
            pass
        except RadioError as error:
            this_round.faults.flag(ACCESS_POINT, Cause.RADIO_LOST)
            self.lose_access_point(error)
        result = this_round.result or this_round.cut_short()
        access_point.transceiver.allow_for_lateness(this_round.faults)
        self._rounds += 1
        self._receive_gain.note(result.faults)
        self._watch_beam(result)
        return result

    def lose_access_point(self, error: RadioError) -> None:
        if self._access_point is not None and self._was_ready:
            _log.warning("Opening the access point anew: %s", error)
        self.close()
        for device in self._devices:
            device.presence.lose("it is being set up again")

    def close(self) -> None:
        radio, self._radio, self._access_point = self._radio, None, None
        if radio is not None:
            radio.close()

    def _open_access_point(self) -> AccessPoint:
        self.close()
        if self._was_ready:
            self._radios.revive()
        self._radio = self._radios.open(0)
        transceiver = Transceiver(self._radio, self._config, self._radios.margin_s)
        access_point = AccessPoint(self._config, transceiver, self._devices)
        check_step_sizes(access_point)
        self._access_point, self._receive_gain = access_point, ReceiveGain(access_point)
        self._planner = Planner(access_point, self._scheme)
        self.keeper.restarted(ACCESS_POINT)
        return access_point

    def _bring_up(self, access_point: AccessPoint, faults: Faults) -> None:
        for device in self._roster.gather(access_point, faults):
            self.keeper.restarted(device.name)
        self._lock_devices(access_point, faults)
        faults.clear()
        if not access_point.locked:
            return
        if self._receive_gain.hold(self.keeper.stored_rx_gain_db, faults):
            self.keeper.note_gain_change()
        if access_point.transceiver.slips:
            raise Disturbed
        if self.keeper.is_needed(access_point):
            self.keeper.calibrate(access_point, faults)
            refresh_training(access_point, faults)
        empty = [
            m
            for m in access_point.locked
            if needs_cold_start(access_point, m) and (m.energy.efficiency or self._is_due(m))
        ]
        if empty:
            cold_start(access_point, empty, faults)
            if any(fault.cause is not Cause.CLIPPED for fault in faults):
                self._retry_at_round.clear()
                raise Disturbed

    def _lock_devices(self, access_point: AccessPoint, faults: Faults) -> None:
        transceiver = access_point.transceiver
        if transceiver.slips:
            transceiver.realign(faults)
            for device in self._devices:
                device.lock.reset()
        refresh_training(access_point, faults)
        retried = [device for device in self._devices if device.out_of_reach and self._is_due(device)]
        for _ in range(3):
            unlocked = [m for m in self._devices if m.present and not m.locked and not m.out_of_reach]
            if searching := unlocked + retried:
                acquire(access_point, searching, faults)
                transceiver.check_stream(faults)
            retried = []
            if transceiver.slips:
                raise Disturbed
        if not access_point.locked and not self._was_ready:
            if not all(device.present for device in self._devices):
                raise Disturbed
            raise BenchError(
                "No device hears the access point. Check the antennas or cables and link.power_dbm, "
                "and run `hil doctor --transmit`."
            )

    def _watch_beam(self, result: RoundResult) -> None:
        """A retune that nobody reported shows as a jump at every device, or as a beam that misses."""
        received_w = sum(device.received_w for device in result.devices)
        designed_w = sum(device.designed_w for device in result.devices)
        self._weak_beams = self._weak_beams + 1 if result.valid and received_w < 0.7 * designed_w else 0
        all_jumped = all(Fault(Cause.PHASE_JUMP, device.name) in result.faults for device in self._devices)
        if (all_jumped or self._weak_beams >= 2) and self._rounds >= self._next_beam_check:
            self._next_beam_check = self._rounds + _ROUNDS_BETWEEN_BEAM_CHECKS
            self.keeper.restarted(ACCESS_POINT)

    def _is_due(self, device: DeviceView) -> bool:
        due = self._rounds >= self._retry_at_round.get(device, 0)
        if due:
            self._retry_at_round[device] = self._rounds + _RETRY_ROUNDS
        return due


def _remedy(faults: set[Fault]) -> str:
    if any(fault.cause is Cause.CLIPPED for fault in faults):
        return (
            "The signal is too strong for that receiver. Lower link.power_dbm, add loss or distance, or "
            "unset its rx_gain_db. A channel file in arbitrary units needs sim.channel_gain_db."
        )
    if any(fault.cause is Cause.BROKEN_PILOT for fault in faults):
        return "The channel may not be flat across the band: lower link.sample_rate_hz."
    return "Run `hil doctor`."

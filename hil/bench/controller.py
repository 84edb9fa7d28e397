"""Gets the bench ready before each round, whatever the last one left broken."""

import logging
import time
from collections.abc import Sequence

from hil.bench.radios import Radios
from hil.bench.receive_gain import ReceiveGain
from hil.bench.roster import Roster
from hil.bench.step_sizes import check_step_sizes
from hil.calibration.keeper import CalibrationKeeper
from hil.config import Config
from hil.config.schema import ACCESS_POINT
from hil.errors import BenchError, RadioError
from hil.loop.access_point import AccessPoint, Disturbed
from hil.loop.acquisition import acquire, refresh_training
from hil.loop.charging import cold_start, needs_cold_start
from hil.loop.links import Link
from hil.loop.messages import Cause, Lock
from hil.loop.network import Member, Network
from hil.loop.planning import Scheme
from hil.loop.results import Fault, RoundResult
from hil.loop.round import cut_short, run_round
from hil.radio.protocol import Radio
from hil.units import ComplexArray

_log = logging.getLogger(__name__)
_MOST_DISTURBED_STARTS = 12
_RETRY_ROUNDS = 16  # between attempts on a device that is out of reach or cannot be charged
_ROUNDS_BETWEEN_BEAM_CHECKS = 50


class Controller:
    def __init__(
        self, config: Config, radios: Radios, links: Sequence[Link], roster: Roster, keeper: CalibrationKeeper
    ) -> None:
        self._config, self._radios, self._roster, self.keeper = config, radios, roster, keeper
        self._members = [Member(k, *pair) for k, pair in enumerate(zip(radios.names, links, strict=True))]
        self._radio: Radio | None = None
        self._network: Network | None = None
        self._was_ready = False
        self._receive_gain = ReceiveGain()
        self._rounds = 0
        self._retry_at_round: dict[Member, int] = {}
        self._next_beam_check = 0
        self._weak_beams = 0  # in a row

    def prepare(self) -> Network:
        """Return a bench that is ready for a round, or raise `BenchError` with what prevents it."""
        deadline_s, disturbances = time.monotonic() + self._config.control.recovery_s, 0
        while True:
            try:
                network = self._network or self._open_access_point()
                self._bring_up(network)
            except Disturbed:
                network.allow_for_lateness()
                disturbances += 1
                out_of_time = not self._was_ready or time.monotonic() >= deadline_s
                if disturbances >= _MOST_DISTURBED_STARTS and out_of_time:
                    causes = ", ".join(map(str, sorted(network.faults)))
                    raise BenchError(
                        f"The bench cannot get through start-up: {causes}. {_remedy(network.faults)}"
                    ) from None
            except RadioError as error:
                self.lose_access_point(error)
                if not self._was_ready or time.monotonic() >= deadline_s:
                    raise
                time.sleep(0.2)
            else:
                self._was_ready = True
                return network

    def run_round(self, network: Network, index: int, symbols: ComplexArray, scheme: Scheme) -> RoundResult:
        network.faults.clear()
        for member in self._members:
            member.harvested_j = member.spent_j = 0.0
            if not member.locked and not member.out_of_reach:
                network.flag(Cause.LOCK_LOST if member.present else Cause.MISSING_DEVICE, member)
        try:
            result = run_round(network, index, symbols, scheme)
        except Disturbed:
            result = cut_short(network, index)
        except RadioError as error:
            network.faults.add(Fault(Cause.RADIO_LOST, ACCESS_POINT))
            result = cut_short(network, index)
            self.lose_access_point(error)
        network.allow_for_lateness()
        self._rounds += 1
        self._receive_gain.note(result.faults)
        self._watch_beam(result)
        return result

    def lose_access_point(self, error: RadioError) -> None:
        if self._network is not None and self._was_ready:
            _log.warning("Opening the access point anew: %s", error)
        self.close()
        for member in self._members:
            member.present, member.error = False, "it is being set up again"

    def close(self) -> None:
        radio, self._radio, self._network = self._radio, None, None
        if radio is not None:
            radio.close()

    def _open_access_point(self) -> Network:
        self.close()
        if self._was_ready:
            self._radios.revive()
        self._radio, faults = self._radios.open(0), set[Fault]()
        access_point = AccessPoint(self._radio, self._config, self._radios.margin_s, faults)
        network = Network(self._config, access_point, self._members, faults)
        check_step_sizes(network)
        self._network, self._receive_gain = network, ReceiveGain()
        self.keeper.restarted(ACCESS_POINT)
        return network

    def _bring_up(self, network: Network) -> None:
        for member in self._roster.gather(network):
            self.keeper.restarted(member.name)
        self._lock_devices(network)
        network.faults.clear()
        if not network.locked:
            return
        self._receive_gain.hold(network, self.keeper)
        if self.keeper.is_needed(network):
            self.keeper.calibrate(network)
            refresh_training(network)
        empty = [
            m for m in network.locked if needs_cold_start(network, m) and (m.efficiency or self._is_due(m))
        ]
        if empty:
            cold_start(network, empty)
            if any(fault.cause is not Cause.CLIPPED for fault in network.faults):
                self._retry_at_round.clear()
                raise Disturbed

    def _lock_devices(self, network: Network) -> None:
        access_point = network.access_point
        if access_point.slipped:
            access_point.check_stream()
            access_point.slipped = False
            for member in self._members:
                member.lock = Lock.SEARCHING
        refresh_training(network)
        retried = [member for member in self._members if member.out_of_reach and self._is_due(member)]
        for _ in range(3):
            unlocked = [m for m in self._members if m.present and not m.locked and not m.out_of_reach]
            if searching := unlocked + retried:
                acquire(network, searching)
                access_point.check_stream()
            retried = []
            if access_point.slipped:
                raise Disturbed
        if not network.locked and not self._was_ready:
            if not all(member.present for member in self._members):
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
        all_jumped = all(Fault(Cause.PHASE_JUMP, member.name) in result.faults for member in self._members)
        if (all_jumped or self._weak_beams >= 2) and self._rounds >= self._next_beam_check:
            self._next_beam_check = self._rounds + _ROUNDS_BETWEEN_BEAM_CHECKS
            self.keeper.restarted(ACCESS_POINT)

    def _is_due(self, member: Member) -> bool:
        due = self._rounds >= self._retry_at_round.get(member, 0)
        if due:
            self._retry_at_round[member] = self._rounds + _RETRY_ROUNDS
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

"""Gets the radios ready before each pipeline of rounds, whatever the last one left broken."""

import logging
import time
from collections.abc import Callable, Sequence

from hil.access_point.access_point import AccessPoint
from hil.access_point.design.targets import TargetGains
from hil.access_point.setup.acquisition import acquire, due_for_training, listen, refresh_training
from hil.access_point.setup.cold_start import cold_start, lacks_savings, needs_cold_start
from hil.access_point.setup.gain import ReceiveGain
from hil.access_point.setup.survey import plan_levels
from hil.access_point.tracking import DeviceState
from hil.access_point.transceiver import Transceiver
from hil.calibration.keeper import CalibrationKeeper
from hil.config import Config
from hil.config.schema import ACCESS_POINT
from hil.errors import BenchError, RadioError
from hil.pipeline.pipeline import Attention
from hil.pipeline.remedies import bench_remedy, likeliest_remedy
from hil.protocol.faults import Cause, Disturbed, Fault, Faults, listed
from hil.protocol.links import ControlLink
from hil.radio.protocol import Radio
from hil.results import RoundResult
from hil.testbed.radios import Radios
from hil.testbed.roster import Roster
from hil.waveform import WaveformFactory

_log = logging.getLogger(__name__)
_MAX_DISTURBED_STARTS = 12  # enough for the margin to double from its least to its most, and some slips
_REOPEN_EVERY_S = 0.2
_ACQUISITIONS = 3  # in a row, after which a device that heard nothing counts as out of reach
# A round trip is the time that one round takes from its pilots to its result, in which a pipeline's depth of
# rounds finish. Work that stops the pipeline costs a round trip or more, so it is spaced out in those.
_RETRY_TRIPS = 16  # between attempts on a device that is out of reach or cannot be charged
_TRIPS_BETWEEN_BEAM_CHECKS = 50  # for a beam that stays weak whatever the calibration
# A beam that delivers under this share of its design, this often in a row, is misaimed and not just unlucky.
_WEAK_BEAM_SHARE, _WEAK_BEAM_ROUNDS = 0.7, 2
_CLIPS_WHEN_IDLE = (
    "The access point's receiver clips while no device sends: its own carrier leaks in, or a strong "
    "signal is near. Lower or unset its rx_gain_db, part its antennas, or lower link.power_dbm."
)


class Recovery:
    def __init__(
        self,
        config: Config,
        radios: Radios,
        links: Sequence[ControlLink],
        roster: Roster,
        keeper: CalibrationKeeper,
        make_waveform: WaveformFactory,
    ) -> None:
        self._make_waveform = make_waveform
        self._config, self._radios, self._roster, self._keeper = config, radios, roster, keeper
        self._devices = [
            DeviceState(k, *pair) for k, pair in enumerate(zip(radios.names, links, strict=True))
        ]
        self._radio: Radio | None = None
        self._access_point: AccessPoint | None = None
        self._was_ready = False
        self._trips = 0.0
        self._retry_at_trip: dict[DeviceState, float] = {}
        self._next_beam_check = 0.0
        self._weak_beams = 0  # in a row

    def prepare(
        self, target_gains: TargetGains | None, depth_for: Callable[[AccessPoint], int]
    ) -> AccessPoint:
        """Return an access point that is ready for rounds, or raise `BenchError` with what prevents it.

        `depth_for` gives the pipeline's depth, once the radios' latency is known.
        """
        deadline_s, disturbances = time.monotonic() + self._config.control.recovery_s, 0
        while True:
            faults = Faults()
            try:
                if self._access_point and self._access_point.transceiver.boards.has_returned:
                    self._start_over()
                access_point = self._access_point or self._open_access_point()
                self._adopt(access_point, target_gains or access_point.target_gains)
                self._bring_up(access_point, faults)
                self._charge_devices(access_point, depth_for(access_point), faults)
            except Disturbed:
                access_point.transceiver.allow_for_lateness(faults)
                self._receive_gain.note(faults)
                disturbances += 1
                out_of_time = not self._was_ready or time.monotonic() >= deadline_s
                if disturbances >= _MAX_DISTURBED_STARTS and out_of_time:
                    remedy = likeliest_remedy(self._config, faults)
                    remedy = _CLIPS_WHEN_IDLE if self._receive_gain.clips_when_idle else remedy
                    raise BenchError(
                        f"The bench cannot get through start-up: {listed(faults)}. {remedy}"
                    ) from None
            except RadioError as error:
                self.lose_access_point(error)
                if not self._was_ready or time.monotonic() >= deadline_s:
                    raise
                time.sleep(_REOPEN_EVERY_S)
            except BaseException:
                if self._access_point is not None:
                    self._access_point.silence()
                raise
            else:
                self._was_ready = True
                return access_point

    def attention(self, now: int) -> Attention:
        """Whether `prepare` would have anything to do. It asks no radio."""
        access_point = self._access_point
        assert access_point is not None
        if (
            not access_point.has_all_devices
            or self._keeper.is_needed(access_point)
            or self._receive_gain.is_due
        ):
            return Attention.NOW
        wants_work = self._keeper.is_too_old or any(map(self._wants_work, self._devices))
        if wants_work or access_point.transceiver.boards.has_returned or due_for_training(access_point, now):
            return Attention.SOON
        return Attention.NONE

    def note_round(self, result: RoundResult, depth: int) -> None:
        self._trips += 1 / depth
        self._receive_gain.note(result.faults)
        if result.valid and result.signals:
            self._receive_gain.note_peaks([result.signals.pilots.samples, result.signals.data.samples])
        self._note_retunes(result)
        self._watch_beam(result)

    def lose_access_point(self, error: RadioError) -> None:
        if self._access_point is not None and self._was_ready:
            _log.warning("Opening the access point anew: %s", error)
        self._start_over()

    def _start_over(self) -> None:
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
        transceiver = Transceiver(self._radio, self._config, self._radios.margin_s, self._make_waveform)
        access_point = AccessPoint(self._config, transceiver, self._devices)
        self._access_point, self._receive_gain = access_point, ReceiveGain(access_point)
        self._keeper.note_retune(ACCESS_POINT)
        return access_point

    def _adopt(self, access_point: AccessPoint, target_gains: TargetGains) -> None:
        """Other targets may call for very different powers, which must be set before their first pilots."""
        if target_gains != access_point.target_gains:
            access_point.take_targets(target_gains)
            self._receive_gain.forget_peaks()
            if access_point.senders:
                plan_levels(access_point, access_point.transceiver.noise.symbol_w, trusts_pilots=True)

    def _bring_up(self, access_point: AccessPoint, faults: Faults) -> None:
        access_point.transceiver.wait_out_silence(faults)
        for device in self._roster.gather(access_point, faults):
            self._keeper.note_retune(device.name)
        if wanting := [device for device in access_point.locked if device.channel.wants_new_gain]:
            listen(access_point, wanting, "levelling", faults)
        self._lock_devices(access_point, faults)
        faults.clear()
        if not access_point.locked:
            return
        if self._receive_gain.hold(self._keeper.stored_rx_gain_db, faults):
            self._keeper.note_gain_change()
        if access_point.transceiver.slips:
            raise Disturbed
        if self._keeper.is_needed(access_point) or self._keeper.is_too_old:
            self._keeper.calibrate(access_point, faults)
            refresh_training(access_point, faults)

    def _lock_devices(self, access_point: AccessPoint, faults: Faults) -> None:
        transceiver = access_point.transceiver
        if transceiver.slips:
            transceiver.realign(faults)
            for device in self._devices:
                device.lock.reset()
        refresh_training(access_point, faults)
        retried = [device for device in self._devices if device.out_of_reach and self._take_retry(device)]
        for _ in range(_ACQUISITIONS):
            unlocked = [device for device in self._devices if device.why_unfit is Cause.LOCK_LOST]
            if searching := unlocked + retried:
                acquire(access_point, searching, faults)
                transceiver.check_stream(faults)
            for device in (each for each in retried if each.locked):  # it may be charged at once
                del self._retry_at_trip[device]
            retried = []
            if transceiver.slips:
                raise Disturbed
        if not access_point.locked and not self._was_ready:
            if not all(device.present for device in self._devices):
                raise Disturbed
            raise BenchError(f"No device hears the access point. {bench_remedy(self._config)}")

    def _charge_devices(self, access_point: AccessPoint, depth: int, faults: Faults) -> None:
        if empty := [
            device
            for device in access_point.locked
            if needs_cold_start(access_point, device)
            and (device.energy.efficiency or self._take_retry(device))
        ]:
            is_first = not any(device.energy.efficiency for device in self._devices)
            self._charge(access_point, empty, 1, faults)
            if is_first:  # the ranging words have shown the uplinks, and the charge each harvester
                plan_levels(access_point, access_point.transceiver.noise.symbol_w)
        if short := [device for device in access_point.locked if lacks_savings(access_point, device, depth)]:
            self._charge(access_point, short, depth, faults)

    def _charge(
        self, access_point: AccessPoint, devices: list[DeviceState], depth: int, faults: Faults
    ) -> None:
        cold_start(access_point, devices, depth, faults)
        if faults.causes - {Cause.CLIPPED}:
            self._retry_at_trip.clear()
            raise Disturbed

    def _wants_work(self, device: DeviceState) -> bool:
        if device.out_of_reach or not device.energy.efficiency:
            return self._is_due(device)
        return device.channel.wants_new_gain or not device.channel.ranged

    def _note_retunes(self, result: RoundResult) -> None:
        """A jump at every device is the access point's doing, though a lone device may be to blame itself."""
        jumped = [each.name for each in self._devices if Fault(Cause.PHASE_JUMP, each.name) in result.faults]
        if jumped and len(jumped) >= sum(not device.out_of_reach for device in self._devices):
            jumped = [ACCESS_POINT, *(jumped if len(jumped) == 1 else ())]
        for name in jumped:
            self._keeper.note_retune(name)

    def _watch_beam(self, result: RoundResult) -> None:
        """Under a channel that keeps changing, a retune shows only as a beam that misses, or would."""
        assert self._access_point is not None
        received_w = sum(device.received_w for device in result.devices if device.averaged)
        designed_w = sum(device.designed_w for device in result.devices)
        is_weak = result.valid and received_w < _WEAK_BEAM_SHARE * designed_w
        self._weak_beams = self._weak_beams + 1 if is_weak else 0
        misses = self._weak_beams >= _WEAK_BEAM_ROUNDS or self._access_point.downlink_csi.has_broken
        if misses and self._trips >= self._next_beam_check:
            self._next_beam_check = self._trips + _TRIPS_BETWEEN_BEAM_CHECKS
            self._keeper.note_misaimed_beam()

    def _is_due(self, device: DeviceState) -> bool:
        return self._trips >= self._retry_at_trip.get(device, 0)

    def _take_retry(self, device: DeviceState) -> bool:
        if due := self._is_due(device):
            self._retry_at_trip[device] = self._trips + _RETRY_TRIPS
        return due

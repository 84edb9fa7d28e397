"""Sets devices up when they join, and again when they come back."""

import logging
import time
import uuid

from hil.access_point.access_point import AccessPoint
from hil.access_point.tracking import DeviceState
from hil.config import Config
from hil.device.harvester import harvester_curve, harvester_points
from hil.encoding.symbols import encoding_for
from hil.errors import BenchError, InputError
from hil.protocol.faults import Faults
from hil.protocol.legacy import needs_upgrade
from hil.protocol.links import LocalLink
from hil.protocol.messages import Setup
from hil.radio.protocol import RadioInfo, is_tuned_to

_log = logging.getLogger(__name__)
_OPENING_S = 30.0  # beyond the usual timeout, for a device to open its radio and let it calibrate
_POLL_S, _RETRY_S = 0.02, 0.25
_ABANDONED_RETRY_S = 5.0  # for a device that the rounds have gone on without


class Roster:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._session = uuid.uuid4().hex
        self._points = harvester_points(config)
        harvester_curve(config.harvester, config.link.efficiency, self._points)  # refuses a bad model early
        self._wait_until_s: dict[DeviceState, float] = {}
        self._retry_at_s: dict[DeviceState, float] = {}

    def gather(self, access_point: AccessPoint, faults: Faults) -> list[DeviceState]:
        """Set up the absent devices that answer, and return them.

        At the start all must join. Later, one that drops out is waited for once, for `control.recovery_s`;
        after that the rounds go on without it until it is back.
        """
        joined: list[DeviceState] = []
        while absent := [device for device in access_point.devices if not device.present]:
            for device in absent:
                self._start_waiting(device)
            due = [device for device in absent if self._is_due(device)]
            joined += self._set_up(access_point, due, faults)
            absent = [device for device in absent if not device.present]
            self._require_first_joins(absent)
            if all(time.monotonic() >= self._wait_until_s[device] for device in absent):
                break
            access_point.transceiver.now()  # raises if the access point has gone too
            time.sleep(_POLL_S)
        if not any(device.present for device in access_point.devices):
            first = access_point.devices[0]
            raise BenchError(
                f"No device came back within control.recovery_s. {first.name}: {first.presence.why_absent}"
            )
        return joined

    def _is_due(self, device: DeviceState) -> bool:
        return time.monotonic() >= self._retry_at_s.get(device, 0) and device.link.reachable()

    def _start_waiting(self, device: DeviceState) -> None:
        if device not in self._wait_until_s:
            control = self._config.control
            self._wait_until_s[device] = time.monotonic() + (
                control.recovery_s if device.presence.radio else control.join_timeout_s
            )
            if device.presence.radio:
                _log.warning(
                    "Waiting up to %g s for %s: %s",
                    control.recovery_s,
                    device.name,
                    device.presence.why_absent,
                )

    def _require_first_joins(self, absent: list[DeviceState]) -> None:
        for device in absent:
            if device.presence.radio is None and isinstance(device.link, LocalLink):
                raise BenchError(f"{device.name}: {device.presence.why_absent}")
            if device.presence.radio is None and time.monotonic() >= self._wait_until_s[device]:
                raise BenchError(
                    f"{device.name} is not ready after control.join_timeout_s: {device.presence.why_absent}. "
                    "Start `hil device` for it, with the same control.address and keys."
                )

    def _set_up(
        self, access_point: AccessPoint, devices: list[DeviceState], faults: Faults
    ) -> list[DeviceState]:
        config, transceiver = self._config, access_point.transceiver
        setup = Setup(
            session=self._session,
            antennas=transceiver.antennas,
            link=config.link,
            frame=config.frame,
            has_real_symbols=not encoding_for(config.frame).keeps_quadrature,
            corrections=config.corrections,
            harvester=config.harvester,
            harvester_points=self._points,
            boards=[list(board) for board in transceiver.boards.groups],
        )
        reports = access_point.ask(devices, lambda _: setup, faults, extra_s=_OPENING_S)
        for device in devices:
            abandoned = time.monotonic() >= self._wait_until_s[device]
            self._retry_at_s[device] = time.monotonic() + (_ABANDONED_RETRY_S if abandoned else _RETRY_S)
        for device, report in reports.items():
            radio = _matching(device.name, report.radio, transceiver.info)
            if not device.link.takes_batches and (action := _beyond_version_1(access_point, setup)):
                raise BenchError(f"{needs_upgrade(device.name, action)}.")
            device.note_set_up(radio)
            transceiver.allow_for_lead(radio.lead_samples)
            del self._wait_until_s[device], self._retry_at_s[device]
        return list(reports)


def _beyond_version_1(access_point: AccessPoint, setup: Setup) -> str | None:
    """What this run asks of a device that one of release 0.1.0 cannot do."""
    if setup.boards:
        return "work with an access point of several boards"
    if access_point.broadcasts_over_air:
        return 'use control.broadcast = "air"'
    return 'use frame.access = "orthogonal"' if setup.frame.is_orthogonal else None


def _matching(name: str, radio: RadioInfo | None, own: RadioInfo) -> RadioInfo:
    if radio is None:
        raise BenchError(
            f"{name} did not describe its radio. Run the same release of aircomp-hil on every host."
        )
    if not is_tuned_to(radio, own.sample_rate_hz, own.carrier_hz):
        raise InputError(
            f"{name} runs at {radio.sample_rate_hz / 1e6:g} MS/s and {radio.carrier_hz / 1e6:g} MHz, "
            "unlike the access point. Give every host the same link.sample_rate_hz and link.carrier_hz."
        )
    return radio

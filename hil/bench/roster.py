"""Sets devices up when they join, and again when they come back."""

import logging
import time
import uuid

from hil.config import Config
from hil.errors import BenchError, InputError
from hil.loop.energy import harvester_curve
from hil.loop.links import LocalLink
from hil.loop.messages import Setup
from hil.loop.network import Member, Network
from hil.phy.averaging import ChannelAverage
from hil.radio.protocol import RadioInfo
from hil.readers import read_harvester_table

_log = logging.getLogger(__name__)
_OPENING_S = 10.0  # allowed for a device to open its radio, beyond the usual timeout
_RETRY_S = 0.25
_ABANDONED_RETRY_S = 5.0


class Roster:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._session = uuid.uuid4().hex
        self._points: list[tuple[float, float]] = []
        if config.harvester.model == "table" and config.harvester.table:
            levels_dbm, efficiency = read_harvester_table(
                config.harvester.table, carrier_hz=config.link.carrier_hz
            )
            self._points = list(zip(levels_dbm.tolist(), efficiency.tolist(), strict=True))
        harvester_curve(config.harvester, config.link.efficiency, self._points)  # refuses a bad model early
        self._wait_until_s: dict[Member, float] = {}
        self._retry_at_s: dict[Member, float] = {}

    def gather(self, network: Network) -> list[Member]:
        """Set up the absent devices that answer, and return them.

        At the start all must join. Later, one that drops out is waited for once, for `control.recovery_s`;
        after that the rounds go on without it until it is back.
        """
        joined: list[Member] = []
        while absent := [member for member in network.members if not member.present]:
            for member in absent:
                self._start_waiting(member)
            due = [m for m in absent if time.monotonic() >= self._retry_at_s.get(m, 0) and m.link.reachable()]
            joined += self._set_up(network, due)
            absent = [member for member in absent if not member.present]
            self._require_first_joins(absent)
            if all(time.monotonic() >= self._wait_until_s[member] for member in absent):
                break
            network.access_point.front.radio.now()  # raises if the access point has gone too
            time.sleep(0.02)
        if not any(member.present for member in network.members):
            first = network.members[0]
            raise BenchError(f"No device came back within control.recovery_s. {first.name}: {first.error}")
        return joined

    def _start_waiting(self, member: Member) -> None:
        if member not in self._wait_until_s:
            control = self._config.control
            self._wait_until_s[member] = time.monotonic() + (
                control.recovery_s if member.radio else control.join_timeout_s
            )
            if member.radio:
                _log.warning("Waiting up to %g s for %s: %s", control.recovery_s, member.name, member.error)

    def _require_first_joins(self, absent: list[Member]) -> None:
        for member in absent:
            if member.radio is None and isinstance(member.link, LocalLink):
                raise BenchError(f"{member.name}: {member.error}")
            if member.radio is None and time.monotonic() >= self._wait_until_s[member]:
                raise BenchError(
                    f"{member.name} is not ready after control.join_timeout_s: {member.error}. "
                    "Start `hil device` for it, with the same control.address and keys."
                )

    def _set_up(self, network: Network, members: list[Member]) -> list[Member]:
        config, access_point = self._config, network.access_point
        setup = Setup(
            session=self._session,
            antennas=access_point.antennas,
            link=config.link,
            frame=config.frame,
            corrections=config.corrections,
            harvester=config.harvester,
            harvester_points=self._points,
        )
        reports = network.ask(members, lambda _: setup, extra_s=_OPENING_S)
        for member in members:
            abandoned = time.monotonic() >= self._wait_until_s[member]
            self._retry_at_s[member] = time.monotonic() + (_ABANDONED_RETRY_S if abandoned else _RETRY_S)
        for member, report in reports.items():
            member.radio = _matching(member.name, report.radio, access_point.front.info)
            member.channel, member.failed_searches = ChannelAverage(access_point.antennas), 0
            access_point.lead_samples = max(access_point.lead_samples, member.radio.lead_samples)
            del self._wait_until_s[member], self._retry_at_s[member]
        return list(reports)


def _matching(name: str, radio: RadioInfo | None, access_point: RadioInfo) -> RadioInfo:
    if radio is None:
        raise BenchError(
            f"{name} did not describe its radio. Run the same release of aircomp-hil on every host."
        )
    if (
        abs(radio.sample_rate_hz - access_point.sample_rate_hz) > 10
        or abs(radio.carrier_hz - access_point.carrier_hz) > 100
    ):
        raise InputError(
            f"{name} runs at {radio.sample_rate_hz / 1e6:g} MS/s and {radio.carrier_hz / 1e6:g} MHz, "
            "unlike the access point. Give every host the same link.sample_rate_hz and link.carrier_hz."
        )
    return radio

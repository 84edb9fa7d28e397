"""The access point: its radio, what it knows of each device, and the exchange of commands and reports."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, count
from typing import NamedTuple

import numpy as np

from hil.access_point.design.targets import PLAIN_MEAN, TargetGains
from hil.access_point.slots.lengths import SlotLengths
from hil.access_point.tracking import DeviceState
from hil.access_point.tracking.bias import BiasCorrection
from hil.access_point.tracking.downlink_csi import DownlinkCsi
from hil.access_point.tracking.retunes import RetuneDetector
from hil.access_point.transceiver import Transceiver
from hil.config import Config
from hil.encoding.symbols import encoding_for
from hil.errors import InputError, RadioError
from hil.phy.walk import WalkRate
from hil.policy import Decision, Group
from hil.policy.fixed import configured_decision
from hil.protocol.faults import Faults
from hil.protocol.messages import NO_SEQUENCE_NUMBER, Batch, Command, Listen, Report, Silence

Reports = dict[DeviceState, Report]

_SILENCE_WAIT_S = 0.5  # for a device to confirm. One that does not will soon mute by itself


class Commands(NamedTuple):
    """A command for each of some devices, and where the faults in their reports belong."""

    by_device: dict[DeviceState, Command]
    faults: Faults


class AccessPoint:
    def __init__(self, config: Config, transceiver: Transceiver, devices: list[DeviceState]) -> None:
        self.config, self.transceiver, self.devices = config, transceiver, devices
        self.encoding = encoding_for(config.frame)
        self.lengths = SlotLengths(
            config, transceiver.waveform, transceiver.antennas, len(devices), transceiver.beacon_samples
        )
        self.downlink_csi = DownlinkCsi(config, transceiver.antennas)
        self.retunes = RetuneDetector()
        self.uplink_walk = WalkRate()
        self.prediction_bias = BiasCorrection()
        self._sequence_numbers = count(NO_SEQUENCE_NUMBER + 1)
        self.take_targets(PLAIN_MEAN)

    def take_targets(self, target_gains: TargetGains) -> None:
        """With no round under way."""
        self.target_gains, self.targets = target_gains, target_gains.of(len(self.devices))
        self.participants: Group = tuple(np.flatnonzero(self.targets).tolist())
        self._peaks: dict[str, float] = {}
        self.take_decision(configured_decision(self.config, self.participants))
        for device in self.devices:
            device.channel.set_unbiased(target_gains.unbiased)

    def take_decision(self, decision: Decision) -> None:
        """The schedule expects the coming rounds to be as long as the latest one."""
        if tuple(sorted(chain(*decision.groups))) != self.participants or not all(decision.groups):
            raise InputError(
                f"The policy chose the groups {decision.groups}. Put each of the devices "
                f"{self.participants} in exactly one, and leave no group empty."
            )
        if why := self.lengths.why_too_long_or_short(decision):
            raise InputError(why)
        self.decision = decision

    @property
    def locked(self) -> list[DeviceState]:
        return [device for device in self.devices if device.locked]

    @property
    def senders(self) -> list[DeviceState]:
        """The locked participants. The other devices only follow the beacons."""
        return self.senders_in(self.participants)

    def senders_in(self, group: Group) -> list[DeviceState]:
        return [self.devices[k] for k in group if self.devices[k].locked]

    @property
    def has_all_devices(self) -> bool:
        return not any(device.why_unfit for device in self.devices)

    @property
    def devices_queue_bursts(self) -> bool:
        """Whether they can be given a second burst before the first has left."""
        return all(device.link.takes_batches for device in self.locked)

    @property
    def broadcasts_over_air(self) -> bool:
        return self.config.control.broadcast == "air"

    @property
    def expected_peak(self) -> float:
        """Of the devices' signals at any antenna, in nominal √W."""
        return max(self._peaks.values(), default=0.0)

    def expect_peak(self, peak: float, *, is_precoded: bool) -> None:
        """The latest design and the latest precoding are of different rounds, so both count."""
        self._peaks["precoded" if is_precoded else "designed"] = peak

    def new_sequence_number(self) -> int:
        return next(self._sequence_numbers)

    def forget_uplinks(self) -> None:
        """For when the phases of the access point's own chains, or their calibration, have changed."""
        for device in self.devices:
            device.channel.forget_uplink()
            device.phase.forget()

    def ask(
        self,
        devices: Iterable[DeviceState],
        command_for: Callable[[DeviceState], Command],
        faults: Faults,
        extra_s: float = 0.0,
    ) -> Reports:
        """Give each device its command. Those that do not answer, or have lost their radio, are left out."""
        commands = Commands({device: command_for(device) for device in devices}, faults)
        return next(self.post([commands], is_pipelined=False, extra_s=extra_s))

    def post(
        self, command_sets: Sequence[Commands], *, is_pipelined: bool, extra_s: float = 0.0
    ) -> Iterator[Reports]:
        """As `ask` for each set, with one message to each device.

        The commands leave at once. The reports are waited for, and update each device's state, as they are
        iterated.
        """
        batches: dict[DeviceState, list[Command]] = {}
        for commands in command_sets:
            for device, command in commands.by_device.items():
                batches.setdefault(device, []).append(command)
        for device, batch in batches.items():
            device.link.send(Batch(orders=batch, in_flight=is_pipelined))
        return self._reports(command_sets, list(batches), self.config.control.timeout_s + extra_s)

    def silence(self) -> None:
        """Drop every queued burst, here and at the devices. A radio that has failed is left to its driver."""
        with suppress(RadioError):
            self.transceiver.silence()
        able = [device for device in self.devices if device.present and device.link.takes_batches]
        for device in able:
            device.link.send(Batch(orders=[Silence()]))
        _replies(able, _SILENCE_WAIT_S)

    def _reports(
        self, command_sets: Sequence[Commands], asked: list[DeviceState], timeout_s: float
    ) -> Iterator[Reports]:
        replies = _replies(asked, timeout_s)
        for commands in command_sets:
            reports = {
                device: self._corrected(command, next(replies[device], None))
                for device, command in commands.by_device.items()
            }
            for device, report in reports.items():
                device.take(report, commands.faults)
            yield {device: report for device, report in reports.items() if report and device.present}

    def _corrected(self, command: Command, report: Report | None) -> Report | None:
        """A device assumes that a beacon has its nominal power and phases. Remove what it lacked of them."""
        transceiver = self.transceiver
        if report is None or (transceiver.beacon_share == 1 and not transceiver.boards.groups):
            return report
        update: dict[str, object] = {"downlink_gain": report.downlink_gain / transceiver.beacon_share}
        if isinstance(command, Listen) and len(report.downlink) == transceiver.antennas:
            downlink = transceiver.corrected_downlink(report.downlink_vector, command.beacons_at[-1])
            update["downlink"] = [(gain.real, gain.imag) for gain in downlink.tolist()]
        return report.model_copy(update=update)


def _replies(devices: list[DeviceState], timeout_s: float) -> dict[DeviceState, Iterator[Report]]:
    deadline_s = time.monotonic() + timeout_s
    return {device: iter(device.link.receive(deadline_s) or ()) for device in devices}

"""The access point: its radio, its view of each device, and the exchange of orders and reports."""

import time
from collections.abc import Callable, Iterable

import numpy as np

from hil.access_point.phase import PhaseForecaster
from hil.access_point.transceiver import Transceiver
from hil.access_point.view import DeviceView
from hil.config import Config
from hil.protocol.faults import Faults
from hil.protocol.messages import Order, Report
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray

Reports = dict[DeviceView, Report]

# Pilots cost f of the energy and add K / (f·N) to the error. That is least at f = √(K/N), and averaging over
# rounds favours somewhat less.
_PILOT_SHARE_OF_BEST, _MOST_PILOT_FRACTION = 0.7, 0.3


class AccessPoint:
    def __init__(self, config: Config, transceiver: Transceiver, devices: list[DeviceView]) -> None:
        self.config = config
        self.transceiver = transceiver
        self.devices = devices
        self.phase_forecaster = PhaseForecaster(len(devices), config.corrections.common_phase)
        self.reciprocity: ComplexArray = np.ones(transceiver.antennas, complex)  # downlink over uplink

    @property
    def locked(self) -> list[DeviceView]:
        return [device for device in self.devices if device.locked]

    @property
    def charge_ratio(self) -> float:
        """α1 / α2: charging time over data time."""
        return self.config.link.charge_fraction / (1 - self.config.link.charge_fraction)

    @property
    def charge_samples(self) -> int:
        return round(self.charge_ratio * self.config.frame.data_symbols * SAMPLES_PER_SYMBOL)

    @property
    def pilot_energy_fraction(self) -> float:
        frame = self.config.frame
        best = (len(self.devices) / frame.data_symbols) ** 0.5
        return frame.pilot_energy_fraction or min(_MOST_PILOT_FRACTION, _PILOT_SHARE_OF_BEST * best)

    def pilot_power_w(self, device: DeviceView) -> float:
        frame = self.config.frame
        return device.energy.level_w * self.pilot_energy_fraction * frame.data_symbols / frame.pilot_symbols

    def set_reciprocity(self, reciprocity: ComplexArray) -> None:
        self.reciprocity = reciprocity

    def forget_uplinks(self) -> None:
        """For when the access point's own chains have turned, or its idea of their levels has changed."""
        for device in self.devices:
            device.channel.forget_uplink()

    def ask(
        self,
        devices: Iterable[DeviceView],
        order_for: Callable[[DeviceView], Order],
        faults: Faults,
        extra_s: float = 0.0,
    ) -> Reports:
        """Give each device its order. Those that do not answer, or have lost their radio, are left out."""
        devices = list(devices)
        for device in devices:
            device.link.send(order_for(device))
        deadline_s = time.monotonic() + self.config.control.timeout_s + extra_s
        answers = {device: device.link.receive(deadline_s) for device in devices}
        for device, report in answers.items():
            device.take(report, faults)
        return {device: report for device, report in answers.items() if report and device.present}

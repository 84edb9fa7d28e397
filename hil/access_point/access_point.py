"""The access point: its radio, its view of each device, and the exchange of orders and reports."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

import numpy as np

from hil.access_point import step_sizes
from hil.access_point.aim import BeamAim
from hil.access_point.goal import PLAIN_MEAN, Goal
from hil.access_point.lesson import ForecastLesson
from hil.access_point.retunes import RetuneWatch
from hil.access_point.transceiver import Transceiver
from hil.access_point.view import DeviceView
from hil.config import Config
from hil.encoding.symbols import encoding_for
from hil.errors import RadioError
from hil.phy.walk import WalkRate
from hil.protocol.faults import Faults
from hil.protocol.messages import NO_TICKET, Batch, Listen, Order, Report, Silence
from hil.units import ComplexArray

Reports = dict[DeviceView, Report]

# Pilots cost f of the energy and add K / (f·N) to the error. That is least at f = √(K/N), and averaging over
# rounds favours somewhat less.
_PILOT_SHARE_OF_BEST, _MOST_PILOT_FRACTION = 0.7, 0.3
# An error in a gain lasts for many rounds, and acts as a bias. This halves it, and costs about 0.3 dB.
_UNBIASED_PILOT_BOOST = 4
# The largest I or Q, squared, over the mean power. Among a frame's 100,000 Gaussian values it is 4.5 σ, and
# a pilot's symbols are all of one size.
GAUSSIAN_CREST, _PILOT_CREST = 10, 2.5
_SILENCE_WAIT_S = 0.5  # for a device to confirm. One that does not will soon fall silent by itself


def usual_pilot_fraction(devices: int, data_symbols: int, unbiased: bool = False) -> float:
    best = _PILOT_SHARE_OF_BEST * (devices / data_symbols) ** 0.5
    return min(_MOST_PILOT_FRACTION, best * (_UNBIASED_PILOT_BOOST if unbiased else 1))


@dataclass(frozen=True)
class Question:
    """An order for each of some devices, and where the faults in their answers belong."""

    orders: dict[DeviceView, Order]
    faults: Faults


class AccessPoint:
    def __init__(self, config: Config, transceiver: Transceiver, devices: list[DeviceView]) -> None:
        self.config = config
        self.transceiver = transceiver
        self.devices = devices
        self.encoding = encoding_for(config.frame)
        self.lesson = ForecastLesson()
        self.aim = BeamAim(config, transceiver.antennas)
        self.retunes = RetuneWatch()
        self.uplink_walk = WalkRate()
        self._tickets = count(NO_TICKET + 1)
        self.take_goal(PLAIN_MEAN)

    def take_goal(self, goal: Goal) -> None:
        """With no round under way."""
        self.goal, self.targets = goal, goal.targets(len(self.devices))
        self._peaks = {False: 0.0, True: 0.0}  # by the latest design, and by the latest fit to a harvest
        for device in self.devices:
            device.channel.note_goal(goal.unbiased)

    @property
    def locked(self) -> list[DeviceView]:
        return [device for device in self.devices if device.locked]

    @property
    def senders(self) -> list[DeviceView]:
        """The locked devices that take part. The others only follow the beacons."""
        return [device for device in self.locked if self.targets[device.index]]

    def senders_in(self, turn: int | None) -> list[DeviceView]:
        return [device for device in self.senders if turn in (None, device.index)]

    @property
    def takes_turns(self) -> bool:
        return self.config.frame.takes_turns

    @property
    def turns(self) -> list[int | None]:
        """Who sends in each of a round's turns: one device's index, or None for all at once."""
        return [k for k, target in enumerate(self.targets) if target] if self.takes_turns else [None]

    @property
    def expected_peak(self) -> float:
        """Of the devices' signals at any antenna, in nominal √W."""
        return max(self._peaks.values())

    @property
    def all_take_batches(self) -> bool:
        """False with a device of release 0.1.0, which sends only one burst at a time."""
        return all(device.link.takes_batches for device in self.locked)

    @property
    def broadcasts_over_air(self) -> bool:
        return self.config.control.broadcast == "air"

    @property
    def charge_ratio(self) -> float:
        return step_sizes.charge_ratio(self.config)

    @property
    def charge_samples(self) -> int:
        return step_sizes.charge_samples(self.config)

    @property
    def pilot_energy_fraction(self) -> float:
        return self.pilot_fraction_for(self.config.frame.data_symbols)

    def pilot_fraction_for(self, data_symbols: int) -> float:
        """A pilot's energy over that of the data which it serves."""
        usual = usual_pilot_fraction(len(self.devices), data_symbols, self.goal.unbiased)
        return self.config.frame.pilot_energy_fraction or usual

    def pilot_power_w(self, device: DeviceView, data_symbols: int | None = None) -> float:
        """To serve this many symbols; by default a whole frame."""
        count, pilot_symbols = data_symbols or self.config.frame.data_symbols, self.config.frame.pilot_symbols
        return device.energy.level_w * self.pilot_fraction_for(count) * count / pilot_symbols

    def affordable_pilot_power_w(self, device: DeviceView) -> float:
        """For a round's first pilots. Its harvest must repay them, and may fall far short of the level."""
        frame, fraction = self.config.frame, max(self.pilot_energy_fraction, _MOST_PILOT_FRACTION)
        most_w = device.energy.assured_level_w * fraction * frame.data_symbols / frame.pilot_symbols
        return min(self.pilot_power_w(device), most_w)

    def expect_signals(
        self, uplink: ComplexArray, coefficients: ComplexArray, is_fitted: bool = False
    ) -> None:
        """Take the latest design, so that the receive gain can move before its data would clip."""
        gains = np.abs(uplink) ** 2
        arriving = uplink * coefficients
        together = arriving.T[..., None] if self.takes_turns else [arriving]
        data_w = np.max([self.encoding.crest_power(each) for each in together], axis=0)
        pilot_w = np.max(gains * [self.pilot_power_w(device) for device in self.devices], axis=1)
        peaks = np.sqrt(np.maximum(GAUSSIAN_CREST * data_w, _PILOT_CREST * pilot_w))
        self._peaks[is_fitted] = float(self.transceiver.rx.as_nominal(peaks).max())

    def new_ticket(self) -> int:
        return next(self._tickets)

    def forget_uplinks(self) -> None:
        """For when the access point's own chains have turned, or its idea of their levels has changed."""
        for device in self.devices:
            device.channel.forget_uplink()
            device.turn.forget()

    def ask(
        self,
        devices: Iterable[DeviceView],
        order_for: Callable[[DeviceView], Order],
        faults: Faults,
        extra_s: float = 0.0,
    ) -> Reports:
        """Give each device its order. Those that do not answer, or have lost their radio, are left out."""
        question = Question({device: order_for(device) for device in devices}, faults)
        return next(self.post([question], in_flight=False, extra_s=extra_s))

    def post(
        self, questions: Sequence[Question], *, in_flight: bool, extra_s: float = 0.0
    ) -> Iterator[Reports]:
        """As `ask` for each question, with one message to each device.

        The orders leave at once. The answers are waited for, and taken into the views, as they are iterated.
        """
        orders: dict[DeviceView, list[Order]] = {}
        for question in questions:
            for device, order in question.orders.items():
                orders.setdefault(device, []).append(order)
        for device, own in orders.items():
            device.link.send(Batch(orders=own, in_flight=in_flight))
        return self._answers(questions, list(orders), self.config.control.timeout_s + extra_s)

    def silence(self) -> None:
        """Drop every queued burst, here and at the devices. A radio that has failed is left to its driver."""
        with suppress(RadioError):
            self.transceiver.silence()
        able = [device for device in self.devices if device.present and device.link.takes_batches]
        for device in able:
            device.link.send(Batch(orders=[Silence()]))
        _replies(able, _SILENCE_WAIT_S)

    def _answers(
        self, questions: Sequence[Question], asked: list[DeviceView], timeout_s: float
    ) -> Iterator[Reports]:
        replies = _replies(asked, timeout_s)
        for question in questions:
            answers = {
                device: self._as_meant(order, next(replies[device], None))
                for device, order in question.orders.items()
            }
            for device, report in answers.items():
                device.take(report, question.faults)
            yield {device: report for device, report in answers.items() if report and device.present}

    def _as_meant(self, order: Order, report: Report | None) -> Report | None:
        """Devices take a beacon to have its usual power, and so read the downlink low from a weaker one."""
        transceiver = self.transceiver
        if report is None or (transceiver.beacon_share == 1 and not transceiver.boards.groups):
            return report
        update: dict[str, object] = {"downlink_gain": report.downlink_gain / transceiver.beacon_share}
        if isinstance(order, Listen) and len(report.downlink) == transceiver.antennas:
            downlink = transceiver.as_meant(report.downlink_vector, order.beacons_at[-1])
            update["downlink"] = [(gain.real, gain.imag) for gain in downlink.tolist()]
        return report.model_copy(update=update)


def _replies(devices: list[DeviceView], timeout_s: float) -> dict[DeviceView, Iterator[Report]]:
    deadline_s = time.monotonic() + timeout_s
    return {device: iter(device.link.receive(deadline_s) or ()) for device in devices}

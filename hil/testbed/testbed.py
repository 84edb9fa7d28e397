"""The bench that scripts and commands drive."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import repeat
from operator import index
from os import PathLike
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hil import solver
from hil.access_point.design.designer import Designer
from hil.access_point.design.problem import Scheme
from hil.access_point.design.targets import PLAIN_MEAN, TargetGains
from hil.access_point.slots.payload import GivenSymbols
from hil.access_point.tracking.downlink_csi import Source
from hil.calibration.keeper import CalibrationKeeper
from hil.calibration.levels import PowerMeter
from hil.calibration.result import Calibration
from hil.config import DEFAULT_PRESET, Config, load_config
from hil.config.loading import with_scheme
from hil.device.device import Device
from hil.encoding.symbols import encoding_for
from hil.errors import BenchError
from hil.kernels import load_kernels
from hil.observers.events import Observer, RoundEvent
from hil.observers.summary import Summary, Tally
from hil.pipeline.backlog import Job
from hil.pipeline.remedies import bench_remedy
from hil.pipeline.round import Strategy
from hil.protocol.hub import Hub
from hil.protocol.links import ControlLink, LocalLink
from hil.results import RoundResult
from hil.testbed.controller import Controller
from hil.testbed.radios import Radios
from hil.testbed.recovery import Recovery
from hil.testbed.roster import Roster
from hil.testbed.seams import Seams
from hil.testbed.values.averaging import Aggregation, Answers, average
from hil.testbed.values.given import GivenValues
from hil.testbed.values.held import HeldValues
from hil.testbed.values.holding import Holding
from hil.testbed.values.request import checked_request, checked_step

OnRound = Callable[[RoundResult], object]


class Testbed:
    """An access point and its devices, real or simulated. A `with` block leaves them silent.

    `config` is a preset's name or a TOML file, and `overrides` maps dotted keys to values. `scheme` is a
    name, "module:function" or a callable. `meter` is a power meter for calibration to read; the simulator
    has its own.
    """

    __test__ = False  # keeps pytest from collecting it by its name
    _seams = Seams()

    def __init__(
        self,
        config: str | PathLike[str] | Config = DEFAULT_PRESET,
        overrides: Mapping[str, Any] | None = None,
        *,
        scheme: Scheme | None = None,
        meter: PowerMeter | None = None,
    ) -> None:
        self.config = load_config(config, overrides)
        self.last_aggregation: Aggregation | None = None
        self._next_step = 0
        self._observer: Observer | None = None  # set by `hil.cli.progress`; gets each round before `on_round`
        self._scheme = self.config.run.scheme if scheme is None else scheme
        solver.resolve_scheme(self._scheme)
        roster, self._keeper = Roster(self.config), CalibrationKeeper(self.config)
        with ExitStack() as stack:
            self._radios = Radios(self.config)
            stack.callback(self._radios.close)
            simulation = self._radios.simulation
            simulated_meter = simulation.meter if simulation and self.config.sim.meter else None
            self._keeper.levels.meter = meter or simulated_meter
            links, seams = self._link_devices(stack), self._seams
            recovery = Recovery(self.config, self._radios, links, roster, self._keeper, seams.waveform)
            strategy = Strategy(seams.policy(self.config), Designer(self._scheme), seams.access())
            self._controller = Controller(recovery, self._keeper, simulation, strategy)
            stack.callback(self._controller.close)
            load_kernels()
            self._cleanup = stack.pop_all()

    def _link_devices(self, stack: ExitStack) -> list[ControlLink]:
        remote = [device.name for device in self.config.devices if device.remote]
        hub = stack.enter_context(Hub(self.config.control, remote)) if remote else None
        links: list[ControlLink] = []
        for radio, name in enumerate(self._radios.names, start=1):
            device = Device(
                partial(self._radios.open, radio),
                self._radios.entries[radio],
                make_waveform=self._seams.waveform,
            )
            links.append(hub.link(name) if hub and name in remote else LocalLink(device))
            stack.callback(links[-1].close)
        return links

    @property
    def devices(self) -> list[str]:
        """The devices' names, in the order of every array's device axis."""
        return list(self._radios.names)

    @property
    def calibration(self) -> Calibration | None:
        """The calibration in use: None before the first round, and on radios that need none."""
        return self._keeper.current

    @property
    def power_calibrated(self) -> bool:
        """Whether powers and energies are absolute, rather than on the radios' nominal scale."""
        return self._controller.power_calibrated

    def calibrate(self) -> Calibration:
        """Measure a new calibration, and use it from now on."""
        keeper = self._keeper
        keeper.start_afresh()
        self._controller.prepare()
        if keeper.current is None:
            raise BenchError(
                f"Calibration needs a device that hears the access point. {bench_remedy(self.config)}"
            )
        return keeper.current

    def run_round(self) -> RoundResult:
        """Average one frame of seeded, unit-variance Gaussian symbols."""
        results: list[RoundResult] = []
        self._run_seeded(1, results.append)
        return results[0]

    def run(self, rounds: int | None = None, on_round: OnRound | None = None) -> Summary:
        """Run `rounds` rounds (by default `run.rounds`), passing each result to `on_round` in order."""
        tally, calibrated = Tally(), True

        def tally_round(result: RoundResult) -> None:
            nonlocal calibrated
            tally.add(result)
            calibrated &= self.power_calibrated
            if on_round:
                on_round(result)

        self._run_seeded(index(self.config.run.rounds if rounds is None else rounds), tally_round)
        return tally.advised_summary(
            with_scheme(self.config, self._scheme),
            seeded=True,
            power_calibrated=calibrated,
            downlink=self._downlink,
        )

    def aggregate(
        self,
        values: Any,
        on_round: OnRound | None = None,
        *,
        weights: ArrayLike | None = None,
        devices: Sequence[str] | None = None,
        value_range: tuple[float, float] | None = None,
        function: str = "mean",
        unbiased: bool = False,
        bins: int | None = None,
    ) -> Any:
        """Average the devices' values over the air. `last_aggregation` then holds the error.

        values: one entry for each of `devices`: a number, an array, or dicts and lists of arrays. The answer
            has an entry's structure. Labels, as pandas has them, are matched.
        weights: one for each of `devices`, in that order or by name.
        devices: the names of those that take part; all by default.
        value_range: (low, high) of every value. Then no side information is needed.
        function: mean, sum, geometric-mean, majority, histogram, median, min or max.
        unbiased: keep the gain at 1, where the least MSE would shrink the answer.
        bins: of the last four functions; 16 by default.
        """
        request = checked_request(self.devices, weights, devices, value_range, function, unbiased, bins)
        return self._average(GivenValues(values, request, self.config.frame), on_round, {}).mean

    def aggregate_held(
        self,
        payload: Any = None,
        on_round: OnRound | None = None,
        *,
        step: int | None = None,
        timeout_s: float = 60.0,
        weights: ArrayLike | None = None,
        devices: Sequence[str] | None = None,
        value_range: tuple[float, float] | None = None,
        function: str = "mean",
        unbiased: bool = False,
        bins: int | None = None,
    ) -> Any:
        """As `aggregate`, on the values that each `hil device --values` holds or makes.

        payload: for the devices' functions, such as the model: arrays, numbers and text, in dicts and lists.
        step: for them too. By default one more than the last call's, from 0.
        timeout_s: how long a function may take. A device whose source fails is left out, and named.
        """
        request = checked_request(self.devices, weights, devices, value_range, function, unbiased, bins)
        request = request.for_rows(None)
        request = request.without(request.weightless)
        asked = checked_step(self._next_step if step is None else step, payload, timeout_s)
        self._next_step = asked.number + 1
        return self._average(HeldValues(self._controller.prepare, request, asked), on_round, {}).mean

    def close(self) -> None:
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _downlink(self) -> Source | None:
        return self._controller.downlink

    def _event(self, result: RoundResult) -> RoundEvent:
        return RoundEvent(result, self.calibration, self.power_calibrated, self._downlink)

    def _run_jobs(self, jobs: Iterable[Job], count: int, target_gains: TargetGains = PLAIN_MEAN) -> None:
        def notify_and_deliver(job: Job, result: RoundResult) -> bool:
            if self._observer is not None:
                self._observer(self._event(result))
            return job.deliver(result)

        observed = (replace(job, deliver=partial(notify_and_deliver, job)) for job in jobs)
        self._controller.run(observed, count, target_gains)

    def _run_seeded(self, rounds: int, on_round: OnRound) -> None:
        def deliver(result: RoundResult) -> bool:
            on_round(result)
            return False  # a flagged round is not sent again

        self._run_jobs(repeat(Job(self._seeded_symbols, deliver)), rounds)

    def _average(self, holding: Holding, on_round: OnRound | None, answers: Answers) -> Aggregation:
        self.last_aggregation = average(holding, self._run_jobs, on_round, answers, self.config)
        return self.last_aggregation

    def _skip_to_round(self, round_index: int) -> None:
        self._controller.skip_to_round(round_index)

    def _seeded_symbols(self, round_index: int) -> GivenSymbols:
        generator, frame = np.random.default_rng([self.config.run.seed, round_index]), self.config.frame
        return GivenSymbols(
            encoding_for(frame).gaussian_symbols(generator, len(self._radios.names), frame.data_symbols)
        )

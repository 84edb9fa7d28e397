"""The bench that scripts and commands drive."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import partial
from os import PathLike
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hil import solver
from hil.access_point.access_point import AccessPoint
from hil.access_point.planning import Scheme
from hil.calibration.keeper import CalibrationKeeper
from hil.calibration.levels import PowerMeter
from hil.calibration.result import Calibration
from hil.config import DEFAULT_PRESET, Config, load_config
from hil.device.device import Device
from hil.errors import BenchError, RadioError
from hil.kernels import load_kernels
from hil.protocol.hub import Hub
from hil.protocol.links import ControlLink, LocalLink
from hil.rounds.results import RoundResult
from hil.rounds.summary import Summary, Tally
from hil.solver.feasible import one_thread
from hil.testbed.controller import Controller
from hil.testbed.radios import Radios
from hil.testbed.roster import Roster
from hil.testbed.scoring import Scorer
from hil.testbed.vectors import Aggregation, average_vectors, checked_values
from hil.units import ComplexArray

_ROUND_S = 0.35  # about what a round takes on `lab`

OnRound = Callable[[RoundResult], object]


class Testbed:
    """An access point and its devices, real or simulated. A `with` block leaves them silent.

    `config` is a preset's name or a TOML file, and `overrides` maps dotted keys to values. `scheme` is a
    name, "module:function" or a callable. `meter` is a power meter for calibration to read; the simulator
    has its own.
    """

    __test__ = False  # keeps pytest from collecting it by its name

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
        self._scheme = self.config.run.scheme if scheme is None else scheme
        solver.resolve_scheme(self._scheme)
        roster, keeper = Roster(self.config), CalibrationKeeper(self.config)
        self._next_round = self._channel_round = 0
        self._power_calibrated = self._closed = False
        with ExitStack() as stack:
            self._radios = Radios(self.config)
            stack.callback(self._radios.close)
            self._simulation = simulation = self._radios.simulation
            keeper.meter = meter or (simulation.meter if simulation else None)
            self._scorer = (
                Scorer(simulation.truth, self.config.link) if simulation and simulation.truth else None
            )
            self._controller = Controller(
                self.config, self._radios, self._link_devices(stack), roster, keeper, self._scheme
            )
            stack.callback(self._controller.close)
            load_kernels()
            self._cleanup = stack.pop_all()

    def _link_devices(self, stack: ExitStack) -> list[ControlLink]:
        remote = [device.name for device in self.config.devices if device.remote]
        hub = stack.enter_context(Hub(self.config.control, remote)) if remote else None
        links: list[ControlLink] = []
        for index, name in enumerate(self._radios.names, start=1):
            device = Device(partial(self._radios.open, index), self._radios.entries[index])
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
        return self._controller.keeper.current

    @property
    def power_calibrated(self) -> bool:
        """Whether powers and energies are absolute, rather than on the radios' nominal scale."""
        return self._power_calibrated

    def calibrate(self) -> Calibration:
        """Measure a new calibration, and use it from now on."""
        keeper = self._controller.keeper
        keeper.start_afresh()
        self._prepare()
        if keeper.current is None:
            raise BenchError(
                "Calibration needs a device that hears the access point. Run `hil doctor --transmit`."
            )
        return keeper.current

    def run_round(self) -> RoundResult:
        """Average one frame of seeded, unit-variance complex Gaussian symbols."""
        generator = np.random.default_rng([self.config.run.seed, self._next_round])
        shape = (len(self._radios.names), 2 * self.config.frame.data_symbols)
        symbols = generator.standard_normal(shape, np.float32).view(np.complex64)
        return self._run_symbols(symbols / np.sqrt(np.mean(np.abs(symbols) ** 2, axis=1, keepdims=True)))

    def run(self, rounds: int | None = None, on_round: OnRound | None = None) -> Summary:
        """Run `rounds` rounds (by default `run.rounds`), passing each result to `on_round`."""
        tally, calibrated = Tally(), True
        for _ in range(self.config.run.rounds if rounds is None else rounds):
            tally.add(result := self.run_round())
            calibrated &= self._power_calibrated
            if on_round:
                on_round(result)
        return tally.summary(simulated=self.config.simulated, power_calibrated=calibrated)

    def aggregate(self, values: ArrayLike, on_round: OnRound | None = None) -> np.ndarray:
        """Average (devices, n) real or complex values over the air, and return (n,) in the same units.

        A flagged round is repeated. `last_aggregation` then holds the error to expect.
        """

        def run_round(symbols: ComplexArray) -> RoundResult:
            result = self._run_symbols(symbols.astype(np.complex64))
            if on_round:
                on_round(result)
            return result

        array = checked_values(values, len(self._radios.names))
        self.last_aggregation = average_vectors(array, self.config.frame.data_symbols, run_round)
        return self.last_aggregation.mean

    def close(self) -> None:
        self._closed = True
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _skip_to_round(self, index: int) -> None:
        """Continue a stored run, with the symbols and channels that its later rounds would have had."""
        self._next_round = index
        if self._simulation and not self._simulation.uris:  # or it would draw the first rounds' noise again
            with closing(self._simulation.open_radio(0)) as radio:
                radio.capture(radio.now() + round(index * _ROUND_S * radio.info.sample_rate_hz), 1)

    def _prepare(self) -> AccessPoint:
        if self._closed:
            raise BenchError("This Testbed is closed. Use it inside its `with` block.")
        with one_thread():
            access_point = self._controller.prepare()
        self._power_calibrated = self._controller.keeper.power_is_calibrated(access_point)
        return access_point

    def _run_symbols(self, symbols: ComplexArray) -> RoundResult:
        access_point, scorer = self._prepare_scene(), self._scorer
        # The matrices are small: more threads would only take the cores from the radios.
        with one_thread():
            result = self._controller.run_round(access_point, self._next_round, symbols)
            self._next_round += 1
            try:
                return scorer.score(result) if scorer else result
            except RadioError:  # the simulator died after the round; the next one finds out for itself
                return result

    def _prepare_scene(self) -> AccessPoint:
        """Ready the bench and, if it is simulated, move its channel on to this round's."""
        for _ in range(3):
            access_point = self._prepare()
            try:
                while (
                    self._simulation
                    and self._simulation.may_change_channel
                    and self._channel_round < self._next_round
                ):
                    self._simulation.scene.next_channel()
                    self._channel_round += 1
                if self._scorer:
                    self._scorer.begin_round()
                return access_point
            except RadioError as error:
                self._controller.lose_access_point(error)
        raise BenchError(
            "The simulator's scene or truth keeps failing. Restart it, or set sim.truth = false."
        )

"""Turns a configuration into radios: real, simulated over ZMQ, or emulated behind pyadi-iio."""

from functools import partial

from hil.config.schema import Config, RadioEntry, board_name
from hil.radio import drivers, exits
from hil.radio.array.opening import ArrayOpener
from hil.radio.power import PowerLimits
from hil.radio.protocol import Radio
from hil.radio.safety import check_setup, named_boards
from hil.testbed.simulator import Simulation

_COMMAND_TRANSIT_S = 0.035


def command_margin_s(config: Config, streams: bool) -> float:
    """Time for a command to reach a radio's queue. The ZMQ simulator's clock stands still meanwhile."""
    if config.control.margin_s is not None:
        return config.control.margin_s
    # A streaming radio knows the time only to a block.
    return _COMMAND_TRANSIT_S + config.driver.block_s if streams else 0.0


class Radios:
    """Index 0 is the access point, and 1 to K are the devices."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.simulation = simulation = Simulation(config) if config.simulated else None
        if simulation is None:
            check_setup(config)
            exits.unwind_on_sigterm()  # here, as the radios may all be opened on other threads
        devices = simulation.devices if simulation else len(config.devices)
        self.names = [device.name for device in config.devices] or [f"device-{k + 1}" for k in range(devices)]
        self.entries: list[RadioEntry] = [config.access_point, *config.devices]
        self.entries += [RadioEntry()] * (devices - len(config.devices))
        self.boards = (
            simulation.board_entries if simulation else list(named_boards(config.access_point).values())
        )
        if simulation and simulation.uris:
            self.entries = simulation.radio_entries
        openers = {board_name(board): partial(self.open_board, board) for board in range(len(self.boards))}
        self._array = ArrayOpener(openers, config, self.margin_s) if len(openers) > 1 else None

    @property
    def margin_s(self) -> float:
        return command_margin_s(self._config, streams=not self.entries[0].simulated)

    def limits(self, index: int) -> PowerLimits:
        of_radio = PowerLimits.of_device if index else PowerLimits.of_access_point
        return of_radio(self.entries[index], self._config.link)

    def open(self, index: int) -> Radio:
        if index == 0 and self._array:
            return self._array.open()
        if self.simulation and self.entries[index].simulated:
            return self.simulation.open_radio(index)
        return drivers.open_radio(self.entries[index], self._config, self.limits(index))

    def revive(self) -> None:
        if self.simulation:
            self.simulation.revive()

    def close(self) -> None:
        if self.simulation:
            self.simulation.close()

    def open_board(self, board: int) -> Radio:
        """One of the access point's, by itself."""
        entry = self.boards[board]
        if self.simulation and entry.simulated:
            return self.simulation.open_radio(0, board)
        return drivers.open_radio(entry, self._config, PowerLimits.of_board(entry, self._config))

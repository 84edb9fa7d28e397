"""A running simulator: our own, or one that `hil sim` serves."""

from contextlib import closing
from typing import Any, Self
from weakref import WeakSet

from hil.config.schema import MAX_POWER_DBM, Config, RadioEntry
from hil.errors import InputError
from hil.host.open_files import allow_open_files
from hil.radio.protocol import Radio
from hil.radio.simulated import SimulatedRadio
from hil.radio.simulator_link import SimulatorLink
from hil.testbed.simulator.clients import Meter, Scene, Truth
from hil.testbed.simulator.process import SimulatorProcess
from hil.testbed.simulator.settings import count_boards, count_devices, read_snapshots, world_settings

_PLUTO_POWER_DBM = 7.0
_POWER_MARGIN_DB = 3.0  # the limit applies to nominal levels, which are off by the chain gains
_STATED_KEYS = {"max_power_dbm", "rx_gain_db"}  # of an entry, that an emulated radio takes over
_DYING_S = 0.2  # a process that was just killed takes a moment to end
_FILES_PER_ZMQ_RADIO = 2  # its socket's mailbox, and its connection
_FILES_PER_IIOD_RADIO = 6  # in the driver, as counted with libiio 0.24
_ROUND_S = 0.35  # what a round takes on `lab`, at depth 1
# Nine hours of such rounds. The simulator serves at most a day ahead, so the skip wraps around here. Noise
# that repeats after so long meets other symbols.
_DISTINCT_ROUNDS = 100_000


class Simulation:
    """Starts a simulator, or connects to `config.sim.address` and leaves that one running.

    With `port`, the bench listens there, the truth on the next port, and iiod radios on those after it.
    """

    def __init__(self, config: Config, *, port: int = 0) -> None:
        self._config = config
        self._process: SimulatorProcess | None = None
        self._links: list[SimulatorLink] = []
        self._radios: WeakSet[SimulatedRadio] = WeakSet()
        self._closed = False
        self._channel_round = 0
        try:
            self._attach(
                self._start(port) if config.sim.address is None else self._describe(config.sim.address)
            )
        except BaseException:
            self.close()
            raise

    def _start(self, port: int) -> dict[str, Any]:
        self._snapshots = read_snapshots(self._config)
        self._settings = world_settings(self._config, self._snapshots)
        ports = [port and port + offset for offset in range(2 + len(self._settings["boards"]))]
        if ports[-1] >= 1 << 16:
            raise InputError(f"The simulator needs {len(ports)} ports from {port} on. Choose a lower port.")
        radios = len(self._settings["distances_m"]) + self._settings["access_point_boards"]
        _make_room_for(radios, over_iiod=bool(self._settings["boards"]))
        self._process = SimulatorProcess(self._settings, self._snapshots, ports)
        return self._process.description

    def _describe(self, address: str) -> dict[str, Any]:
        description = self._connect(address).request("describe").header
        count_devices(self._config, description["devices"], "the simulator at sim.address")
        boards = count_boards(self._config, description.get("access_point_boards", 1))
        _make_room_for(description["devices"] + boards, over_iiod=bool(description["uris"]))
        return description

    def _attach(self, description: dict[str, Any]) -> None:
        self._description = description
        self.address: str = description["address"]
        self.truth_address: str | None = description["truth_address"] if self._config.sim.truth else None
        self.antennas: int = description["antennas"]
        self.devices: int = description["devices"]
        self.uris: list[str] = description["uris"]  # empty unless the radios are served over iiod
        self.boards: int = description.get("access_point_boards", 1)  # an older release has only one
        self.board_uris: list[str] = description.get("board_uris", self.uris[:1])
        bench = self._connect(self.address)
        self.meter, self.scene = Meter(bench), Scene(bench)
        self.truth = Truth(self._connect(self.truth_address), self.antennas) if self.truth_address else None

    def _connect(self, address: str) -> SimulatorLink:
        self._links.append(SimulatorLink(address, self._config.driver.timeout_s, self._kill_if_suspended))
        return self._links[-1]

    def _kill_if_suspended(self) -> None:
        """After one timeout, so that the other radios need not each wait out their own."""
        if self._process:
            self._process.kill_if_suspended()

    @property
    def pid(self) -> int | None:
        """None for a simulator that we did not start."""
        return self._process.pid if self._process else None

    @property
    def channel_changes(self) -> bool:
        """Whether each round has a channel of its own. A simulator of an older release does not say."""
        return self._description.get("channel_changes", True)

    def move_channel_to(self, round_index: int) -> None:
        if self.channel_changes and round_index > self._channel_round:
            self.scene.next_channel(round_index - self._channel_round)
            self._channel_round = round_index

    def skip_noise_of(self, rounds: int) -> None:
        """Move virtual time on, or a resumed run would draw the noise of its first rounds again."""
        if rounds and not self.uris:
            with closing(self.open_radio(0, board=0)) as radio:
                skipped_s = (1 + (rounds - 1) % _DISTINCT_ROUNDS) * _ROUND_S
                radio.capture(radio.now() + round(skipped_s * radio.info.sample_rate_hz), 1)

    @property
    def radio_entries(self) -> list[RadioEntry]:
        """The iiod radios as a bench file would list them, the access point first."""
        config = self._config
        stated: dict[int, RadioEntry] = dict(enumerate([config.access_point, *config.devices]))
        entries = []
        for index, (uri, board) in enumerate(zip(self.uris, self._description["boards"], strict=True)):
            fields = {"uri": uri, "board": board, "max_power_dbm": _PLUTO_POWER_DBM}
            if index == 0:
                fields["amplifier_gain_db"] = self._description["amplifier_gain_db"]
                fields["max_power_dbm"] = min(config.link.power_dbm + _POWER_MARGIN_DB, MAX_POWER_DBM)
            if index in stated:
                fields |= stated[index].model_dump(include=_STATED_KEYS, exclude_none=True)
            entries.append(RadioEntry(**fields))
        return entries

    @property
    def board_entries(self) -> list[RadioEntry]:
        """As `radio_entries`, for each of the access point's boards. ZMQ radios have no URI."""
        stated = self._config.access_point.boards or [RadioEntry()] * self.boards
        if not self.uris:
            return stated
        first = self.radio_entries[0]
        return [
            first.model_copy(update={"uri": uri} | each.model_dump(include=_STATED_KEYS, exclude_none=True))
            for uri, each in zip(self.board_uris, stated, strict=True)
        ]

    def open_radio(self, index: int, board: int | None = None) -> Radio:
        """Index 0 is the access point, and 1 to K are the devices."""
        radio = SimulatedRadio(
            self.address, index, self._config.driver.timeout_s, board, self._kill_if_suspended
        )
        self._radios.add(radio)
        return radio

    def has_ended(self, wait_s: float = 0.0) -> bool:
        """Whether a simulator that we started has died, or does within the wait."""
        return self._process is not None and self._process.has_ended(wait_s)

    def revive(self) -> bool:
        """Power-cycle our simulator on the same addresses if it has died. Returns whether it had."""
        self._kill_if_suspended()  # iiod radios time out in their driver, and not on our links
        if self._closed or self._process is None or not self.has_ended(_DYING_S):
            return False
        self._process.stop()
        addresses = [self.address, self.truth_address or ":0", *self.uris, *self.board_uris[1:]]
        self._settings["boot"] += 1
        self._channel_round = 0
        ports = [int(address.rpartition(":")[2]) for address in addresses]
        self._process = SimulatorProcess(self._settings, self._snapshots, ports)
        for link in self._links:
            link.close()
        return True

    def close(self) -> None:
        self._closed = True
        try:
            for radio in [] if self.has_ended() else list(self._radios):
                radio.close()
        finally:
            for link in self._links:
                link.close()
            if self._process:
                self._process.stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _make_room_for(radios: int, over_iiod: bool) -> None:
    each = _FILES_PER_IIOD_RADIO if over_iiod else _FILES_PER_ZMQ_RADIO
    allow_open_files(each * radios, f"sim.devices: {radios} simulated radios")

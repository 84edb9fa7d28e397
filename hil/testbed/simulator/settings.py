"""Turns a configuration into the simulator's own settings, which know physics only."""

from itertools import cycle, islice
from typing import Any

from hil.config.schema import Config
from hil.errors import InputError
from hil.units import SAMPLES_PER_SYMBOL, ComplexArray, dbm_to_w

_NOT_PHYSICS = {
    "interface",
    "address",
    "meter",
    "devices",
    "channels",
    "channels_variable",
    "channels_axes",
    "channel_gain_db",
}


def read_snapshots(config: Config) -> ComplexArray | None:
    sim = config.sim
    if sim.channels is None:
        return None
    from hil.readers import read_channels

    return read_channels(
        sim.channels,
        variable=sim.channels_variable,
        axes=sim.channels_axes,
        mean_gain_db=sim.channel_gain_db,
        carrier_hz=config.link.carrier_hz,
        refuses_pairs=False,  # a stored run or sweep on such a file could not be given the axes
    )


def world_settings(config: Config, snapshots: ComplexArray | None) -> dict[str, Any]:
    sim, link = config.sim, config.link
    antennas = sim.antennas if snapshots is None else snapshots.shape[1]
    devices = count_devices(config, None if snapshots is None else snapshots.shape[2], "sim.channels")
    boards = count_boards(config)
    if antennas % boards:
        raise InputError(
            f"sim.access_point_boards: {antennas} antennas do not split evenly over {boards} boards. "
            "Change it, or the number of antennas."
        )
    board = _access_point_board(config, antennas // boards) if sim.interface == "iiod" else None
    return sim.model_dump(exclude=_NOT_PHYSICS) | {
        "seed": config.run.seed,
        "boot": 0,
        "sample_rate_hz": link.sample_rate_hz,
        "carrier_hz": link.carrier_hz,
        "noise_w_per_hz": dbm_to_w(link.noise_dbm) * SAMPLES_PER_SYMBOL / link.sample_rate_hz,
        "rf_bandwidth_ratio": config.driver.rf_bandwidth_ratio,
        "antennas": antennas,
        "distances_m": list(islice(cycle(sim.distances_m), devices)),
        "access_point_boards": boards,
        "boards": [board, *["pluto"] * devices, *[board] * (boards - 1)] if board else [],
    }


def count_devices(config: Config, given: int | None, source: str) -> int:
    """The number of devices, on which `source`, `sim.devices` and the [[devices]] entries must agree."""
    counts = {source: given, "sim.devices": config.sim.devices, "[[devices]]": len(config.devices)}
    return _agreed("devices", counts) or len(config.sim.distances_m)


def count_boards(config: Config, running: int | None = None) -> int:
    """Of the access point. `running` is the number that a simulator at `sim.address` has."""
    counts = {
        "the simulator at sim.address": running,
        "sim.access_point_boards": config.sim.access_point_boards,
        "[[access_point.boards]]": len(config.access_point.boards),
    }
    return _agreed("boards", counts) or 1


def _agreed(things: str, counts: dict[str, int | None]) -> int | None:
    stated = {name: count for name, count in counts.items() if count}
    if len(set(stated.values())) > 1:
        claims = ", ".join(f"{name} gives {count}" for name, count in stated.items())
        raise InputError(f"The number of {things} is unclear: {claims}. Make them agree, or remove one.")
    return next(iter(stated.values()), None)


def _access_point_board(config: Config, antennas: int) -> str:
    boards = {
        1: "pluto",
        2: "ad9361"
        if (config.access_point.boards or [config.access_point])[0].board == "ad9361"
        else "pluto-2r2t",
        4: "fmcomms5",
    }
    if antennas not in boards:
        raise InputError(
            f"sim.antennas: no emulated board has {antennas} antennas. Use 1, 2 or 4 for each of "
            "sim.access_point_boards, or sim.interface = zmq."
        )
    return boards[antennas]

"""`hil sim`: a simulator that outlives its clients."""

import sys
from typing import Annotated

import typer

from hil.cli.common import (
    ConfigArgument,
    JsonOption,
    SeedOption,
    SetOption,
    print_json,
    stdout,
    until_interrupted,
)
from hil.config import DEFAULT_PRESET, load_config, parse_overrides
from hil.errors import BenchError

_PORT_HELP = (
    "Listen here, with the truth and iiod radios on the next ports. Default: sim.address's, or free ones."
)


def command(
    source: ConfigArgument = DEFAULT_PRESET,
    assignments: SetOption = None,
    seed: SeedOption = None,
    port: Annotated[int, typer.Option("--port", min=0, max=65535, show_default=False, help=_PORT_HELP)] = 0,
    iiod: Annotated[bool, typer.Option("--iiod", help="Serve emulated Plutos for pyadi-iio.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Serve simulated radios on loopback until interrupted."""
    from hil.radio.simulator_link import loopback_endpoint
    from hil.testbed.simulator import Simulation

    overrides = parse_overrides(assignments)
    if seed is not None:
        overrides["run.seed"] = seed
    if iiod:
        overrides["sim.interface"] = "iiod"
    config = load_config(source, overrides)
    if config.sim.address and not port:
        port = loopback_endpoint(config.sim.address)[1]

    with Simulation(load_config(config, {"sim.address": "none"}), port=port) as simulation:
        if as_json:
            keys = ("address", "truth_address", "antennas", "devices", "uris", "board_uris")
            print_json({key: getattr(simulation, key) for key in keys})
        else:
            stdout.print(f"{simulation.antennas} antennas and {simulation.devices} devices")
            stdout.print(f"address       {simulation.address}")
            stdout.print(f"truth         {simulation.truth_address or 'off'}")
            entries = {
                f"device {k}" if k else "access point": e for k, e in enumerate(simulation.radio_entries)
            }
            if entries and simulation.boards > 1:
                del entries["access point"]
                entries = {
                    f"board {n + 1}": each for n, each in enumerate(simulation.board_entries)
                } | entries
            for name, entry in entries.items():
                stdout.print(f"{name:<14}{entry.uri}  {entry.board}")
            stdout.print(f"Ready for --set sim.address={simulation.address}. Ctrl-C stops it.")
        sys.stdout.flush()
        with until_interrupted():
            while not simulation.has_ended(1.0):
                pass
    raise BenchError("The simulator's process has ended. Start it again with `hil sim`.")

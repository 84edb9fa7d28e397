"""`hil firmware`: prints each Pluto's settings."""

import math
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.common import ConfigArgument, SetOption
from hil.errors import InputError

if TYPE_CHECKING:
    from firmware_cfg import Pluto
    from hil.config import Config


def command(
    config: ConfigArgument = "virtual-pluto",
    assignments: SetOption = None,
    clock_hz: Annotated[float, typer.Option(help="Frequency of the shared reference clock.")] = 40e6,
    internal_clock: Annotated[
        bool,
        typer.Option(
            "--internal-clock", help="Leave each Pluto on its own oscillator, as with no clock wires."
        ),
    ] = False,
) -> None:
    """Print each Pluto's config.txt and fw_setenv lines. Nothing is flashed."""
    from firmware_cfg import plan_plutos
    from hil.config import load_config, parse_overrides

    plutos = _plutos(load_config(config, parse_overrides(assignments)))
    if not plutos:
        raise InputError(f"{config} has no Pluto, and other boards need no firmware settings.")
    try:
        plans = plan_plutos(
            plutos, None if internal_clock else round(clock_hz) if math.isfinite(clock_hz) else 0
        )
    except ValueError as error:
        raise InputError(str(error)) from None
    if not internal_clock:
        print("# These settings are for a shared reference clock. With no clock wires, do not apply them:")
        print("# run this command again with --internal-clock.\n")
    for plan in plans:
        print(f'# ===== {plan.name}: uri = "{plan.uri}" =====')
        print("# Set these keys in config.txt on its USB drive, then eject the drive:")
        print(plan.config_txt)
        print("# Run these on the Pluto, over ssh or its serial console, then reboot it.")
        if not internal_clock:
            print("# It must be Rev C or later, and will not start without the clock at CLK_IN.")
        print(*plan.fw_setenv, "", sep="\n")


def _plutos(config: "Config") -> "list[Pluto]":
    """A preset lists no devices, so it gets a Pluto for each simulated device and board."""
    from firmware_cfg import Pluto, board_profiles
    from hil.config.schema import ACCESS_POINT, DeviceEntry, RadioEntry, board_name
    from hil.radio.safety import named_radios

    radios = named_radios(config)
    if config.board_count > 1 and not config.access_point.boards:
        board = RadioEntry(board="pluto-2r2t" if config.sim.antennas > config.board_count else "pluto")
        del radios[ACCESS_POINT]
        radios = {board_name(index): board for index in range(config.board_count)} | radios
    plutos = [
        Pluto(name, entry.uri, profile.antennas == 2, isinstance(entry, DeviceEntry) and entry.remote)
        for name, entry in radios.items()
        if entry.open_with is None and (profile := board_profiles()[entry.board]).is_pluto
    ]
    unlisted = 0 if config.devices else config.sim.devices or len(config.sim.distances_m)
    return plutos + [Pluto(f"device-{number + 1}") for number in range(unlisted)]

"""`hil firmware`: prints each Pluto's settings."""

import math
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.common import ConfigArgument, SetOption, load, stderr
from hil.errors import InputError

if TYPE_CHECKING:
    from hil.config import Config
    from hil.config.schema import RadioEntry


def command(
    context: typer.Context,
    config: ConfigArgument = "virtual-pluto",
    assignments: SetOption = None,
    clock_hz: Annotated[
        float,
        typer.Option(
            help="Put every Pluto on an external clock of this frequency, whatever the file states."
        ),
    ] = 40e6,
    internal_clock: Annotated[
        bool,
        typer.Option(
            "--internal-clock", help="Leave every Pluto on its own oscillator, whatever the file states."
        ),
    ] = False,
) -> None:
    """Print each Pluto's config.txt and fw_setenv lines, for its stated clock. Nothing is flashed."""
    from firmware_cfg import Pluto, board_profiles, plan_plutos

    entries = _pluto_entries(load(config, assignments))
    if not entries:
        raise InputError(f"{config} has no Pluto, and other boards need no firmware settings.")
    has_clock_flag = getattr(context.get_parameter_source("clock_hz"), "name", None) == "COMMANDLINE"

    def reference_hz(entry: "RadioEntry") -> int | None:
        if internal_clock or (entry.clock == "internal" and not has_clock_flag):
            return None
        chosen_hz = clock_hz if has_clock_flag else entry.clock_hz or clock_hz
        return round(chosen_hz) if math.isfinite(chosen_hz) else 0

    plutos = [
        Pluto(
            name,
            entry.uri,
            two_channels=board_profiles()[entry.board].antennas == 2,
            own_host=getattr(entry, "remote", False),
            reference_hz=reference_hz(entry),
        )
        for name, entry in entries.items()
    ]
    try:
        plans = plan_plutos(plutos, on_macos=sys.platform == "darwin")
    except ValueError as error:
        raise InputError(str(error)) from None
    assumed = [each.name for each in plutos if each.reference_hz and entries[each.name].clock != "external"]
    if assumed:
        print("# These settings are for a shared reference clock. With no clock wires, do not apply them:")
        print("# run this command again with --internal-clock.\n")
    for pluto, plan in zip(plutos, plans, strict=True):
        print(f'# ===== {plan.name}: uri = "{plan.uri}" =====')
        print("# Set these keys in config.txt on its USB drive, then eject the drive:")
        print(plan.config_txt)
        print("# Run these on the Pluto, over ssh or its serial console, then reboot it.")
        if pluto.reference_hz:
            print("# It must be Rev C or later, and will not start without the clock at CLK_IN.")
        print(*plan.fw_setenv, "", sep="\n")
    if assumed:
        sys.stdout.flush()  # so that the warning comes last, where it is seen
        stderr.print(
            f"Warning: these lines select an external clock for {', '.join(assumed)}, which {config} does "
            "not state. Without one at CLK_IN, a Pluto then has no radio. "
            'Set clock = "internal" or "external" for each radio, or give --internal-clock.',
            soft_wrap=True,
        )


def _pluto_entries(config: "Config") -> "dict[str, RadioEntry]":
    """A preset lists no devices, so it gets a Pluto for each simulated device and board."""
    from firmware_cfg import board_profiles
    from hil.config.schema import ACCESS_POINT, RadioEntry, board_name
    from hil.radio.safety import named_radios

    radios = named_radios(config)
    if config.board_count > 1 and not config.access_point.boards:
        model = "pluto-2r2t" if config.sim.antennas > config.board_count else "pluto"
        board = radios.pop(ACCESS_POINT).model_copy(update={"board": model})
        radios = {board_name(index): board for index in range(config.board_count)} | radios
    unlisted = 0 if config.devices else config.sim.devices or len(config.sim.distances_m)
    radios |= {f"device-{number + 1}": RadioEntry() for number in range(unlisted)}
    return {
        name: entry
        for name, entry in radios.items()
        if entry.open_with is None and board_profiles()[entry.board].is_pluto
    }

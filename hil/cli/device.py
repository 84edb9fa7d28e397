"""`hil device`."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.common import ConfigArgument, SetOption, load, stderr, until_interrupted
from hil.errors import InputError

if TYPE_CHECKING:
    from hil.device.source import Source


def command(
    config: ConfigArgument = "lab",
    name: Annotated[str, typer.Option(help="Which of the configuration's devices this is.")] = ...,  # type: ignore[assignment]
    assignments: SetOption = None,
    values: Annotated[
        str | None,
        typer.Option(metavar="SOURCE", help="Its own values: a file, or module:function of (step, payload)."),
    ] = None,
    values_variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which of the file's variables holds them.")
    ] = None,
) -> None:
    """Run one device beside its radio, and take commands from the controller at control.address."""
    settings = load(config, assignments)
    from hil.device.agent import Agent
    from hil.device.device import Device
    from hil.device.holder import Holder
    from hil.phy.warm_up import warm_up
    from hil.protocol.keys import check_address
    from hil.testbed.radios import Radios

    remote = [device.name for device in settings.devices if device.remote]
    if name not in remote:
        raise InputError(
            f"--name: no [[devices]] entry has name = {name!r} and remote = true. Remote now: {remote}."
        )
    if settings.simulated and settings.sim.address is None:
        raise InputError(
            "sim.address: a simulated device needs a shared simulator. Start `hil sim`, and give its address."
        )
    check_address(settings.control)
    warm_up()
    with closing(Holder(_source(values, values_variable))) as holder, closing(Radios(settings)) as radios:
        index = 1 + radios.names.index(name)
        with closing(Device(lambda: radios.open(index), radios.entries[index], holder)) as device:
            stderr.print(
                f"{name} is waiting for the controller at {settings.control.address}.", soft_wrap=True
            )
            with until_interrupted():
                Agent(name, device).serve(settings.control)


def _source(values: str | None, variable: str | None) -> "Source | None":
    from hil.device.source import FixedValues, FunctionSource
    from hil.readers.values import read_own_values

    # A name that ends in .py is taken for a mistyped module:function, whose error shows the right form.
    is_function = values is not None and (
        values.endswith(".py") or (":" in values and not Path(values).is_file())
    )
    if variable and (values is None or is_function):
        raise InputError("--values-variable needs --values FILE.")
    if values is None:
        return None
    return FunctionSource(values) if is_function else FixedValues(read_own_values(Path(values), variable))

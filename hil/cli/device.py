"""`hil device`."""

from contextlib import closing
from typing import Annotated

import typer

from hil.cli.common import ConfigArgument, SetOption, load, stderr


def command(
    config: ConfigArgument = "lab",
    name: Annotated[str, typer.Option(help="Which of the configuration's devices this is.")] = ...,  # type: ignore[assignment]
    assignments: SetOption = None,
) -> None:
    """Run one device beside its radio, and take orders from the controller at control.address."""
    settings = load(config, assignments)
    from hil.device.agent import Agent
    from hil.device.device import Device
    from hil.errors import InputError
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
    with closing(Radios(settings)) as radios:
        index = 1 + radios.names.index(name)
        with closing(Device(lambda: radios.open(index), radios.entries[index])) as device:
            stderr.print(
                f"{name} is waiting for the controller at {settings.control.address}.", soft_wrap=True
            )
            Agent(name, device).serve(settings.control)

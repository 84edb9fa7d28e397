"""Runs the checks in order, leaving out those that an earlier failure makes pointless or unsafe."""

from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

from firmware_cfg import board_profiles
from hil.config.schema import ACCESS_POINT, Config, DeviceEntry, RadioEntry
from hil.doctor import on_air, quiet
from hil.doctor.findings import Finding, Status, failure, run_check
from hil.errors import BenchError, InputError
from hil.radio.iio import open_radio
from hil.radio.iio.connection import Connection
from hil.radio.iio.identity import check_channels, check_model, identify
from hil.radio.power import PowerLimits
from hil.radio.protocol import Radio
from hil.radio.safety import check_setup, named_radios
from hil.testbed.simulator import Simulation

Entries = dict[str, RadioEntry]


def examine(config: Config, transmit: bool = False) -> Iterator[Finding]:
    yield (libraries := run_check("libraries", None, quiet.check_libraries, named_radios(config).values()))
    if libraries.status is Status.FAILED:
        return
    if not config.simulated:
        yield (safety := run_check("safety", None, check_setup, config))
        if safety.status is Status.OK:
            yield from _examine_radios(named_radios(config), config, transmit)
    elif config.sim.interface == "iiod":
        with Simulation(config) as sim:
            names = [device.name for device in config.devices] or [
                f"device-{n + 1}" for n in range(sim.devices)
            ]
            entries = dict(zip([ACCESS_POINT, *names], sim.radio_entries, strict=False))
            yield from _examine_radios(entries, config, transmit)
    else:
        yield Finding(
            "radios", None, Status.SKIPPED, "they are simulated; give a bench file or virtual-pluto"
        )


def _examine_radios(entries: Entries, config: Config, transmit: bool) -> Iterator[Finding]:
    owners: dict[str, str] = {}
    sound = {}
    for name, entry in entries.items():
        if isinstance(entry, DeviceEntry) and entry.remote:
            yield Finding("reachable", name, Status.SKIPPED, "it is plugged into another computer")
        elif (yield from _examine_identity(name, entry, config, owners)):
            sound[name] = entry
    if transmit:
        yield from _examine_on_air(sound, config)
        return
    yield from _at_once("rate", lambda name: quiet.check_receive_rate(sound[name], config), list(sound))
    for check in ("ports", "clock"):
        yield Finding(check, None, Status.SKIPPED, "needs --transmit")


def _examine_identity(
    name: str, entry: RadioEntry, config: Config, owners: dict[str, str]
) -> Generator[Finding, None, bool]:
    """Return whether the radio is the one described, and fit to stream."""
    try:
        with Connection(entry.uri, config.driver.timeout_s) as connection:
            identity = identify(connection)
    except (BenchError, InputError) as error:
        yield failure("reachable", name, error)
        return False
    yield Finding("reachable", name, Status.OK, identity.uri)
    antennas = board_profiles()[entry.board].antennas
    yield run_check("firmware", name, quiet.check_firmware, identity, entry)
    for check, probe, arguments, seen in (
        ("serial", quiet.check_distinct, (identity, entry, owners), None),
        ("model", check_model, (identity, entry), identity.model),
        ("channels", check_channels, (identity, entry), f"{antennas}×{antennas}"),
    ):
        yield (finding := run_check(check, name, probe, *arguments, if_ok=seen))
        if finding.status is Status.FAILED:
            return False
    if identity.serial:
        owners[identity.serial] = name
    return True


def _examine_on_air(entries: Entries, config: Config) -> Iterator[Finding]:
    radios: dict[str, Radio] = {}
    limits = {
        name: (PowerLimits.of_access_point if name == ACCESS_POINT else PowerLimits.of_device)(
            entry, config.link
        )
        for name, entry in entries.items()
    }
    with ExitStack() as stack:

        def start(name: str) -> str:
            radios[name] = stack.enter_context(closing(open_radio(entries[name], config, limits[name])))
            return "tuned, and hears its own marker"

        yield from _at_once("timebase", start, list(entries))
        names = [name for name in entries if name in radios]
        yield from _at_once("rate", lambda name: on_air.check_duplex_rate(radios[name]), names)
        for name in names:
            yield run_check("ports", name, on_air.check_ports, radios[name], limits[name])
        if ACCESS_POINT not in radios:
            yield Finding("clock", None, Status.SKIPPED, "needs the access point")
            return
        for name in names[1:]:
            source = radios[ACCESS_POINT], limits[ACCESS_POINT]
            yield run_check("clock", name, on_air.check_clock, *source, radios[name])


def _at_once(check: str, probe: Callable[[str], str], names: list[str]) -> list[Finding]:
    """Check the radios together, since they share the USB bus in a run too."""
    with ThreadPoolExecutor(max(len(names), 1)) as pool:
        return list(pool.map(lambda name: run_check(check, name, probe, name), names))

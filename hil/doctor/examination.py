"""Runs the checks in order, leaving out those that an earlier failure makes pointless or unsafe."""

from collections.abc import Generator, Iterator, Mapping

from firmware_cfg import board_profiles
from hil.config.loading import with_overrides
from hil.config.schema import ACCESS_POINT, Config, RadioEntry
from hil.doctor import quiet
from hil.doctor.findings import Finding, Status, any_failed, failure, run_check, skipped
from hil.doctor.on_air import examine_tones
from hil.doctor.queue_search import find_queue
from hil.doctor.rate import Pace, check_duplex_rate, check_receive_rate
from hil.doctor.rehearsal import check_run
from hil.doctor.together import Entries, at_once, limits_of, opened
from hil.errors import BenchError, InputError
from hil.radio.iio.connection import Connection
from hil.radio.iio.identity import Identity, check_channels, check_model, identify
from hil.radio.safety import check_setup, named_radios
from hil.testbed.simulator import Simulation

_TONE_CHECKS = ("clock", "lo", "ports")
_LOOP_CHECKS = ("run", "queue")


def examine(config: Config, transmit: bool = False) -> Iterator[Finding]:
    yield (libraries := run_check("libraries", None, quiet.check_libraries, named_radios(config).values()))
    if libraries.status is Status.FAILED:
        return
    pace = Pace.of(config)
    if not config.simulated:
        yield (safety := run_check("safety", None, check_setup, config))
        if safety.status is Status.OK:
            yield from _examine_bench(named_radios(config), config, pace, transmit)
    elif config.sim.interface == "iiod":
        with Simulation(config) as sim:
            names = [device.name for device in config.devices] or [
                f"device-{n + 1}" for n in range(sim.devices)
            ]
            entries = dict(zip([ACCESS_POINT, *names], sim.radio_entries, strict=False))
            same_radios = with_overrides(config, {"sim.address": sim.address, "sim.truth": False})
            yield from _examine_bench(entries, same_radios, pace, transmit)
    else:
        yield skipped("radios", "they are simulated; give a bench file or virtual-pluto")


def _examine_bench(entries: Entries, config: Config, pace: Pace, transmit: bool) -> Iterator[Finding]:
    remote = [device.name for device in config.devices if device.remote]
    local = {name: entry for name, entry in entries.items() if name not in remote}
    for name in remote:
        yield skipped("reachable", "it is plugged into another computer", name)
    findings = []
    for finding in _examine_radios(local, config, pace, transmit):
        findings.append(finding)
        yield finding
    if not transmit or any_failed(findings):
        reason = "needs the failures above mended" if transmit else "needs --transmit"
        yield from (skipped(check, reason) for check in _LOOP_CHECKS)
        return
    if remote:
        yield (run := skipped("run", f"needs {' and '.join(remote)} on this computer; try `hil run`"))
    else:
        yield (run := run_check("run", None, check_run, config))
    if run.status is Status.FAILED:
        yield skipped("queue", "needs a run that passes")
    else:
        yield find_queue(local, config, pace, with_loop=not remote)


def _examine_radios(entries: Entries, config: Config, pace: Pace, transmit: bool) -> Iterator[Finding]:
    fit: dict[str, Identity] = {}
    for name, entry in entries.items():
        if identity := (yield from _examine_identity(name, entry, config, fit)):
            fit[name] = identity
    for name, identity in fit.items():
        yield run_check("reference", name, quiet.check_reference, identity, fit.values())
    sound = {name: entries[name] for name in fit}
    if not transmit:
        yield from at_once("rate", lambda name: check_receive_rate(sound[name], config, pace), sound)
        yield from (skipped(check, "needs --transmit") for check in _TONE_CHECKS)
        return
    with opened(sound, config) as (radios, timebases):
        yield from timebases
        yield from at_once("rate", lambda name: check_duplex_rate(radios[name], pace), radios)
        if ACCESS_POINT in radios:
            yield from examine_tones(radios, limits_of(sound, config), config.link.downlink)
        else:
            yield from (skipped(check, "needs the access point") for check in _TONE_CHECKS)


def _examine_identity(
    name: str, entry: RadioEntry, config: Config, others: Mapping[str, Identity]
) -> Generator[Finding, None, Identity | None]:
    """Return the radio's identity if it is the one described, and fit to stream."""
    try:
        with Connection(entry.uri, config.driver.timeout_s) as connection:
            identity = identify(connection)
    except (BenchError, InputError) as error:
        yield failure("reachable", name, error)
        return None
    yield Finding("reachable", name, Status.OK, identity.uri)
    antennas = board_profiles()[entry.board].antennas
    yield run_check("firmware", name, quiet.check_firmware, identity, entry)
    for check, probe, arguments, seen in (
        ("serial", quiet.check_distinct, (identity, entry, others), None),
        ("model", check_model, (identity, entry), identity.model),
        ("channels", check_channels, (identity, entry), f"{antennas}×{antennas}"),
    ):
        yield (finding := run_check(check, name, probe, *arguments, if_ok=seen))
        if finding.status is Status.FAILED:
            return None
    return identity

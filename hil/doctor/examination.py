"""Runs the checks in order, leaving out those that an earlier failure makes pointless or unsafe."""

from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, field

from firmware_cfg import board_profiles
from hil.config.loading import with_overrides
from hil.config.schema import ACCESS_POINT, Config, RadioEntry, board_name
from hil.doctor import quiet
from hil.doctor.boards import examine_boards
from hil.doctor.carriers import is_shared
from hil.doctor.findings import Finding, Status, any_failed, failure, run_check, skipped
from hil.doctor.queue_search import find_queue
from hil.doctor.rate import Pace, check_duplex_rate, check_receive_rate
from hil.doctor.reference import check_reference
from hil.doctor.rehearsal import check_run
from hil.doctor.separate_clocks import SeparateClocks
from hil.doctor.together import Entries, at_once, board_names, limits_of, opened
from hil.errors import BenchError, InputError
from hil.radio.iio.connection import Connection
from hil.radio.iio.identity import Identity, check_channels, check_model, identify
from hil.radio.safety import check_setup, named_radios
from hil.testbed.simulator import Simulation

_TONE_CHECKS = ("clock", "lo", "ports")
_LOOP_CHECKS = ("run", "queue")


@dataclass
class _OnAir:
    """What the checks on the air have found out."""

    antennas: int = 0  # the access point's
    offsets_hz: dict[str, float] = field(default_factory=dict)  # of the carriers, from its first board's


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
            if sim.boards > 1:
                del entries[ACCESS_POINT]
                entries = {board_name(index): each for index, each in enumerate(sim.board_entries)} | entries
            same = {"sim.address": sim.address, "sim.truth": False, "sim.access_point_boards": sim.boards}
            same_radios = with_overrides(config, same)
            yield from _examine_bench(entries, same_radios, pace, transmit)
    else:
        yield skipped("radios", "they are simulated; give a bench file or virtual-pluto")


def _examine_bench(entries: Entries, config: Config, pace: Pace, transmit: bool) -> Iterator[Finding]:
    remote = [device.name for device in config.devices if device.remote]
    local = {name: entry for name, entry in entries.items() if name not in remote}
    for name in remote:
        yield skipped("reachable", "it is plugged into another computer", name)
    findings, seen = [], _OnAir()
    for finding in _examine_radios(local, config, pace, transmit, seen):
        findings.append(finding)
        yield finding
    if not transmit or any_failed(findings):
        reason = "needs the failures above fixed" if transmit else "needs --transmit"
        yield from (skipped(check, reason) for check in _LOOP_CHECKS)
        return
    clocks = SeparateClocks.of(entries, config, seen.antennas)
    separate = None if all(map(is_shared, seen.offsets_hz.values())) else clocks
    if separate:
        yield Finding("clock", None, Status.OK, f"the clocks are separate, so {clocks.predicted_cost()}")
    elif remote:
        yield skipped(
            "clock", f"remote devices are not measured; on separate clocks, {clocks.predicted_cost()}"
        )
    if remote:
        yield (run := skipped("run", f"needs {' and '.join(remote)} on this computer; try `hil run`"))
    else:
        yield (run := run_check("run", None, check_run, config, separate))
    if run.status is Status.FAILED:
        yield skipped("queue", "needs a run that passes")
    elif any(entry.open_with for entry in local.values()):
        yield skipped("queue", "a radio's own driver sets its queue")
    else:
        yield find_queue(local, config, pace, with_loop=not remote)


def _examine_radios(
    entries: Entries, config: Config, pace: Pace, transmit: bool, seen: _OnAir
) -> Iterator[Finding]:
    fit: dict[str, Identity] = {}
    sound: dict[str, RadioEntry] = {}
    for name, entry in entries.items():
        if entry.open_with is not None:
            yield (driver := run_check("driver", name, quiet.check_driver, entry))
            sound |= {name: entry} if driver.status is Status.OK else {}
        elif identity := (yield from _examine_identity(name, entry, config, fit)):
            fit[name], sound[name] = identity, entry
    if transmit:
        yield from _examine_on_air(sound, config, pace, seen)
    else:
        yield from at_once("rate", lambda name: check_receive_rate(sound[name], config, pace), fit)
        yield from (skipped(check, "needs --transmit") for check in _TONE_CHECKS)
    arguments = fit, seen.offsets_hz, config.link.carrier_hz, board_names(config)[0]
    for name in fit:
        yield run_check("reference", name, check_reference, name, *arguments)


def _examine_on_air(entries: Entries, config: Config, pace: Pace, seen: _OnAir) -> Iterator[Finding]:
    names = board_names(config)
    with opened(entries, config) as (radios, timebases):
        yield from timebases
        streaming = [name for name in radios if entries[name].open_with is None]
        yield from at_once("rate", lambda name: check_duplex_rate(radios[name], pace), streaming)
        if any(name not in radios for name in names):
            yield from (skipped(check, "needs the access point") for check in _TONE_CHECKS)
            return
        boards = {name: radios.pop(name) for name in names}
        seen.antennas = sum(board.info.antennas for board in boards.values())
        seen.offsets_hz = yield from examine_boards(boards, radios, limits_of(entries, config), config)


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
    yield run_check("firmware", name, quiet.check_firmware, identity)
    for check, probe, arguments, seen in (
        ("serial", quiet.check_distinct, (identity, entry, others), None),
        ("model", check_model, (identity, entry), identity.model),
        ("channels", check_channels, (identity, entry), f"{antennas}×{antennas}"),
    ):
        yield (finding := run_check(check, name, probe, *arguments, if_ok=seen))
        if finding.status is Status.FAILED:
            return None
    return identity

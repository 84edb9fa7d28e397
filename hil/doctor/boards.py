"""The checks of an access point's boards on the air: each one's tones, then their alignment."""

from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace
from functools import partial

from hil.config.schema import ACCESS_POINT, Config
from hil.doctor.findings import Finding, Status, failure
from hil.doctor.on_air import examine_tones
from hil.errors import BenchError, BoardError, InputError
from hil.radio.array.opening import ArrayOpener
from hil.radio.power import PowerLimits
from hil.radio.protocol import Radio
from hil.testbed.radios import command_margin_s
from hil.units import to_db


def examine_boards(
    boards: Mapping[str, Radio],
    devices: Mapping[str, Radio],
    limits: Mapping[str, PowerLimits],
    config: Config,
) -> Generator[Finding, None, dict[str, float]]:
    """Returns the other radios' carrier offsets from the first board's. Several boards are left closed."""
    offsets_hz: dict[str, float] = {}
    for number, (name, board) in enumerate(boards.items()):
        own_limits = {**limits, ACCESS_POINT: limits[name]}
        checks = examine_tones({ACCESS_POINT: board, **devices}, own_limits, config.link.downlink)
        yield from _as_board(name, _keeping(checks, {} if number else offsets_hz), repeats=number > 0)
    if len(boards) > 1:
        yield from _keeping(_examine_alignment(boards, config), offsets_hz)
    return offsets_hz


def _keeping(checks: Generator[Finding, None, dict[str, float]], kept: dict[str, float]) -> Iterator[Finding]:
    kept |= yield from checks


def _as_board(name: str, findings: Iterator[Finding], repeats: bool) -> Iterator[Finding]:
    """A device that has passed with the first board, and fails with another, shows that board's fault."""
    for finding in findings:
        if finding.radio == ACCESS_POINT:
            yield replace(finding, radio=name)
        elif not repeats:
            yield finding
        elif finding.status is Status.FAILED:
            yield replace(
                finding, radio=name, detail=f"with {finding.radio or 'the devices'}: {finding.detail}"
            )


def _examine_alignment(
    boards: Mapping[str, Radio], config: Config
) -> Generator[Finding, None, dict[str, float]]:
    openers = {name: partial(boards.__getitem__, name) for name in boards}
    try:
        array = ArrayOpener(openers, config, command_margin_s(config, streams=True)).open()
    except BoardError as error:
        yield failure("alignment", error.board, BenchError(error.args[1]))
        return {}
    except (BenchError, InputError) as error:
        yield failure("alignment", None, error)
        return {}
    array.close()
    leader, *others = array.boards
    for board in others:
        seen = (
            f"hears {leader.name} through {-to_db(board.leader.path_gain):.0f} dB, "
            f"with its carrier {-board.leader.offset_hz:+.0f} Hz away"
        )
        yield Finding("alignment", board.name, Status.OK, seen)
    under_leader_hz = {board.name: board.leader.offset_hz for board in array.boards}
    first, *further = boards
    return {name: under_leader_hz[first] - under_leader_hz[name] for name in further}

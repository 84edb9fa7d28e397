"""Opens and checks radios all at once, since they share the USB bus and the processor in a run too."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager

from hil.config.schema import ACCESS_POINT, Config, RadioEntry, board_name
from hil.doctor.findings import Finding, run_check
from hil.radio.drivers import open_radio
from hil.radio.power import PowerLimits
from hil.radio.protocol import Radio

Entries = Mapping[str, RadioEntry]


def at_once(check: str, probe: Callable[[str], str], names: Iterable[str]) -> list[Finding]:
    names = list(names)
    with ThreadPoolExecutor(max(len(names), 1)) as pool:
        return list(pool.map(lambda name: run_check(check, name, probe, name), names))


def board_names(config: Config) -> list[str]:
    if config.board_count == 1:
        return [ACCESS_POINT]
    return [board_name(index) for index in range(config.board_count)]


def limits_of(entries: Entries, config: Config) -> dict[str, PowerLimits]:
    boards = board_names(config)
    return {
        name: PowerLimits.of_board(entry, config)
        if name in boards
        else PowerLimits.of_device(entry, config.link)
        for name, entry in entries.items()
    }


@contextmanager
def opened(entries: Entries, config: Config) -> Iterator[tuple[dict[str, Radio], list[Finding]]]:
    """Give the radios that open, in the entries' order, and each entry's `timebase` finding."""
    radios: dict[str, Radio] = {}
    limits = limits_of(entries, config)
    with ExitStack() as stack:

        def start(name: str) -> str:
            radios[name] = stack.enter_context(closing(open_radio(entries[name], config, limits[name])))
            info = radios[name].info
            return (
                f"opened {info.model} {info.identity}"
                if entries[name].open_with
                else "tuned, and hears its own marker"
            )

        findings = at_once("timebase", start, entries)
        yield {name: radios[name] for name in entries if name in radios}, findings

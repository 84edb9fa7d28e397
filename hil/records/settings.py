"""A run's stored configuration, and what may change in it when the run is resumed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w

from hil.config import Config, load_config
from hil.config.loading import as_tree
from hil.errors import InputError
from hil.host.files import write_whole
from hil.readers.files import checked_size
from hil.records.layout import CONFIG, inside

# These say how the radios are reached and how much is kept, not what is measured.
_MAY_CHANGE = ("run.rounds", "run.in_flight", "record.", "control.", "driver.", "sim.address")
_MUST_STAY = ("control.broadcast",)  # it changes what goes on the air
# A radio's keys that only describe its wiring. A bench file may come to state them after a run began.
STATED_LATER = ("clock", "clock_hz")


def save_config(folder: Path, config: Config) -> None:
    write_whole(folder / CONFIG, tomli_w.dumps(as_tree(config)).encode())


def stored_config(folder: Path) -> Config:
    checked_size(path := inside(folder, CONFIG))
    try:
        return load_config(path)
    except InputError as error:
        raise InputError(f"The configuration stored in {folder} cannot be used. {error}") from None


def check_same_experiment(folder: Path, stored: Config, wanted: Config) -> None:
    for key, old, new in differences(stored, wanted):
        is_new_address = key.endswith(".uri") and old is not None and new is not None
        is_newly_stated = key.rpartition(".")[2] in STATED_LATER and old is None
        if (not key.startswith(_MAY_CHANGE) or key in _MUST_STAY) and not (is_new_address or is_newly_stated):
            raise InputError(
                f"{key} is {new!r:.60}, but the run in {folder} was made with {old!r:.60}. Resume it with "
                "its own settings, or start a new run in another folder."
            )


def differences(one: Config, other: Config) -> Iterator[tuple[str, Any, Any]]:
    """Each dotted key on which the two disagree, with both values."""
    ours, theirs = flatten(one), flatten(other)
    for key in ours | theirs:
        if ours.get(key) != theirs.get(key):
            yield key, ours.get(key), theirs.get(key)


def flatten(config: Config) -> dict[str, Any]:
    tables = config.model_dump(exclude={"version"})
    tables |= {f"devices.{index}": entry for index, entry in enumerate(tables.pop("devices"))}
    boards = tables["access_point"].pop("boards")
    tables |= {f"access_point.boards.{index}": entry for index, entry in enumerate(boards)}
    return {f"{name}.{key}": value for name, table in tables.items() for key, value in table.items()}

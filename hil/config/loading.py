"""Builds a validated `Config` from a preset or a file, and overrides."""

import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote_to_bytes

from hil.config.schema import CONFIG_VERSION, Config
from hil.config.validation import did_you_mean, validate
from hil.errors import InputError
from hil.limits import MAX_CONFIG_BYTES
from hil.readers.text import read_text

PRESETS = ("ideal", "lab", "free-running", "virtual-pluto", "desk", "stock")
DEFAULT_PRESET = "lab"

# In a file these are relative to the file; in an override, to the working directory.
_PATH_KEYS = (
    "sim.channels",
    "harvester.table",
    "calibration.file",
    "calibration.power_table",
    "control.keys",
)
_FILE_URI = "file://"  # TOML holds only UTF-8, so a path with other bytes is written as a URI

_BESIDE_A_BARE_POINT = re.compile(r"(?<!\d)(?=\.\d)|(?<=\d\.)(?!\d)")
_ONLY_NUMBERS = re.compile(r"[-+0-9.eE,\[\] ]+")

Tree = dict[str, Any]


def load_config(
    source: str | PathLike[str] | Config = DEFAULT_PRESET, overrides: Mapping[str, Any] | None = None
) -> Config:
    """Load a preset or a TOML file, then apply `overrides`, whose keys are dotted: `link.power_dbm`."""
    if isinstance(source, Config):
        return with_overrides(source, overrides or {})
    is_preset = isinstance(source, str) and source in PRESETS
    return _finish(_read_preset(str(source)) if is_preset else _read_file(Path(source)), overrides or {})


def with_overrides(config: Config, overrides: Mapping[str, Any]) -> Config:
    return _finish(config.model_dump(), overrides)


def with_scheme(config: Config, scheme: Any) -> Config:
    """A scheme that was given to a bench directly stands in for `run.scheme`, a callable by its name."""
    if not isinstance(scheme, str):
        named = scheme if hasattr(scheme, "__qualname__") else type(scheme)
        scheme = f"{named.__module__}:{named.__qualname__}"
    return with_overrides(config, {"run.scheme": scheme})


def as_tree(config: Config) -> Tree:
    """What a TOML file must hold to load as `config`."""
    # TOML has no null. A file builds on a preset, and `ideal` is the one that sets none of the optional keys.
    tree: Tree = {"preset": "ideal"} | config.model_dump(exclude_none=True)
    for table, key in _paths_in(tree):
        try:
            table[key].encode()
        except UnicodeEncodeError:
            table[key] = _FILE_URI + quote(os.fsencode(table[key]))
    return tree


def parse_overrides(assignments: Iterable[str] | None) -> dict[str, Any]:
    """Turn `KEY=VALUE` strings into overrides."""
    overrides = {}
    for assignment in assignments or ():
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment!r} is not KEY=VALUE; write it as --set link.power_dbm=20")
        overrides[key.strip()] = parse_value(text)
    return overrides


def parse_value(text: str) -> Any:
    """Read a TOML value, or else take the text as a bare string. Unlike TOML, it takes .5 and 5. too."""
    spelt = _BESIDE_A_BARE_POINT.sub("0", text) if _ONLY_NUMBERS.fullmatch(text) else text
    try:
        return tomllib.loads(f"value = {spelt}")["value"]
    except (ValueError, RecursionError):
        return text.strip()


def _finish(tree: Tree, overrides: Mapping[str, Any]) -> Config:
    devices = len(_listed_distances(tree) or Config().sim.distances_m)
    for key, value in overrides.items():
        _assign(tree, key, _plain(value))
    _anchor_paths(tree, Path.cwd())
    _spread_one_distance(tree, devices)
    return validate(_without_unset(tree))


def _read_preset(name: str) -> Tree:
    return _inherit(tomllib.loads(files("hil.config").joinpath(f"presets/{name}.toml").read_text("utf-8")))


def _read_file(path: Path) -> Tree:
    if not path.exists():
        hint = did_you_mean(str(path), PRESETS)
        raise InputError(f"{path} is neither a file nor a preset ({', '.join(PRESETS)}).{hint}")
    try:
        tree = tomllib.loads(read_text(path, max_bytes=MAX_CONFIG_BYTES))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Quote text with straight quotes, write decimals with a "
            "point, and put Windows paths in 'single quotes'."
        ) from None
    if isinstance(tree.get("version"), int) and tree["version"] > CONFIG_VERSION:
        raise InputError(
            f"{path} has version = {tree['version']!r}, but this release reads version {CONFIG_VERSION}. "
            "Upgrade aircomp-hil."
        )
    _anchor_paths(tree, path.resolve().parent)
    return _inherit({"preset": DEFAULT_PRESET} | tree)


def _inherit(tree: Tree) -> Tree:
    base = tree.pop("preset", None)
    if base is None:
        return tree
    if base not in PRESETS:
        raise InputError(f"preset: {base!r} is not one of {', '.join(PRESETS)}.{did_you_mean(base, PRESETS)}")
    merged = _read_preset(base)
    for key, value in tree.items():
        both_tables = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = merged[key] | value if both_tables else value
    return merged


def _assign(tree: Tree, dotted_key: str, value: Any) -> None:
    *parents, last = dotted_key.split(".")
    node: Any = tree
    for part in parents:
        if isinstance(node, list) and part.isdecimal() and int(part) < len(node):
            node = node[int(part)]
        elif isinstance(node, dict):
            node = node.setdefault(part, {})
        else:
            node = None
    if not isinstance(node, dict):
        raise InputError(f"{dotted_key}: {'.'.join(parents)} is not a table, so it has no key {last!r}.")
    node[last] = value


def _plain(value: Any) -> Any:
    """Turn the NumPy values, tuples and paths that scripts pass into what TOML would give."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return str(value) if isinstance(value, PathLike) else value


def _paths_in(tree: Tree) -> Iterator[tuple[Tree, str]]:
    for section, key in (dotted.split(".") for dotted in _PATH_KEYS):
        table = tree.get(section)
        if isinstance(table, dict) and isinstance(table.get(key), str) and table[key] != "none":
            yield table, key


def _anchor_paths(tree: Tree, folder: Path) -> None:
    for table, key in _paths_in(tree):
        path = Path(table[key])
        if table[key].startswith(_FILE_URI):
            path = Path(os.fsdecode(unquote_to_bytes(table[key].removeprefix(_FILE_URI))))
        table[key] = str(folder / (path.expanduser() if path.parts[:1] == ("~",) else path))


def _listed_distances(tree: Tree) -> list[Any] | None:
    sim = tree.get("sim")
    return listed if isinstance(sim, dict) and isinstance(listed := sim.get("distances_m"), list) else None


def _spread_one_distance(tree: Tree, devices: int) -> None:
    """One number stands for every device, and leaves their number as it was."""
    sim = tree.get("sim")
    if isinstance(sim, dict) and type(distance_m := sim.get("distances_m")) in (int, float):
        sim["distances_m"] = [distance_m] * devices


def _without_unset(tree: Tree) -> Tree:
    """TOML has no null, so "none" unsets a key that a preset or a file has set."""
    return {
        name: _unset_in(table) if isinstance(table, dict) else _unset_in_radios(table)
        for name, table in tree.items()
    }


def _unset_in(table: Tree) -> Tree:
    return {key: None if value == "none" else _unset_in_radios(value) for key, value in table.items()}


def _unset_in_radios(entries: Any) -> Any:
    """In a list of radios only levels are unset, since a name, serial or URI may be any text."""
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        return entries
    return [
        {
            key: None if value == "none" and str(key).endswith(("_db", "_dbm")) else value
            for key, value in entry.items()
        }
        for entry in entries
    ]

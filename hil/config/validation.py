"""Checks a configuration, and words what is wrong with it."""

from collections import Counter
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from hil.config.schema import ACCESS_POINT, Config, DeviceEntry, RadioEntry, board_name
from hil.errors import InputError

_MAX_REPORTED = 8
_AD9361_RX_GAINS_DB = (-10, 73)  # over all its bands


def validate(tree: dict[str, Any]) -> Config:
    try:
        config = Config.model_validate(tree)
    except ValidationError as error:
        raise InputError("\n".join(map(_describe, error.errors()[:_MAX_REPORTED]))) from None
    _check_radios(config)
    if config.harvester.model == "table" and config.harvester.table is None:
        raise InputError('harvester.table: the "table" model needs the path of an efficiency table.')
    return config


def did_you_mean(word: object, choices: Iterable[str]) -> str:
    matches = get_close_matches(str(word).lower(), list(choices), n=1)
    return f" Did you mean {matches[0]}?" if matches else ""


def known_keys() -> list[str]:
    keys = [f"devices.{key}" for key in DeviceEntry.model_fields]
    keys += [f"access_point.boards.{key}" for key in RadioEntry.model_fields]
    for name, field in Config.model_fields.items():
        keys.append(name)
        if isinstance(field.default, BaseModel):
            keys += [f"{name}.{key}" for key in type(field.default).model_fields]
    return keys


def _describe(error: ErrorDetails) -> str:
    key = ".".join(map(str, error["loc"]))
    if error["type"] == "missing":
        return f"{key}: this key is required."
    if error["type"] != "extra_forbidden":
        return f"{key}: {error['msg'].replace('Input', 'the value')}, but it is {error['input']!r:.60}."
    if isinstance(error["input"], dict) and error["input"]:
        key += f".{next(iter(error['input']))}"
    misplaced = [known for known in known_keys() if known.endswith("." + key.rpartition(".")[2])]
    hint = did_you_mean(key, misplaced) or did_you_mean(key, known_keys())
    if misplaced and not hint:
        hint = f" Did you mean {misplaced[0]}?"
    return f"{key}: unknown key.{hint or ' docs/configuration.md lists the keys.'}"


def _check_radios(config: Config) -> None:
    _check_boards(config)
    _check_fixed_gains(config)
    boards = config.board_count
    taken = [ACCESS_POINT, *map(board_name, range(boards if boards > 1 else 0))]
    names = Counter([*taken, *(device.name for device in config.devices)])
    if repeated := [name for name, count in names.items() if count > 1]:
        raise InputError(f"devices: the name {repeated[0]!r} is taken. Give each device its own.")
    if not config.simulated and not config.devices:
        raise InputError("devices: a bench with access_point.uri needs at least one [[devices]] entry.")
    for index, device in enumerate(config.devices):
        if not device.name.isprintable():
            raise InputError(f"devices.{index}.name: {device.name!r} holds a control character. Remove it.")
        if device.simulated != config.simulated:
            raise InputError(
                f"devices.{index}.uri: real and simulated radios share no air. "
                "Give a uri to the access point and every device, or to none."
            )


def _check_fixed_gains(config: Config) -> None:
    """A lab's own radio has its own scale of gains."""
    boards = config.access_point.boards
    entries = {f"devices.{index}": entry for index, entry in enumerate(config.devices)}
    others = {f"access_point.boards.{index}": entry for index, entry in enumerate(boards)}
    least, most = _AD9361_RX_GAINS_DB
    for key, entry in ({"access_point": config.access_point} | others | entries).items():
        driver = (boards[0] if boards and key == "access_point" else entry).open_with
        if driver is None and entry.rx_gain_db is not None and not least <= entry.rx_gain_db <= most:
            raise InputError(
                f"{key}.rx_gain_db: the value should be from {least} to {most}, "
                f"but it is {entry.rx_gain_db:g}."
            )


def _check_boards(config: Config) -> None:
    access_point = config.access_point
    if len(access_point.boards) == 1:
        raise InputError(
            "access_point.boards: an array needs at least two. Put one board's keys under [access_point]."
        )
    for key in ("uri", "open_with", "serial", "clock", "clock_hz", "amplifier_gain_db", "rx_damage_dbm"):
        if access_point.boards and getattr(access_point, key) != RadioEntry.model_fields[key].default:
            raise InputError(
                f"access_point.{key}: with [[access_point.boards]], this key belongs to each board. Move it."
            )
    for index, board in enumerate(access_point.boards):
        if board.simulated != config.simulated:
            raise InputError(
                f"access_point.boards.{index}.uri: real and simulated radios share no air. "
                "Give a uri to every board, or to none."
            )

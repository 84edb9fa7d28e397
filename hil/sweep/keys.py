"""The keys that a sweep varies: their values as typed, and whether they can have any effect."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hil.config import Config
from hil.config.loading import parse_value
from hil.errors import InputError
from hil.readers.arrays import stored_kind

_LINK = ("power_dbm", "noise_dbm", "efficiency", "charge_fraction", "antenna_power_dbm", "device_power_dbm")
_MODEL = (
    "antennas",
    "distances_m",
    "rician_factor",
    "gain_at_1m_db",
    "path_loss_exponent",
    "separate_antennas",
)
_FILE = ("channels_variable", "channels_axes", "channel_gain_db")

_MODEL_KEYS = {f"sim.{name}" for name in _MODEL}
_FILE_KEYS = {f"sim.{name}" for name in _FILE}
_FORMULA_KEYS = {f"link.{name}" for name in _LINK} | _MODEL_KEYS | _FILE_KEYS
_FORMULA_KEYS |= {"sim.devices", "sim.channels", "run.seed", "frame.encoding", "frame.access"}
# By formula every draw has a channel of its own already, and `run.scheme` is the default scheme.
_HARMLESS_TO_SET = {"sim.fading", "run.scheme"}


def parse_variations(assignments: Iterable[str]) -> dict[str, list[Any]]:
    """Turn `KEY=V1,V2,...` strings into each key's values."""
    variations: dict[str, list[Any]] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals and text):
            raise InputError(f"--vary {assignment!r} is not KEY=V1,V2,...; write --vary link.power_dbm=10,20")
        if key in variations:
            raise InputError(f"--vary names {key} twice. Give all its values at once, with commas between.")
        values = parse_value(f"[{text}]")
        variations[key] = values if isinstance(values, list) else [parse_value(v) for v in text.split(",")]
    return variations


def value_text(value: Any) -> str:
    """A value as `--set` would take it."""
    if value is None:
        return "none"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def check_effect(
    varied: Iterable[str], overridden: Iterable[str], configs: list[Config], measured: bool
) -> None:
    """Refuse a key that would give a flat line, or that the results would only seem to reflect."""
    for key in varied:
        if key == "run.scheme":
            raise InputError("run.scheme cannot be varied. Give --scheme once for each scheme instead.")
        reasons = [_why_unused(key, config, measured) for config in configs]
        if all(reasons):
            raise InputError(f"Varying {key} would change nothing: {reasons[0]}")
    for key in () if measured else overridden:
        if key not in _HARMLESS_TO_SET and not any(_moves_formula(key, each) for each in configs):
            raise InputError(f"Setting {key} would change nothing: {_why_unused(key, configs[0], False)}")


def _moves_formula(key: str, config: Config) -> bool:
    if key == "link.carrier_hz" and config.sim.channels is not None:
        return stored_kind(Path(config.sim.channels)) == "touchstone"  # its gains are read at the carrier
    return key in _FORMULA_KEYS


def _why_unused(key: str, config: Config, measured: bool) -> str | None:
    if not measured and not _moves_formula(key, config):
        return "the formula assumes ideal radios and ignores it. Add --measured to run the loop."
    if measured and key.startswith("record."):
        return "a sweep keeps no recordings. Use `hil run --out` for those."
    if measured and key.startswith("sim.") and not config.simulated:
        return "the radios are real. Use a simulated configuration, such as lab."
    if measured and key.startswith("sim.") and key != "sim.address" and config.sim.address:
        return "the simulator at sim.address keeps its own settings. Remove sim.address."
    if config.sim.channels is None:
        return "it applies to a channel file. Set sim.channels." if key in _FILE_KEYS else None
    if key in _MODEL_KEYS or (key == "run.seed" and not measured):
        return "the file in sim.channels fixes the channels. Vary sim.channel_gain_db, or unset the file."
    return None

"""A run's settings beside those of the presets, and of other runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hil.config import PRESETS, Config, load_config
from hil.records.settings import flatten

# The page has a row for each of these, so they are left out of the comparisons.
_STATED_ELSEWHERE = ("run.rounds", "run.seed", "run.scheme")


@dataclass(frozen=True)
class NearestPreset:
    """A run folder holds every key's value, but not the name of the preset that the run began from."""

    name: str
    changes: dict[str, tuple[str, str]]  # by key: the preset's value, and the run's


def nearest_preset(config: Config) -> NearestPreset | None:
    if not config.has_own_simulator:
        return None
    changes = {name: differences([load_config(name), config]) for name in PRESETS}
    name = min(changes, key=lambda each: len(changes[each]))
    return NearestPreset(name, {key: (preset, own) for key, (preset, own) in changes[name].items()})


def differences(configs: Sequence[Config]) -> dict[str, list[str]]:
    """Each key whose value differs among the configurations that use it, with the value in each."""
    settings = [_settings(config) for config in configs]
    rows = {}
    for key in dict.fromkeys(key for own in settings for key in own):
        cells = [
            _as_typed(own.get(key)) if config.has_own_simulator or not key.startswith("sim.") else None
            for config, own in zip(configs, settings, strict=True)
        ]
        if len(set(cells) - {None}) > 1:
            rows[key] = ["not used" if cell is None else cell for cell in cells]
    return rows


def _settings(config: Config) -> dict[str, Any]:
    """Of a device's entry, only what sets its radio apart from one that has no entry."""
    settings = {
        key: value
        for key, value in flatten(config).items()
        if key not in _STATED_ELSEWHERE and not key.startswith("devices.")
    }
    for index, device in enumerate(config.devices):
        own = device.model_dump(exclude_defaults=True, exclude={"name"})
        settings |= {f"devices.{index}.{key}": value for key, value in own.items()}
    return settings


def _as_typed(value: Any) -> str:
    return "unset" if value is None else str(value).lower() if isinstance(value, bool) else str(value)

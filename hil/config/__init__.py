"""The configuration: presets, TOML files and `--set` overrides."""

from hil.config.loading import DEFAULT_PRESET, PRESETS, load_config, parse_overrides, with_overrides
from hil.config.schema import Config

__all__ = ["DEFAULT_PRESET", "PRESETS", "Config", "load_config", "parse_overrides", "with_overrides"]

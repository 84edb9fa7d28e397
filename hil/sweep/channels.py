"""The simulator's channels without its process. No other part of a sweep imports `sim_backend`."""

import json
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from hil.config import Config
from hil.testbed.simulator.settings import read_snapshots, world_settings
from hil.units import ComplexArray
from sim_backend.channel import Channels
from sim_backend.settings import Settings

_FILE_KEYS = {
    "sim": {"channels", "channels_variable", "channels_axes", "channel_gain_db"},
    "link": {"carrier_hz"},
}


def seed_of(config: Config, draw: int) -> int:
    return config.run.seed + draw


def drawn_channels(config: Config, draws: tuple[int, ...]) -> list[tuple[ComplexArray, ComplexArray]]:
    """Uplinks and downlinks. Draw n is what a run with the seed `run.seed` + n starts on, or snapshot n."""
    snapshots = snapshots_of(config)
    if snapshots is not None:
        return [(snapshots[draw], snapshots[draw]) for draw in draws]
    flat = replace(Settings(**world_settings(config, None)), doppler_hz=0.0, delay_spread_s=0.0)
    worlds = [replace(flat, seed=seed_of(config, draw)) for draw in draws]
    drawn = [Channels.drawn(each, 0, 0.0, np.zeros(each.devices)) for each in worlds]
    return [(uplink.response(0.0), downlink.response(0.0)) for uplink, downlink in drawn]


def snapshots_of(config: Config) -> ComplexArray | None:
    """The snapshots of `sim.channels`, which are read again only when the file changes."""
    if config.sim.channels is None:
        return None
    try:
        status = Path(config.sim.channels).stat()
    except (OSError, ValueError):
        return read_snapshots(config)  # the reader words the error
    return _read(json.dumps(config.model_dump(include=_FILE_KEYS)), status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=4)
def _read(file_keys: str, *_stamp: int) -> ComplexArray | None:
    return read_snapshots(Config.model_validate(json.loads(file_keys)))

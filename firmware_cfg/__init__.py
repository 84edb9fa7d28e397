"""Radio profiles and Pluto firmware settings."""

from firmware_cfg.bench import bench_file
from firmware_cfg.pluto import Pluto, PlutoSettings, plan_plutos, subnet_clashes
from firmware_cfg.profiles import BoardProfile, board_profiles

__all__ = [
    "BoardProfile",
    "Pluto",
    "PlutoSettings",
    "bench_file",
    "board_profiles",
    "plan_plutos",
    "subnet_clashes",
]

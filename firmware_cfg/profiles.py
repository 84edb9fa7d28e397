"""The boards' profiles, read from boards.toml and validated."""

import tomllib
from functools import cache
from importlib.resources import files
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

PROFILES_VERSION = 1
_ANTENNAS_PER_CHIP = 2


def _ascending(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] >= limits[1]:
        raise ValueError("a range is [least, most]")
    return limits


Range = Annotated[tuple[float, float], AfterValidator(_ascending)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class GainBand(_Table):
    up_to_hz: float
    gain_db: Range


class BoardProfile(_Table):
    title: str
    pyadi_class: Literal["Pluto", "ad9361", "FMComms5"]
    antennas: int = Field(ge=1)
    chips: tuple[str, ...]  # the IIO devices that hold the settings
    rx_device: str
    tx_device: str
    carrier_hz: Range
    sample_rate_hz: Range
    bandwidth_hz: Range
    tx_gain_db: Range
    tx_gain_step_db: float = Field(gt=0)
    rx_gain_bands: tuple[GainBand, ...] = Field(min_length=1)
    tx_full_scale_dbm: float  # nominal output of |x| = 1 at 0 dB gain
    tx_most_dbm: float  # the same at the carrier where it is highest
    rx_full_scale_dbm: float  # nominal input that reads |y| = 1 at 0 dB gain
    rx_damage_dbm: float  # absolute maximum input, peak
    is_pluto: bool = False

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if len(self.chips) != -(-self.antennas // _ANTENNAS_PER_CHIP):
            raise ValueError("a chip serves two antennas")
        edges_hz = [band.up_to_hz for band in self.rx_gain_bands]
        if edges_hz != sorted(edges_hz) or edges_hz[-1] < self.carrier_hz[1]:
            raise ValueError("the gain bands must ascend and reach the highest carrier")
        return self

    def rx_gain_db(self, carrier_hz: float) -> tuple[float, float]:
        """The range that can be set at this carrier, in steps of 1 dB."""
        bands = self.rx_gain_bands
        return next((band for band in bands if carrier_hz <= band.up_to_hz), bands[-1]).gain_db


def parse_profiles(text: str) -> dict[str, BoardProfile]:
    tree = tomllib.loads(text)
    if tree.get("version") != PROFILES_VERSION:
        raise ValueError(f"board profiles must have version = {PROFILES_VERSION}")
    return {name: BoardProfile(**tree["common"] | board) for name, board in tree["boards"].items()}


@cache
def board_profiles() -> dict[str, BoardProfile]:
    return parse_profiles(files("firmware_cfg").joinpath("boards.toml").read_text("utf-8"))

"""A calibration as plain data, its file, and the settings for which it holds."""

import json
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError, model_validator

from hil.config.schema import ACCESS_POINT
from hil.errors import InputError
from hil.host.files import write_whole
from hil.limits import MAX_CONFIG_BYTES
from hil.readers.text import read_text
from hil.units import ComplexArray

CALIBRATION_VERSION = 1
_CARRIER_TOLERANCE_HZ = 10.0  # a synthesiser's step
_SAME_PHASE_DEG = 8.0  # cos²(8°): costs the energy beam less than 0.1 dB


class _Data(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Estimate(_Data):
    value: float
    std: float = Field(ge=0)


class Levels(_Data):
    """One radio's true level minus its nominal level, for each port."""

    tx_offset_db: list[Estimate] = Field(min_length=1)
    rx_offset_db: list[Estimate] = Field(min_length=1)

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if any(abs(offset.value) > 100 for offset in self.tx_offset_db + self.rx_offset_db):
            raise ValueError("an offset is beyond 100 dB")
        return self


class Settings(_Data):
    """A calibration holds only for these."""

    radios: dict[str, str]  # name to serial number
    antennas: int = Field(ge=1)
    carrier_hz: float
    sample_rate_hz: float
    tx_gain_db: float  # the access point's
    rx_gain_db: float


class Calibration(_Data):
    """Lists run over the access point's antennas. Relative figures are against antenna 0.

    Reciprocity is downlink over uplink: a device that the access point hears through h receives
    (reciprocity · h)ᵀx, up to one common factor.
    """

    version: Literal[1] = 1
    created: AwareDatetime
    simulated: bool
    settings: Settings
    reciprocity_gain_db: list[Estimate]
    reciprocity_phase_deg: list[Estimate]
    array_source: str  # the device that served as the common source
    array_phase_deg: list[Estimate]
    carrier_offset_hz: dict[str, Estimate]  # each device's carrier minus the access point's
    noise_floor_dbfs: list[Estimate]  # per symbol
    levels: dict[str, Levels]  # a radio that is not listed has no absolute power calibration

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        lists = [
            self.reciprocity_gain_db,
            self.reciprocity_phase_deg,
            self.array_phase_deg,
            self.noise_floor_dbfs,
        ]
        if own := self.levels.get(ACCESS_POINT):
            lists += [own.tx_offset_db, own.rx_offset_db]
        if any(len(entries) != self.settings.antennas for entries in lists):
            raise ValueError(f"every list must have one entry for each of {self.settings.antennas} antennas")
        if any(abs(gain.value) > 300 for gain in self.reciprocity_gain_db):
            raise ValueError("a reciprocity gain is beyond 300 dB")
        return self

    @property
    def reciprocity(self) -> ComplexArray:
        gain_db, phase_deg = values(self.reciprocity_gain_db), values(self.reciprocity_phase_deg)
        return 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the file whole or not at all."""
        write_whole(Path(path), (self.model_dump_json(indent=2) + "\n").encode())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        remedy = "Make a new one with `hil calibrate`."
        try:
            document = json.loads(read_text(Path(path), MAX_CONFIG_BYTES))
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"{path} is not a calibration file: {error}. {remedy}") from None
        version = document.get("version") if isinstance(document, dict) else None
        if isinstance(version, int) and version > CALIBRATION_VERSION:
            raise InputError(
                f"{path} has version {version}, but this release reads version "
                f"{CALIBRATION_VERSION}. Upgrade aircomp-hil."
            )
        try:
            return cls.model_validate(document)
        except ValidationError as error:
            first = error.errors()[0]
            where = ".".join(map(str, first["loc"])) or "the file"
            raise InputError(
                f"{path} is not a whole calibration: {where}: {first['msg']}. {remedy}"
            ) from None

    def why_not_for(self, settings: Settings, max_age_s: float) -> str | None:
        """Why none of this holds for a bench, its gains aside; None if it may."""
        for name, identity in settings.radios.items():
            if self.settings.radios.get(name) != identity:
                return f"it was not made with radio {identity} as {name}"
        if self.settings.antennas != settings.antennas:
            return f"it was made with {self.settings.antennas} antennas"
        if abs(self.settings.carrier_hz - settings.carrier_hz) > _CARRIER_TOLERANCE_HZ:
            return f"it was made at a carrier of {self.settings.carrier_hz / 1e6:g} MHz"
        if abs(self.settings.sample_rate_hz / settings.sample_rate_hz - 1) > 1e-5:
            return f"it was made at {self.settings.sample_rate_hz / 1e6:g} MS/s"
        age_s = (datetime.now(UTC) - self.created).total_seconds()
        return (
            f"it is {age_s / 3600:.1f} hours old, past calibration.max_age_s" if age_s > max_age_s else None
        )

    def has_gains_of(self, other: "Calibration") -> bool:
        ours, theirs = self.settings, other.settings
        return (ours.tx_gain_db, ours.rx_gain_db) == (theirs.tx_gain_db, theirs.rx_gain_db)

    def why_phases_differ(self, fresh: "Calibration") -> str | None:
        """Radios do not report a retune, so the stored phases are compared with a fresh measurement."""
        if not self.has_gains_of(fresh):
            ours = self.settings
            return f"it was made at gains of {ours.tx_gain_db:g} dB (TX) and {ours.rx_gain_db:g} dB (RX)"
        moved_deg = np.abs(np.degrees(np.angle(fresh.reciprocity / self.reciprocity)))
        std_deg = np.hypot(_stds(self.reciprocity_phase_deg), _stds(fresh.reciprocity_phase_deg))
        if np.any(moved_deg > _SAME_PHASE_DEG + 4 * std_deg):
            return f"the chains' phases have moved by up to {moved_deg.max():.0f}°, as they do on a retune"
        return None


def values(estimates: list[Estimate]) -> np.ndarray:
    return np.array([estimate.value for estimate in estimates])


def _stds(estimates: list[Estimate]) -> np.ndarray:
    return np.array([estimate.std for estimate in estimates])


def estimates(means: np.ndarray, stds: np.ndarray | float) -> list[Estimate]:
    return [
        Estimate(value=mean, std=std) for mean, std in zip(*np.broadcast_arrays(means, stds), strict=True)
    ]

"""The names in a run folder, and its manifest."""

import json
import platform
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Literal, Self

from pydantic import AwareDatetime, BaseModel, Field, ValidationError

from hil.errors import InputError
from hil.host.files import write_whole
from hil.limits import MAX_CONFIG_BYTES, MAX_DEVICES
from hil.readers.files import quoted, reading
from hil.readers.text import read_text

FORMAT = "aircomp-hil run"
# A folder stays at the first version, which older releases read, until a round's IQ needs more.
FIRST_VERSION, SEGMENTS_VERSION, TDMA_VERSION = 1, 2, 3

MANIFEST = "run.json"
CONFIG = "config.toml"
ROUNDS = "rounds.csv"
DEVICES = "devices.csv"
DESIGNS = "designs.npy"
MATCHED_FILTER = "matched_filter.npy"
MEAN = "mean.npy"
VALUES = "values.json"
ANSWERS = "answers"
CALIBRATIONS = "calibrations"
IQ = "iq"

_PACKAGES = ("aircomp-hil", "numpy", "scipy", "numba", "cvxpy", "sigmf", "pyadi-iio", "pylibiio", "pyzmq")


class Start(BaseModel):
    """The run's beginning, or one time that it was resumed."""

    time: AwareDatetime
    after_rounds: int = Field(ge=0)
    versions: dict[str, str]

    @classmethod
    def now(cls, after_rounds: int) -> Self:
        versions = {"python": platform.python_version()}
        for package in _PACKAGES:
            with suppress(PackageNotFoundError):
                versions[package] = version(package)
        return cls(
            time=datetime.now(UTC).replace(microsecond=0), after_rounds=after_rounds, versions=versions
        )


class Manifest(BaseModel):
    format: str = FORMAT
    version: int = FIRST_VERSION
    seed: int
    scheme: str
    symbols: Literal["seeded", "values"]
    simulated: bool
    power_calibrated: bool = False  # in every round
    downlink: Literal["reciprocal", "reported"] | None = None  # in the last round
    devices: list[str] = Field(min_length=1, max_length=MAX_DEVICES)
    least_rounds: int = Field(0, ge=0)  # when this was written; a folder with fewer has been cut short
    starts: list[Start] = Field(min_length=1)

    def save(self, folder: Path) -> None:
        write_whole(folder / MANIFEST, (self.model_dump_json(indent=2) + "\n").encode())

    @classmethod
    def load(cls, folder: Path) -> Self:
        remedy = "Give a folder made by `hil run --out`."
        with reading(folder, "a run folder"):
            if not folder.is_dir():
                problem = "is not a folder" if folder.exists() else "does not exist"
                raise InputError(f"{folder} {problem}. {remedy}")
            if not (path := inside(folder, MANIFEST)).exists():
                raise InputError(f"{folder} is not a run folder: it has no {MANIFEST}. {remedy}")
        with reading(path, "JSON"):
            document = json.loads(read_text(path, MAX_CONFIG_BYTES))
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise InputError(f"{path} was not written by aircomp-hil. {remedy}")
        if document.get("version") not in (FIRST_VERSION, SEGMENTS_VERSION, TDMA_VERSION):
            raise InputError(
                f"{path} has version {quoted(document.get('version'))}, but this release reads versions "
                f"{FIRST_VERSION} to {TDMA_VERSION}. Upgrade aircomp-hil."
            )
        try:
            manifest = cls.model_validate(document)
        except ValidationError as error:
            first = error.errors()[0]
            raise damaged(path, f"{quoted('.'.join(map(str, first['loc'])))}: {first['msg']}") from None
        names = manifest.devices
        if len(set(names)) < len(names) or not all(map(str.isprintable, names)):
            raise damaged(path, "a device's name is repeated, or holds a control character")
        return manifest


def calibration_name(number: int) -> str:
    return f"{CALIBRATIONS}/{number:03d}.json"


def inside(folder: Path, name: str) -> Path:
    """A file of the run. A folder may come from anyone, so no link in it is followed."""
    path = folder
    for part in name.split("/"):
        path = path / part
        if path.is_symlink():
            raise InputError(
                f"{path} is a link, which may lead out of the run. Put the file itself in its place."
            )
    return path


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Copy the run folder again.")

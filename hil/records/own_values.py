"""What a run on a user's file of values needs to be resumed: what was asked, and each block's answer."""

import hashlib
import io
import json
import zipfile
from collections.abc import Iterator, MutableMapping
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, ValidationError

from hil.errors import BenchError, InputError
from hil.host.files import write_whole
from hil.limits import MAX_CONFIG_BYTES
from hil.readers.files import checked_size, reading
from hil.readers.text import read_text
from hil.records.layout import ANSWERS, VALUES, damaged, inside
from hil.records.symbols_file import read_member
from hil.testbed.values.answers import SegmentAnswer


class ValuesJob(BaseModel):
    """The flags of `hil run --values`. Those that were not given are None."""

    version: Literal[1] = 1
    values: str | None = None
    sha256: str | None = None  # of the values as they were read
    values_variable: str | None = None
    values_axes: str | None = None
    devices: list[str] | None = None
    weights: list[float] | None = None
    value_range: list[float] | None = None
    function: str | None = None
    bins: int | None = None
    unbiased: bool | None = None

    def save(self, folder: Path) -> None:
        # Unlike Pydantic's own JSON, this keeps the bytes of a file's name that are not UTF-8.
        _write(folder / VALUES, (json.dumps(self.model_dump(), indent=2) + "\n").encode())

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        if not (path := inside(folder, VALUES)).exists():
            return None
        with reading(path, "JSON"):
            document = json.loads(read_text(path, MAX_CONFIG_BYTES))
        try:
            return cls.model_validate(document)
        except ValidationError as error:
            raise damaged(path, error.errors()[0]["msg"]) from None

    def resumed_with(self, flags: Self, folder: Path) -> Self:
        """The file may have moved. All else must stay."""
        for name, value in flags.model_dump(exclude_none=True, exclude={"values"}).items():
            if value != getattr(self, name):
                raise InputError(
                    f"--{name.replace('_', '-')} is not what the run in {folder} was made with. Leave it "
                    "out, or start a new run in another folder."
                )
        return self.model_copy(update={"values": flags.values or self.values})

    def of_values(self, values: np.ndarray) -> Self:
        digest = hashlib.sha256(f"{values.dtype} {values.shape}".encode())
        digest.update(values.data)
        if self.sha256 not in (None, digest.hexdigest()):
            raise InputError(
                f"{self.values} does not hold the values that this run began with. Give their file with "
                "--values, or start a new run in another folder."
            )
        return self.model_copy(
            update={"sha256": digest.hexdigest(), "values": str(Path(self.values or "").resolve())}
        )


class StoredAnswers(MutableMapping[int, list[SegmentAnswer]]):
    """A file holds one layer, so each block has one segment. `sizes` are the lengths of their answers."""

    def __init__(self, folder: Path, sizes: list[int]) -> None:
        self._folder, self._sizes = folder, sizes

    def __contains__(self, number: object) -> bool:
        return isinstance(number, int) and self._path(number).exists()

    def __getitem__(self, number: int) -> list[SegmentAnswer]:
        checked_size(path := self._path(number))
        with reading(path, "a block's answer"), zipfile.ZipFile(path) as archive:
            values, figures = (read_member(path, archive, name) for name in ("values", "figures"))
        if values.shape != (self._sizes[number],) or values.dtype.kind not in "fc" or figures.shape != (3,):
            raise damaged(path, "it is not this block's answer")
        return [SegmentAnswer(values, *figures.astype(float).tolist())]

    def __setitem__(self, number: int, answers: list[SegmentAnswer]) -> None:
        (answer,), content = answers, io.BytesIO()
        np.savez(
            content,
            values=answer.values,
            figures=[answer.predicted_mse, answer.measured_mse, answer.side_share],
        )
        _write(self._path(number), content.getbuffer())

    def __delitem__(self, number: int) -> None:
        self._path(number).unlink()

    def __iter__(self) -> Iterator[int]:
        return (number for number in range(len(self._sizes)) if number in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def _path(self, number: int) -> Path:
        return inside(self._folder, f"{ANSWERS}/{number:06d}.npz")


def _write(path: Path, content: bytes | memoryview) -> None:
    try:
        path.parent.mkdir(exist_ok=True)
        write_whole(path, content)
    except OSError as error:
        raise BenchError(
            f"Cannot write {path}: {error.strerror or error}. Check that the disk has room."
        ) from error

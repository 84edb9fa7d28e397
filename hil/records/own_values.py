"""What a run on a user's file of values needs to be resumed: what was asked, and each block's answer."""

import hashlib
import io
import json
import zipfile
from collections import UserDict
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, ValidationError

from hil.errors import BenchError, InputError
from hil.host.files import write_whole
from hil.limits import MAX_CONFIG_BYTES
from hil.observers.dispatcher import Dispatcher
from hil.readers.files import checked_size, reading
from hil.readers.text import read_text
from hil.records.layout import ANSWERS, VALUES, damaged, inside
from hil.records.symbols_file import read_member
from hil.testbed.values.answers import SegmentAnswer
from hil.testbed.values.averaging import Answers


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


def read_answers(folder: Path, sizes: Sequence[int]) -> Answers:
    """Of the blocks that are finished. `sizes` are the lengths of all blocks' answers."""
    answers = {}
    for number, size in enumerate(sizes):
        if not (path := _answer_path(folder, number)).exists():
            continue
        checked_size(path)
        with reading(path, "a block's answer"), zipfile.ZipFile(path) as archive:
            values, figures = (read_member(path, archive, name) for name in ("values", "figures"))
        if values.shape != (size,) or values.dtype.kind not in "fc" or figures.shape != (3,):
            raise damaged(path, "it is not this block's answer")
        answers[number] = [SegmentAnswer(values, *figures.astype(float).tolist())]
    return answers


class StoredAnswers(UserDict[int, list[SegmentAnswer]]):
    """Writes each new answer through the dispatcher, so that its file never comes before its round."""

    def __init__(self, folder: Path, finished: Answers, dispatcher: Dispatcher) -> None:
        self.data, self._folder, self._dispatcher = dict(finished), folder, dispatcher

    def __setitem__(self, number: int, answers: list[SegmentAnswer]) -> None:
        (answer,) = answers  # a file of values holds one layer, so each block has one segment
        self.data[number] = answers
        self._dispatcher.write(partial(self._save, number, answer), answer.values.nbytes)

    def _save(self, number: int, answer: SegmentAnswer) -> None:
        content, figures = io.BytesIO(), [answer.predicted_mse, answer.measured_mse, answer.side_share]
        np.savez(content, values=answer.values, figures=figures)
        _write(_answer_path(self._folder, number), content.getbuffer())


def _answer_path(folder: Path, number: int) -> Path:
    return inside(folder, f"{ANSWERS}/{number:06d}.npz")


def _write(path: Path, content: bytes | memoryview) -> None:
    try:
        path.parent.mkdir(exist_ok=True)
        write_whole(path, content)
    except OSError as error:
        raise BenchError(
            f"Cannot write {path}: {error.strerror or error}. Check that the disk has room."
        ) from error

"""The checks and the error wording that all readers share."""

import logging
import math
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from os import PathLike
from pathlib import Path

from hil.errors import InputError
from hil.limits import MAX_ARRAY_BYTES

FilePath = str | PathLike[str]

_log = logging.getLogger(__name__)


def checked_size(path: Path, max_bytes: int | None = None) -> int:
    """The size of `path`, which must be an ordinary file within the limit."""
    try:
        status = path.stat()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check its name and the working directory.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be opened: {error}. Check its name and permissions.") from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"{path} is {kind}. Give the name of a saved file.")
    if max_bytes is not None and status.st_size > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes:,} bytes. Give a smaller file.")
    return status.st_size


def first_bytes(path: Path, count: int = 1024) -> bytes:
    if not checked_size(path):
        raise InputError(f"{path} is empty. Save it again.")
    with reading(path, "a file"), path.open("rb") as file:
        return file.read(count)


def check_shape(path: Path, shape: Sequence[int], item_bytes: int = 16) -> None:
    """Refuse a declared shape before anything is allocated for it."""
    if math.prod(shape) * item_bytes > MAX_ARRAY_BYTES:
        raise InputError(
            f"{path} declares an array of shape {tuple(shape)}, which is past the limit of "
            f"{MAX_ARRAY_BYTES:,} bytes in memory. Save a part of it."
        )


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a damaged file makes a parser raise into an InputError."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path} does not fit in memory. Save a part of it.") from None
    except PermissionError:
        raise InputError(f"{path} may not be read. Change its permissions, or close it elsewhere.") from None
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as {kind}: {quoted(error, 120)}. It may be damaged or cut short; "
            "save or copy it again."
        ) from error


@lru_cache(maxsize=64)
def warn(message: str) -> None:
    """Say it once, though a sweep reads its file for every draw."""
    _log.warning(message)


def quoted(text: object, limit: int = 40) -> str:
    """A file's text, made short and safe for a terminal."""
    text = str(text)
    return repr(text if len(text) <= limit else text[:limit] + "…")

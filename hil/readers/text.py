"""Decodes a user's text file."""

from pathlib import Path

from hil.errors import InputError
from hil.limits import MAX_TEXT_FILE_BYTES


def read_text(path: Path, max_bytes: int = MAX_TEXT_FILE_BYTES) -> str:
    if path.stat().st_size > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes} bytes.")
    return path.read_text("utf-8-sig")

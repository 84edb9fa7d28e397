"""Writes a file whole or not at all. Every file that is not a journal is written here."""

import errno
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Literal

_DRAFT, _DRAFT_ID_BYTES = ".hil-{}.partial", 8


def write_whole(
    path: Path,
    content: bytes | memoryview,
    *,
    existing: Literal["replace", "update", "refuse"] = "replace",
    private: bool = False,
) -> None:
    """Write a draft beside `path`, and then give it that name. An `OSError` names `path`.

    existing: "replace" takes the place of a file or a link. "update" follows a link, and keeps to the file's
        permissions. Both write straight to a pipe or a device. "refuse" raises `FileExistsError`.
    private: only the owner may read it, from its first byte on.

    Nothing is forced to the disk, as rounds are stored through this.
    """
    try:
        if existing != "refuse" and (path.is_fifo() or path.is_char_device()):
            path.write_bytes(content)
            return
        target = Path(os.path.realpath(path)) if existing == "update" else path
        draft, mode = draft_beside(target), 0o600 if private else 0o666
        try:
            with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                file.write(content)
            if existing == "update" and target.exists():
                _take_permissions(draft, target)
            if existing == "refuse":
                _name_unless_taken(draft, target)
            else:
                draft.replace(target)
        finally:
            with suppress(OSError):
                draft.unlink()
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def draft_beside(path: Path) -> Path:
    """A random name, which neither a user's file nor another writer's draft has."""
    return path.parent / _DRAFT.format(os.urandom(_DRAFT_ID_BYTES).hex())


def remove_drafts(folder: Path) -> None:
    """Those that a killed process left. The caller holds the folder's lock."""
    for draft in folder.glob(_DRAFT.format("[0-9a-f]" * 2 * _DRAFT_ID_BYTES)):
        with suppress(OSError):
            draft.unlink()


def _take_permissions(draft: Path, target: Path) -> None:
    if not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    with suppress(OSError):  # FAT has none
        shutil.copymode(target, draft)


def _name_unless_taken(draft: Path, target: Path) -> None:
    try:
        os.link(draft, target)  # unlike a rename, it fails if the name is taken
    except OSError:  # or if the file system has no hard links, as with FAT and many network shares
        if os.path.lexists(target):
            raise OSError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
        draft.rename(target)

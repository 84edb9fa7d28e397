"""Locks that end with their process, however that ends. One that is held already raises `BlockingIOError`."""

import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

import filelock

Release = Callable[[], None]

# Where the system has no locks, the first try only clears away the file of a process that has died.
_PATIENCE_S = 0.2

_locked_descriptors: set[int] = set()


def lock_open_file(file: IO[bytes]) -> Release:
    """Others can still read the file. Release the lock before closing it."""
    if filelock.has_fcntl:
        return _lock_descriptor(file.fileno())
    return _lock_without_fcntl(Path(f"{file.name}.lock"))  # on Windows, a locked file cannot be read


def lock_name(path: Path) -> Release:
    """Lock a file that is there only for that, in a folder that all users may share."""
    if not filelock.has_fcntl:
        return _lock_without_fcntl(path)
    while True:  # `filelock.FileLock` would refuse a file that another user has made
        try:  # Linux refuses O_CREAT on another user's file in a shared folder
            descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
        except FileNotFoundError:
            descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_CREAT, 0o444)
        with ExitStack() as held:
            held.callback(os.close, descriptor)
            held.callback(_lock_descriptor(descriptor))
            if os.fstat(descriptor).st_nlink:  # or its last holder has removed it meanwhile
                held.callback(_remove, path, descriptor)
                return held.pop_all().close


def _lock_descriptor(descriptor: int) -> Release:
    if not filelock.lock_descriptor(descriptor, blocking=False):
        raise BlockingIOError
    _locked_descriptors.add(descriptor)
    return lambda: _locked_descriptors.discard(descriptor)  # closing the file frees the lock


def _remove(path: Path, descriptor: int) -> None:
    if descriptor in _locked_descriptors:  # in a forked child it is not
        with suppress(OSError):  # a killed program of another user may have made it
            path.unlink()


def _lock_without_fcntl(path: Path) -> Release:
    lock = filelock.FileLock(path, thread_local=False)
    try:
        lock.acquire(timeout=_PATIENCE_S)
    except filelock.Timeout:
        raise BlockingIOError from None
    return lock.release


def _disown() -> None:
    """A forked child must not keep its parent's locks. Its descriptors stay open, but lead nowhere."""
    while _locked_descriptors:
        nowhere = os.open(os.devnull, os.O_RDONLY)
        os.dup2(nowhere, _locked_descriptors.pop(), inheritable=False)
        os.close(nowhere)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)

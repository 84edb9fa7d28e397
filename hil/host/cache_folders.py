"""Where caches go for a user who can write neither to the install nor to a home folder."""

import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path


def spare_cache_folder(make: bool = True) -> Path | None:
    """This user's own folder among the temporary files, or None if there can be none."""
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows, each user has a temporary folder
    try:
        folder = Path(tempfile.gettempdir(), "aircomp-hil-cache" + ("" if user is None else f"-{user}"))
        if make:
            with suppress(FileExistsError):
                folder.mkdir(mode=0o700)
        status = folder.lstat()
    except OSError:
        return None
    # A cache holds code that will be run, so nobody else may have been able to fill it.
    is_private = user is None or (
        status.st_uid == user and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )
    return folder if stat.S_ISDIR(status.st_mode) and is_private else None


def house_matplotlib() -> None:
    """Without a writable home, Matplotlib would warn and list the fonts anew on every run."""
    home = os.path.expanduser("~")  # noqa: PTH111 - pathlib raises for a user who has none
    is_chosen = any(map(os.environ.get, ("MPLCONFIGDIR", "XDG_CONFIG_HOME", "XDG_CACHE_HOME")))
    if not is_chosen and not os.access(home, os.W_OK) and (folder := spare_cache_folder()):
        os.environ["MPLCONFIGDIR"] = str(folder / "matplotlib")

"""Saves an averaged vector."""

import io
import os
from pathlib import Path

import numpy as np

from hil.errors import BenchError, InputError
from hil.host.files import write_whole


def check_mean_path(path: Path) -> None:
    if path.suffix.lower() not in (".npy", ".csv"):
        raise InputError(f"--save-mean {path}: give the name of a file that ends in .npy or .csv.")
    if os.path.lexists(path):
        raise InputError(f"--save-mean {path}: it exists, and is never overwritten. Choose another name.")
    if not os.access(path.parent, os.W_OK) or not path.parent.is_dir():
        raise InputError(f"--save-mean {path}: {path.parent} is not a folder that you can write to. Make it.")


def save_mean(path: Path, mean: np.ndarray) -> None:
    """A CSV file has a value a line, or a row of a table, with complex ones as `1+2j`."""
    content = io.BytesIO()
    if path.suffix.lower() == ".npy":
        np.save(content, mean)
    else:
        for row in mean.reshape(-1, mean.shape[-1] if mean.ndim > 1 else 1).tolist():
            content.write((",".join(str(value).strip("()") for value in row) + "\n").encode())
    try:
        write_whole(path, content.getbuffer(), existing="refuse")
    except OSError as error:
        raise BenchError(f"Cannot save the mean in {path}: {error.strerror}. Check the disk.") from error

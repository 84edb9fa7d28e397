"""Saves an averaged vector."""

import os
from pathlib import Path

import numpy as np

from hil.errors import BenchError, InputError


def check_mean_path(path: Path) -> None:
    if path.suffix.lower() not in (".npy", ".csv"):
        raise InputError(f"--save-mean {path}: give the name of a file that ends in .npy or .csv.")
    if os.path.lexists(path):
        raise InputError(f"--save-mean {path}: it exists, and is never overwritten. Choose another name.")
    if not os.access(path.parent, os.W_OK) or not path.parent.is_dir():
        raise InputError(f"--save-mean {path}: {path.parent} is not a folder that you can write to. Make it.")


def save_mean(path: Path, mean: np.ndarray) -> None:
    """A CSV file has a value a line, or a row of a table, with complex ones as `1+2j`."""
    try:
        with path.open("xb") as file:
            if path.suffix.lower() == ".npy":
                np.save(file, mean)
            else:
                for row in mean.reshape(-1, mean.shape[-1] if mean.ndim > 1 else 1).tolist():
                    file.write((",".join(str(value).strip("()") for value in row) + "\n").encode())
    except BaseException as error:
        if not isinstance(error, FileExistsError):
            path.unlink(missing_ok=True)
        if isinstance(error, OSError):
            raise BenchError(f"Cannot save the mean in {path}: {error}. Check the disk.") from error
        raise

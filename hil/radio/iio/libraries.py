"""Loads libiio and pyadi-iio on first use, and says what to install when they are missing."""

import threading
from importlib import import_module
from types import ModuleType

from hil.errors import BenchError

_LIBIIO_REMEDY = (
    "Install the system library (Debian, Ubuntu: sudo apt install libiio0) "
    "and its binding (pip install 'pylibiio>=0.25,<1')."
)
_REMEDIES = {
    "iio": _LIBIIO_REMEDY,
    "adi": "Install it with pip install pyadi-iio==0.0.21.",
    "ad9361": "An FMComms5 needs it for multichip sync. Install the system library (Debian, Ubuntu: "
    "sudo apt install libad9361-0) and its binding (pip install pylibad9361==0.4).",
}
_TITLES = {"iio": "libiio", "adi": "pyadi-iio", "ad9361": "libad9361"}
_importing = threading.Lock()  # radios open in parallel, and pyadi-iio's modules import each other


def load(module: str) -> ModuleType:
    """Import `iio`, `adi` or `ad9361`."""
    try:
        with _importing:
            library = import_module(module)
    # Without its C library a binding fails on the first symbol, with an AttributeError.
    except (ImportError, OSError, AttributeError) as error:
        raise BenchError(f"{_TITLES[module]} cannot be loaded ({error}). {_REMEDIES[module]}") from None
    if module == "iio" and library.version[0] != 0:
        raise BenchError(f"libiio {library.version[0]}.x is not supported, only 0.x. {_LIBIIO_REMEDY}")
    return library

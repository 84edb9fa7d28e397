"""Loads libiio and pyadi-iio on first use, and says what to install when they are missing."""

import ctypes.util
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from types import ModuleType

from hil.errors import BenchError

_LIBIIO_0 = "libiio.so.0"
_LIBIIO_REMEDY = (
    "Install the system library 0.x (Debian, Ubuntu: sudo apt install libiio0) "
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


@cache
def load(module: str) -> ModuleType:
    """Import `iio`, `adi` or `ad9361`."""
    if module != "iio":
        load("iio")  # or they would import it themselves, on any version of the C library
    try:
        with _importing, _preferring_libiio_0():
            library = import_module(module)
    # Without its C library a binding fails on the first symbol, with an AttributeError.
    except (ImportError, OSError, AttributeError) as error:
        found = f", and this system offers {ctypes.util.find_library('iio') or 'none'}" * (module == "iio")
        raise BenchError(
            f"{_TITLES[module]} cannot be loaded ({error}){found}. {_REMEDIES[module]}"
        ) from None
    if module == "iio" and library.version[0] != 0:
        raise BenchError(
            f"{library._lib._name} is libiio {library.version[0]}.x, which is not supported. {_LIBIIO_REMEDY}"
        )
    return library


@contextmanager
def _preferring_libiio_0() -> Iterator[None]:
    """pylibiio loads what `find_library` names, which is 1.x where both are installed."""
    find_library = ctypes.util.find_library

    def find_libiio_0_first(name: str) -> str | None:
        if name == "iio":
            with suppress(OSError):
                return ctypes.CDLL(_LIBIIO_0)._name
        return find_library(name)

    ctypes.util.find_library = find_libiio_0_first
    try:
        yield
    finally:
        ctypes.util.find_library = find_library

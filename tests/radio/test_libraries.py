"""Which libiio is loaded. Each case is a process of its own, with real shared libraries."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.virtual_radios import require_libiio

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and cc"
)

# `find_library` asks the linker's cache, which lists the newest version first and which no test may change.
SCRIPT = """
import ctypes.util
from hil.errors import BenchError
from hil.radio.iio.libraries import load

find_library = ctypes.util.find_library
ctypes.util.find_library = newest = lambda name: {newest!r} if name == "iio" else find_library(name)
try:
    load("ad9361")  # imports `iio` by itself, as pyadi-iio does
    print("loaded", load("iio").version[0])
except BenchError as error:
    print(error)
assert ctypes.util.find_library is newest
"""


@pytest.fixture
def folder(tmp_path):
    """Holds a libiio.so.1 that lacks the functions of 0.x, as the real one does."""
    require_libiio()
    command = [
        "cc",
        "-shared",
        "-fPIC",
        "-Wl,-soname,libiio.so.1",
        "-o",
        tmp_path / "libiio.so.1",
        "-xc",
        "-",
    ]
    subprocess.run(command, input=b"void iio_create_context(void) {}", check=True)
    return tmp_path


def outcome(folder, newest):
    command = [sys.executable, "-c", SCRIPT.format(newest=newest)]
    search_path = os.pathsep.join(filter(None, [str(folder), os.environ.get("LD_LIBRARY_PATH")]))
    environment = os.environ | {"LD_LIBRARY_PATH": search_path}
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout


def test_libiio_0_is_loaded_though_1_is_installed_too(folder):
    assert outcome(folder, "libiio.so.1") == "loaded 0\n"


@pytest.mark.parametrize(("newest", "found"), [("libiio.so.1", "libiio.so.1"), (None, "none")])
def test_without_libiio_0_the_error_says_what_was_found_and_what_to_install(folder, newest, found):
    (folder / "libiio.so.0").touch()  # hides the system's, and does not load
    message = outcome(folder, newest)
    assert f"this system offers {found}" in message and "apt install libiio0" in message

"""Whatever state Numba's cache is in, a kernel runs, and is compiled no more than once."""

import os
import re
import runpy
import signal
import tempfile
from pathlib import Path

import numba
import pytest

import hil
from hil.host import kernel_cache
from hil.host.cache_folders import house_matplotlib, spare_cache_folder
from hil.solver.relaxation import relax

MARK = 0x1122334455667788
SOURCE = f"""
from hil.solver.compiled import kernel

@kernel
def marked(number):
    return number ^ {MARK}
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """A folder with one tiny kernel, for a user with no home. Not even root can make a folder in a file."""
    for name in ("install", "temporary"):
        (tmp_path / name).mkdir()
    (tmp_path / "install/tiny.py").write_text(SOURCE)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "MPL"))}
    monkeypatch.setattr(os, "environ", environment | {"HOME": str(tmp_path / "install/tiny.py/home")})
    return tmp_path / "install"


def compiles(install):
    """Whether a new start has to compile the kernel."""
    marked = runpy.run_path(str(install / "tiny.py"))["marked"]
    assert marked(1) == MARK ^ 1
    return not marked.stats.cache_hits


def rewrite(change):
    return lambda file: file.write_bytes(change(file.read_bytes()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", rewrite(lambda _: b"")),
        ("nbi", rewrite(lambda content: content[:-9])),
        ("nbi", lambda file: (file.unlink(), file.mkdir())),
        ("nbc", rewrite(lambda _: b"")),
        ("nbc", rewrite(lambda content: bytes(len(content)))),
        ("nbc", rewrite(lambda content: content.replace(MARK.to_bytes(8, "little"), bytes(8)))),
    ],
    ids=["empty index", "short index", "index for good", "empty code", "zeroed code", "another constant"],
)
def test_a_damaged_cache_costs_one_compile(install, suffix, damage):
    assert compiles(install)
    (file,) = install.glob(f"__pycache__/*.{suffix}")
    damage(file)
    assert [compiles(install), compiles(install)] == [True, False]
    assert (spare_cache_folder(make=False) is not None) == file.is_dir()


def test_a_read_only_install_without_a_home_keeps_its_caches_among_the_temporary_files(install):
    (install / "__pycache__").touch()
    assert [compiles(install), compiles(install)] == [True, False]
    house_matplotlib()
    assert Path(os.environ["MPLCONFIGDIR"]).parent == spare_cache_folder()

    spare_cache_folder().chmod(0o777)  # now anybody could have put code there
    assert compiles(install)


def test_a_spare_folder_that_is_a_link_or_another_users_is_not_used(install, monkeypatch):
    folder = spare_cache_folder()
    folder.rmdir()
    folder.symlink_to(install)
    assert spare_cache_folder() is None
    monkeypatch.setattr(os, "getuid", lambda: os.geteuid() + 1)
    assert spare_cache_folder() is None


@pytest.mark.parametrize("name", ["HOME", "XDG_CACHE_HOME", "MPLCONFIGDIR"])
def test_matplotlib_is_left_the_folder_that_the_user_has(install, name):
    os.environ[name] = str(install)
    house_matplotlib()
    assert os.environ.get("MPLCONFIGDIR") in (None, str(install))


def test_ctrl_c_waits_until_a_kernel_has_loaded(install, monkeypatch):
    compiles(install)
    rebuild, loaded = kernel_cache._Checksummed.rebuild, []

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        loaded.append(rebuild(*arguments))

    monkeypatch.setattr(kernel_cache._Checksummed, "rebuild", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            compiles(install)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert loaded


def test_a_kernel_shares_no_routine_with_another():
    """A shared one made the last bits depend on whether the process had compiled the solver or loaded it."""
    hil.solve([[1e-3, 2e-3j]])
    (result,) = relax.overloads.values()
    functions = result.library._get_module_for_linking().functions
    routines = [each for each in functions if each.name.startswith("_ZN3hil") and "5relaxB" not in each.name]
    assert {each.linkage.name for each in routines} == {"internal"}


def test_no_kernel_goes_round_the_cache():
    root = Path(hil.__file__).parents[1]
    sources = [file for package in ("hil", "sim_backend") for file in (root / package).rglob("*.py")]
    assert not [file for file in sources if re.search(r"cache=True", file.read_text("utf-8"))]

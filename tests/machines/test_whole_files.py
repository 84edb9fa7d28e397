"""Every result file is written whole or not at all."""

import ast
import errno
import os
import resource
import stat
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import zmq.auth

import hil
from hil.cli.main import app
from hil.cli.meter.table_file import TableFile
from hil.host.files import write_whole
from hil.protocol.keys import generate_keys
from hil.readers import PowerReading
from hil.records.burst_plot import plot_bursts
from hil.records.mean_file import save_mean

ROOT = Path(hil.__file__).parents[1]
CALIBRATION = ROOT / "tests/fixtures/calibration-v1.json"
READING = PowerReading("access-point", 0, "tx", -10.0, -3.0, 1.5)


@contextmanager
def full_disk(room_bytes):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room_bytes, before[1]))
    try:
        with patch.object(sys, "dont_write_bytecode", True):  # Python would keep a cut .pyc
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def plot(path):
    plot_bursts(path, np.ones((1, 64), complex), 16, [], show_offset=False)


WRITERS = {
    "mean.npy": lambda path: save_mean(path, np.arange(100.0)),
    "mean.csv": lambda path: save_mean(path, np.arange(100.0)),
    "bench.toml": lambda path: app(["init", str(path)], standalone_mode=False),
    "keys": generate_keys,
    "sweep": lambda path: (path.mkdir(exist_ok=True), hil.run_sweep(draws=1, workers=1, out=path)),
    "calibration.json": lambda path: hil.Calibration.load(CALIBRATION).save(path),
    "table.csv": lambda path: TableFile(path).add(READING),
    "bursts.svg": plot,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_leaves_no_file(tmp_path, name):
    with pytest.raises((OSError, hil.BenchError, hil.InputError), match="too large") as caught, full_disk(9):
        WRITERS[name](tmp_path / name)
    assert name in str(caught.value) and ".partial" not in str(caught.value)
    assert contents(tmp_path) == ({"sweep": False} if name == "sweep" else {})


@pytest.mark.parametrize("name", ["calibration.json", "table.csv", "bursts.svg"])
def test_a_full_disk_keeps_the_earlier_file_and_one_named_like_a_draft(tmp_path, name):
    (tmp_path / f"{name}.partial").write_text("mine")
    WRITERS[name](tmp_path / name)
    before = contents(tmp_path)
    with pytest.raises(OSError), full_disk(len(before[name]) + (9 if name == "table.csv" else -999)):
        WRITERS[name](tmp_path / name)
    assert contents(tmp_path) == before and before[f"{name}.partial"] == b"mine"


@pytest.mark.slow
@pytest.mark.parametrize("is_new", [True, False])
def test_keys_are_made_all_or_none(tmp_path, hil_command, is_new):
    generate_keys(tmp_path / "whole")
    room_bytes = (tmp_path / "whole/controller.key").stat().st_size  # the first file fits, and no secret
    (folder := tmp_path / "place").mkdir()
    result = hil_command(
        "keys",
        folder / "keys" if is_new else folder,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room_bytes, room_bytes)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
    )
    assert (result.returncode, contents(folder)) == (1, {})
    assert f"Cannot write {folder}" in result.stderr and "Make room" in result.stderr


def test_no_one_else_sees_a_secret_key_or_half_the_keys(tmp_path, monkeypatch):
    seen, link = {}, os.link

    def look(draft, target):
        seen[target.name] = (stat.S_IMODE(draft.stat().st_mode), (tmp_path / "keys").exists())
        link(draft, target)

    monkeypatch.setattr(os, "link", look)
    generate_keys(tmp_path / "keys")
    assert seen["controller.key_secret"] == seen["device.key_secret"] == (0o600, False)
    public, secret = zmq.auth.load_certificate(tmp_path / "keys/device.key_secret")
    assert zmq.curve_public(secret) == public == zmq.auth.load_certificate(tmp_path / "keys/device.key")[0]


def test_a_kill_while_writing_leaves_nothing_under_the_name(tmp_path):
    script = """
import pathlib, resource, signal
from hil.host.files import write_whole
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (9, 9))
write_whole(pathlib.Path("mean.npy"), bytes(99), existing="refuse")
"""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment).returncode < 0
    assert [path.suffix for path in tmp_path.iterdir()] == [".partial"]


@pytest.mark.parametrize("has_hard_links", [True, False])
def test_a_name_that_is_taken_is_refused(tmp_path, monkeypatch, has_hard_links):
    def unsupported(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if not has_hard_links:
        monkeypatch.setattr(os, "link", unsupported)
    longest = "n" * 255
    write_whole(tmp_path / longest, b"first", existing="refuse")
    (tmp_path / "dangling").symlink_to("nowhere")
    for name in (longest, "dangling"):
        with pytest.raises(FileExistsError):
            write_whole(tmp_path / name, b"second", existing="refuse")
    assert contents(tmp_path) == {longest: b"first", "dangling": False}


def test_only_an_update_follows_a_link(tmp_path):
    link, table = tmp_path / "link.csv", tmp_path / "table.csv"
    TableFile(table).add(READING)
    table.chmod(0o640)
    link.symlink_to(table)
    TableFile(link).add(READING)
    assert link.is_symlink() and stat.S_IMODE(table.stat().st_mode) == 0o640
    write_whole(link, b"new")
    assert not link.is_symlink() and len(table.read_text().splitlines()) == 3


def test_an_update_spares_a_read_only_file(tmp_path, monkeypatch):
    (path := tmp_path / "kept").write_bytes(b"old")
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write to any file
    with pytest.raises(PermissionError):
        write_whole(path, b"new", existing="update")
    assert contents(tmp_path) == {"kept": b"old"}


def test_a_pipe_is_written_to_and_stays(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    (link := tmp_path / "out.svg").symlink_to(pipe)
    with closing(os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb")) as reader:
        write_whole(link, b"image", existing="update")
        assert reader.read() == b"image" and pipe.is_fifo()


# The writer itself, the journals, and the lock files, which stay empty.
MAY_OPEN_TO_WRITE = {
    "hil/cli/common.py": ["open"],  # the null device
    "hil/host/files.py": ["write_bytes", "open", "open"],
    "hil/host/locks.py": ["open"],
    "hil/records/journal.py": ["FileIO"],
    "hil/sweep/folder.py": ["open"],
}
OPENERS = {"open", "fdopen", "FileIO", "File", "ZipFile", "open_memmap", "memmap"}
SAVERS = {"savefig", "savez", "savez_compressed", "savetxt", "savemat", "imsave", "tofile", "to_csv"}
ALWAYS_WRITE = {"write_text", "write_bytes", "touch", "copyfile", "copy2", "copytree", "create_certificates"}


def direct_writes(source):
    """The calls that write to anything but a buffer in memory."""
    nodes = list(ast.walk(ast.parse(source)))
    buffers = {
        ast.unparse(name)
        for node in nodes
        if isinstance(node, ast.Assign) and "io.BytesIO()" in ast.unparse(node.value)
        for name in ast.walk(node.targets[0])
    }
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        whole_name = ast.unparse(call.func)
        name = whole_name.rpartition(".")[2]
        words = [ast.unparse(each) for each in (*call.args, *(keyword.value for keyword in call.keywords))]
        if name in OPENERS:
            modes = [word.strip("'") for word in words if word.startswith("'")]
            writes = any(set(mode) <= set("rwxabt+") and set(mode) & set("wxa+") for mode in modes)
            writes |= any(word in ("mode", "flags") or "O_CREAT" in word or "O_WR" in word for word in words)
        elif name in SAVERS or whole_name == "np.save":
            writes = words[0] not in buffers
        else:
            writes = name in ALWAYS_WRITE or whole_name == "shutil.copy"
        if writes:
            yield name


def test_no_module_writes_a_file_another_way():
    assert len(list(direct_writes("np.save(p, a); p.open('xb'); open(p, mode='w'); p.open('rb')"))) == 3
    found = {
        path.relative_to(ROOT).as_posix(): calls
        for package in ("hil", "sim_backend", "firmware_cfg")
        for path in (ROOT / package).rglob("*.py")
        if (calls := list(direct_writes(path.read_text("utf-8"))))
    }
    assert found == MAY_OPEN_TO_WRITE, "use hil.host.files.write_whole"

import os

import pytest

from hil.config import load_config
from hil.errors import InputError
from hil.readers import read_text

CONFIG = '# 20 µW für die Bank\n[link]\npower_dbm = 20.5  # ±1\n[run]\nscheme = "joint"\n'


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
def test_a_configuration_survives_windows_editors(tmp_path, encoding, line_end):
    path = tmp_path / "bench.toml"
    path.write_bytes(CONFIG.replace("\n", line_end).encode(encoding))
    assert read_text(path) == CONFIG
    assert load_config(path).link.power_dbm == 20.5


def test_no_break_spaces_are_spaces_except_in_strings(tmp_path):
    (tmp_path / "a").write_text('name\xa0=\xa0"a\xa0b"\n\x1a', "utf-8")
    assert read_text(tmp_path / "a") == 'name = "a\xa0b"\n'


def test_a_legacy_code_page_in_a_value_is_not_guessed(tmp_path):
    (tmp_path / "a").write_text('# ü\nname = "#1 Gerät"\n', "cp1252")
    with pytest.raises(InputError, match=r"line 2.*UTF-8"):
        read_text(tmp_path / "a")


@pytest.mark.parametrize(
    ("name", "message"),
    [("absent", "does not exist"), (".", "folder"), ("pipe", "pipe"), ("long", "limit"), ("bytes", "binary")],
)
def test_what_is_not_a_small_text_file_is_named(tmp_path, name, message):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "long").write_text("x" * 101)
    (tmp_path / "bytes").write_bytes(bytes(range(50)))
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / name, max_bytes=100)

"""Keeps the output readable on any terminal, and the commands in it fit to paste."""

import codecs
import io
import os
import shlex
import subprocess
import sys
import unicodedata
from pathlib import Path

_SPELLINGS = {
    "×": "x",
    "°": "deg",
    "±": "+/-",
    "−": "-",
    "–": "-",
    "—": "-",
    "·": "*",
    "…": "...",
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "≠": "!=",
    "²": "^2",
    "ᴴ": "^H",
    "√": "sqrt",
    "‖": "||",
    "µ": "u",
    "μ": "u",
    "→": "->",
    "’": "'",
}
_UNDECODED_BYTES = range(0xDC80, 0xDD00)  # how Python holds the bytes of a name that it could not decode


def spell_out_missing_characters() -> None:
    codecs.register_error("hil.spell_out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="hil.spell_out")


def printable(text: str) -> str:
    """With control characters and undecoded bytes spelled out, so that any terminal or font can show it."""
    return "".join(each if each.isprintable() else _escape(each) for each in text)


def command_line(*words: str | Path) -> str:
    """A command that works as printed. Give each name of a file or folder as a `Path`."""
    texts = [
        f".{os.sep}{word}" if isinstance(word, Path) and str(word).startswith("-") else str(word)
        for word in words
    ]
    return subprocess.list2cmdline(texts) if os.name == "nt" else " ".join(map(_shell_word, texts))


def _shell_word(text: str) -> str:
    if text.isprintable():
        return shlex.quote(text)
    # In $'...', bash and zsh take any byte by its octal number.
    plain = range(ord(" "), ord("~") + 1)
    spelt = (
        chr(byte) if byte in plain and byte not in b"\\'" else f"\\{byte:03o}" for byte in os.fsencode(text)
    )
    return f"$'{''.join(spelt)}'"


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


def _spelling(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER"):
        return name.split()[-1].lower().replace("lamda", "lambda")
    return _escape(character)


def _escape(character: str) -> str:
    return f"\\x{ord(character) & 0xFF:02x}" if ord(character) in _UNDECODED_BYTES else ascii(character)[1:-1]

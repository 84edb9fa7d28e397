"""Keeps the output readable on a terminal that lacks some of its characters."""

import codecs
import io
import sys
import unicodedata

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


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


def _spelling(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    if ord(character) in _UNDECODED_BYTES:
        return f"\\x{ord(character) & 0xFF:02x}"
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER"):
        return name.split()[-1].lower().replace("lamda", "lambda")
    return character.encode("ascii", "backslashreplace").decode()

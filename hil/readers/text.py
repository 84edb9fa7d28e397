"""Decodes a user's text file, however an editor or a spreadsheet saved it."""

import codecs
import re
from pathlib import Path

from hil.errors import InputError
from hil.limits import MAX_TEXT_FILE_BYTES
from hil.readers.files import checked_size, quoted, reading

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*"|'[^']*'|[^#])*""")
_QUOTED_OR_ODD_SPACE = re.compile(r"""("(?:\\.|[^"\n])*+"|'[^'\n]*+')|[\xa0\u202f\u200b]""")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_text(path: Path, max_bytes: int = MAX_TEXT_FILE_BYTES) -> str:
    """The text of a file, with \\n line ends. A legacy code page passes only in `#` comments."""
    text, is_guess = decode_file(path, max_bytes)
    if is_guess:
        for number, line in enumerate(text.split("\n"), 1):
            match = _BEFORE_COMMENT.match(line)
            if match and not match[0].isascii():
                raise unknown_code_page(path, number, line)
    # Text pasted from a page or a document brings no-break spaces along.
    return _QUOTED_OR_ODD_SPACE.sub(lambda match: match[1] or " ", text)


def decode_file(path: Path, max_bytes: int = MAX_TEXT_FILE_BYTES) -> tuple[str, bool]:
    """The text, and whether its characters beyond ASCII are only a guess."""
    checked_size(path, max_bytes)
    with reading(path, "text"):
        content = path.read_bytes()
        try:
            text, is_guess = content.decode(_encoding(content)), False
        except UnicodeDecodeError:
            if _encoding(content) != "utf-8":
                raise
            text, is_guess = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"), True
    # Joined files repeat the mark, and old Windows tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if _CONTROL.search(text):
        raise InputError(f"{path} holds binary data or mixes encodings. Save it as UTF-8 text.")
    return re.sub(r"\r+\n?", "\n", text), is_guess


def text_of(head: bytes) -> str:
    """The start of a file as text, with \\n line ends."""
    return re.sub(r"\r+\n?", "\n", head.decode(_encoding(head), "replace").removeprefix("\ufeff"))


def looks_like_text(head: bytes) -> bool:
    text = head.decode(_encoding(head), "replace")
    return not _CONTROL.search(text) and sum(map(str.isascii, text)) > 0.6 * len(text)


def unknown_code_page(path: Path, line: int, text: str) -> InputError:
    return InputError(
        f"{path}, line {line}: {quoted(text.strip())} is in a code page that the file does not name. "
        "Save the file as UTF-8."
    )


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = content[:1024:2], content[1:1024:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros) and letters.count(0) < 0.1 * len(letters):
            return encoding
    return "utf-8"

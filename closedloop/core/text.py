"""Text files, however an editor or a spreadsheet has saved them."""

import codecs
import locale
import re
from pathlib import Path

from closedloop.core.errors import InputError
from closedloop.core.sizes import check_file

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: Path, most_bytes: int) -> str:
    """With plain line ends and spaces."""
    try:
        check_file(path, most_bytes)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if data.startswith(_SPREADSHEETS):
        raise InputError(f"{path} is a spreadsheet or an archive; save it as CSV or plain text")
    text = _decode(data)
    if text is None or "\0" in text:
        raise InputError(f"{path} is not a text file, or its end is cut off")
    return re.sub(r"\r+\n|\r", "\n", text).replace("\xa0", " ").replace("\ufeff", "").rstrip("\x1a")


def _decode(data: bytes) -> str | None:
    for encoding in _encodings(data):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None


def _encodings(data: bytes) -> list[str]:
    if marked := [encoding for mark, encoding in _MARKS.items() if data.startswith(mark)]:
        return marked[:1]
    for encoding, high in (("utf-16-le", data[1:200:2]), ("utf-16-be", data[:200:2])):
        if high.count(0) > len(high) / 2:
            return [encoding]
    # On Windows the locale names the code page that its programs save in.
    return ["utf-8", locale.getencoding(), "cp1252", "latin-1"]

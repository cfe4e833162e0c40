"""The whole chunks of an XDF file that a crash has cut short, or left with zeros or rubbish in it."""

import gzip
import logging
import mmap
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from closedloop.core.errors import InputError

log = logging.getLogger("closedloop")
_MAGIC = b"XDF:"
_BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
_BOUNDARY_CHUNK = b"\x01\x12\x05\x00" + _BOUNDARY
_STREAM_TAGS = (2, 3, 4, 6)
_SAMPLES_TAG = 3
_COPY_BYTES = 2**20


@contextmanager
def repaired(path: Path) -> Iterator[Path]:
    """The file itself if it is plain and sound, and otherwise a temporary copy that is."""
    with tempfile.TemporaryDirectory() as folder:
        plain = _unpacked(path, Path(folder, "plain.xdf"))
        with plain.open("rb") as file:
            if file.read(len(_MAGIC)) != _MAGIC:
                raise InputError(f"cannot read {path}: it does not begin as an XDF file does")
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                spans = list(_sound_spans(data))
                if lost := len(data) - len(_MAGIC) - sum(stop - start for start, stop in spans):
                    log.warning("warning: %s is damaged, as after a crash; %d bytes of it are left out", path, lost)
                    plain = _copied(data, spans, Path(folder, "sound.xdf"))
        yield plain


def _unpacked(path: Path, copy: Path) -> Path:
    with path.open("rb") as file:
        if file.read(2) != b"\x1f\x8b":
            return path
    with gzip.open(path) as packed, copy.open("wb") as plain:
        whole = False
        with suppress(EOFError, gzip.BadGzipFile, zlib.error):
            while piece := packed.read1(_COPY_BYTES):
                plain.write(piece)
            whole = True
    if not whole:
        log.warning("warning: %s is cut short; it is read as far as it goes", path)
    return copy


def _sound_spans(data: mmap.mmap) -> Iterator[tuple[int, int]]:
    """After damage, reading can resume only behind a boundary chunk."""
    start = len(_MAGIC)
    while start < len(data):
        last, stop, tag = start, start, 0
        while chunk := _chunk_at(data, stop):
            last, (stop, tag) = stop, chunk
        # The zeros may have begun within the last chunk. A clock offset or a header is then wrong.
        doubtful = stop < len(data) and tag != _SAMPLES_TAG and data[stop - 1] == 0
        yield start, last if doubtful else stop
        if (found := data.find(_BOUNDARY, stop)) < 0:
            return
        start = found + len(_BOUNDARY)


def _chunk_at(data: mmap.mmap, at: int) -> tuple[int, int] | None:
    """Its end and its tag, if a whole one begins here."""
    if at >= len(data) or data[at] not in (1, 4, 8):
        return None
    body = at + 1 + data[at]
    length, tag = int.from_bytes(data[at + 1 : body], "little"), int.from_bytes(data[body : body + 2], "little")
    whole = tag and (6 if tag in _STREAM_TAGS else 2) <= length <= len(data) - body
    return (body + length, tag) if whole else None


def _copied(data: mmap.mmap, spans: list[tuple[int, int]], copy: Path) -> Path:
    with copy.open("wb") as file:
        file.write(_MAGIC)
        for start, stop in spans:
            file.writelines(data[at : min(stop, at + _COPY_BYTES)] for at in range(start, stop, _COPY_BYTES))
            file.write(_BOUNDARY_CHUNK)
    return copy

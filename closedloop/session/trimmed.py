"""What resuming takes out of a session's files is kept in `trimmed/N`, with a folder for each time."""

import logging
import os
from itertools import count
from pathlib import Path

log = logging.getLogger("closedloop")


class Trimmed:
    """Each piece is on the disk before it leaves its place."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._aside = next(path for number in count(1) if not (path := folder / "trimmed" / str(number)).exists())

    def cut(self, name: str, length: int) -> None:
        """Shorten a file to that many bytes."""
        path = self._folder / name
        with path.open("rb") as file:
            file.seek(length)
            tail = file.read()
        if tail:
            self._keep(f"{name}.from-{length}", tail)
            os.truncate(path, length)

    def before_replacing(self, name: str, new: bytes) -> None:
        path = self._folder / name
        if path.exists() and not new.startswith(old := path.read_bytes()):
            self._keep(name, old)

    def remove(self, name: str) -> None:
        self.before_replacing(name, b"")
        (self._folder / name).unlink(missing_ok=True)

    def _keep(self, name: str, content: bytes) -> None:
        self._aside.mkdir(parents=True, exist_ok=True)
        names = (f"{name}.{number}" if number > 1 else name for number in count(1))
        path = next(path for each in names if not (path := self._aside / each).exists())
        with path.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        log.info("kept %d bytes aside as %s", len(content), path)

"""Putting a finished file in place of the old one."""

import time
from pathlib import Path

_TRIES, _PAUSE_S = 20, 0.01


def replace_file(new: Path, path: Path) -> None:
    """Windows denies this while a virus scanner, an indexer or a reader has either file open, so it tries for 0.2 s."""
    for _ in range(_TRIES):
        try:
            new.replace(path)
        except PermissionError:
            time.sleep(_PAUSE_S)
        else:
            return
    new.replace(path)

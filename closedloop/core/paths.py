"""Paths as users type them."""

import os
from pathlib import Path


def user_path(path: str | os.PathLike[str]) -> Path:
    """With `~` expanded, which a shell leaves alone in quotes, after `=` and on Windows."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path's own raises for a name such as ~lock.csv)

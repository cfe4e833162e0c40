"""Which of MNE's readers opens a file, and what must be installed for it."""

import importlib
from pathlib import Path
from typing import Any

import mne

from closedloop.core.errors import InputError
from closedloop.sources.files.sets import sibling, suffix_of

_PACKAGES = {"ANT": "antio", "Curry": "curryreader", "EGI": "mffpy", "NEDF": "defusedxml", "MEF": "pymef"}
_FORMATS = {".mff": "EGI", ".cdt": "Curry", ".nedf": "NEDF", ".mefd": "MEF", ".raw": "EGI simple binary"}


def format_of(path: Path) -> str:
    """Empty where MNE can tell by itself. Given a shared suffix it tries each reader, and hides why they failed."""
    if suffix_of(path) == ".cnt":
        with path.open("rb") as file:
            return "ANT" if file.read(4) in (b"RIFF", b"RF64") else "Neuroscan"
    if suffix_of(path) == ".dat" and sibling(path, (".dap", ".rs3")):
        return "Curry"
    return _FORMATS.get(suffix_of(path), "")


def check_installed(path: Path, name: str) -> None:
    if package := _PACKAGES.get(name):
        try:
            importlib.import_module(package)
        except ImportError:
            raise InputError(
                f"{path} is in the {name} format, whose reader is not installed; run: pip install {package}"
            ) from None


def read_raw(path: Path, name: str) -> Any:
    readers = {
        "ANT": "read_raw_ant",
        "Curry": "read_raw_curry",
        "EGI simple binary": "read_raw_egi",
        "Neuroscan": "read_raw_cnt",
    }
    return getattr(mne.io, readers.get(name, "read_raw"))(path, verbose="error")

"""Arrays in NumPy's and MATLAB's files. No pickle is read."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.sizes import WHOLE_FILE_BYTES, check_file

SUFFIXES = (".npy", ".npz", ".mat")


def read_arrays(path: Path) -> dict[str, Array]:
    """By name; a field of a structure goes by its own."""
    check_file(path, WHOLE_FILE_BYTES)
    try:
        if path.suffix.lower() == ".mat":
            from pymatreader import read_mat

            with warnings.catch_warnings(action="ignore"):
                return dict(_fields(read_mat(str(path))))
        with path.open("rb") as file:
            loaded = np.load(file)
            return dict(loaded) if isinstance(loaded, Mapping) else {path.stem: loaded}
    except Exception as error:  # both readers raise every kind on a damaged file
        cause = "it is damaged, or holds Python objects" if "pickle" in str(error) else error
        raise InputError(f"cannot read {path}: {cause}") from None


def main_array(arrays: dict[str, Array], wanted: str, path: Path, setting: str, usual: tuple[str, ...] = ()) -> Array:
    found = {name: array for name, array in arrays.items() if array.dtype.kind in "fiub" and array.squeeze().ndim > 1}
    names = [wanted] if wanted else [name for name in found if name.lower() in usual] or list(found)
    if len(names) != 1 or names[0] not in found:
        held = ", ".join(f"{name} {array.shape}" for name, array in found.items())
        raise InputError(f"{path} holds {held}: set {setting} to one of them" if held else f"{path} holds no matrix")
    return found[names[0]]


def texts_in(arrays: dict[str, Array], *counts: int) -> list[str]:
    """The list of names that has one of these lengths, if there is one."""
    lists = {name: array.astype(str) for name, array in arrays.items() if array.dtype.kind in "US" and array.ndim == 1}
    fitting = [own for own in lists.values() if len(set(own)) == len(own) and (not counts or len(own) in counts)]
    return [text.strip() for text in fitting[0].tolist()] if fitting else []


def _fields(node: dict[str, Any]) -> Iterator[tuple[str, Array]]:
    for name, value in node.items():
        if isinstance(value, dict):
            yield from _fields(value)
        elif not name.startswith("__"):
            try:
                yield name, np.asarray(value.toarray() if hasattr(value, "toarray") else value)
            except ValueError:
                continue  # a ragged cell array

"""Reads a motor map from a table of places and amplitudes, and says what it had to assume."""

import re
from pathlib import Path

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.sources.tables import Table, read_table
from simulators.motor_map import FLOOR_UV, NEIGHBOURS, MotorMap

_FEWEST, _MOST = 2 * NEIGHBOURS, 10_000
_AMPLITUDE_WORDS = (
    {"amplitude", "amp", "ampl", "p2p", "pp", "vpp", "peak", "mepamp"},
    {"mep", "meps", "emg", "response"},
)
_OTHER_WORDS = {"latency", "lat", "onset", "duration", "area", "time", "ms", "start", "end"}
_GROUP_WORDS = {"person", "subject", "participant", "patient", "day", "session", "visit", "muscle"}
_MM = {"mm": 1.0, "cm": 10.0, "m": 1000.0}
_UV = {"uv": 1.0, "mv": 1e3, "v": 1e6}
_UNIT_NAMES = {"uv": "µV", "mv": "mV", "v": "V"}
_ACROSS_MM = (15.0, 400.0)
_LARGEST_UV = 50_000.0
_EXAMPLE = "name the columns, as in: x_mm,y_mm,z_mm,amplitude_uv"


def read_motor_map(path: Path) -> tuple[MotorMap, str]:
    """The map, and a sentence on how the table was read."""
    table = read_table(path)
    columns, notes = _columns(table)
    values = table.numbers(columns)
    whole = np.isfinite(values).all(axis=1)
    if not whole.all():
        notes.append(f"left out {np.count_nonzero(~whole)} of its rows for a missing value")
    if not _FEWEST <= whole.sum() <= _MOST:
        raise InputError(
            f"{path} has {whole.sum()} pulses with a place and an amplitude; a map needs {_FEWEST} to {_MOST}"
        )
    if (negative := np.flatnonzero(values[:, -1] < 0)).size:
        raise InputError(f"{path}, data row {negative[0] + 1}: the amplitude is negative; give it from peak to peak")
    places, amplitudes = values[whole, :-1], values[whole, -1]
    places_mm, place_note = _in_mm(table, columns[:-1], places)
    amplitudes_uv, amplitude_note = _in_uv(table, columns[-1], amplitudes)
    found = MotorMap.on_plane(places_mm, amplitudes_uv)
    if found.places_mm.std(axis=0).min() < 1 or np.linalg.eigvalsh(np.cov(found.places_mm.T))[0] < 1:
        raise InputError(f"{path}: the places lie on a line, so they make no map")
    if places.shape[1] == 3:
        place_note += ", projected on their plane"
    return found, "; ".join([f"{len(amplitudes)} pulses", place_note, amplitude_note, *notes])


def _words(name: str) -> list[str]:
    name = re.sub(r"[µμ]", "u", name)
    return re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())


def _columns(table: Table) -> tuple[list[int], list[str]]:
    """Those of the place, then the amplitude's."""
    if not table.header:
        return _unnamed_columns(table)
    words = [set(_words(name)) for name in table.header]
    _check_one_map(table, [index for index, own in enumerate(words) if own & _GROUP_WORDS])
    places = [_only(table, [index for index, own in enumerate(words) if axis in own], axis) for axis in "xyz"]
    sizes = [index for index, own in enumerate(words) if not own & _OTHER_WORDS and index not in places]
    kinds = ([index for index in sizes if words[index] & kind] for kind in (*_AMPLITUDE_WORDS, {"uv", "mv"}))
    amplitude = _only(table, next(filter(None, kinds), []), "the amplitude")
    for name, index in ("x", places[0]), ("y", places[1]), ("the amplitude", amplitude):
        if index is None:
            raise InputError(f"{table.path} has no column for {name} among {', '.join(table.header)}; {_EXAMPLE}")
    return [index for index in (*places, amplitude) if index is not None], []


def _only(table: Table, found: list[int], what: str) -> int | None:
    if len(found) > 1:
        names = " and ".join(repr(table.header[index]) for index in found)
        raise InputError(f"{table.path}: {names} may each be {what}; keep one of them")
    return found[0] if found else None


def _unnamed_columns(table: Table) -> tuple[list[int], list[str]]:
    """The amplitude comes last, after the place. Before them may stand labels and the pulse's number."""
    columns = list(range(len(table.rows[0])))
    while len(columns) > 3 and _is_label(table, columns[0]):
        columns.pop(0)
    if len(columns) > 4:
        _check_one_map(table, columns[:-4])
    if len(columns) not in (3, 4):
        raise InputError(
            f"{table.path} has no header, and its columns are not x, y, perhaps z, and amplitude; {_EXAMPLE}"
        )
    names = "x, y, z" if len(columns) == 4 else "x, y"
    return columns, [f"with no header, took columns {columns[0] + 1} to {columns[-1] + 1} for {names} and amplitude"]


def _is_label(table: Table, index: int) -> bool:
    cells = table.column(index)
    if len(set(cells)) == 1 or not any(re.match(r"[-+\u2212]?[.,]?\d+([.,]\d*)?$", cell) for cell in cells):
        return True
    counted = all(cell.isdecimal() for cell in cells) and np.diff([float(cell) for cell in cells])
    return bool(np.all(counted > 0))


def _check_one_map(table: Table, columns: list[int]) -> None:
    for index in columns:
        if 1 < (count := len(set(table.column(index)) - {""})) <= len(table.rows) / _FEWEST:
            name = repr(table.header[index]) if table.header else index + 1
            raise InputError(
                f"{table.path} seems to hold several maps, since column {name} has {count} values; "
                "keep the rows of one person, day and muscle"
            )


def _stated(table: Table, columns: list[int], units: dict[str, float]) -> str:
    stated = {word for index in columns if table.header for word in _words(table.header[index]) if word in units}
    if len(stated) > 1:
        raise InputError(f"{table.path} mixes the units {' and '.join(sorted(stated))}; use one of them")
    return stated.pop() if stated else ""


def _in_mm(table: Table, columns: list[int], places: Array) -> tuple[Array, str]:
    across, stated = float(np.ptp(places, axis=0).max()), _stated(table, columns, _MM)
    unit = stated or ("mm" if across >= 20 else "cm" if across >= 1 else "m")
    if not _ACROSS_MM[0] <= across * _MM[unit] <= _ACROSS_MM[1]:
        raise InputError(
            f"{table.path}: the places span {across:g} {unit}, and a motor map spans {_ACROSS_MM[0]:g} to "
            f"{_ACROSS_MM[1]:g} mm; check the values, and {_EXAMPLE}"
        )
    return places * _MM[unit], f"places in {unit}" + f" (assumed, as they span {across:.3g})" * (not stated)


def _in_uv(table: Table, column: int, amplitudes: Array) -> tuple[Array, str]:
    largest, stated = float(amplitudes.max()), _stated(table, [column], _UV)
    unit = stated or ("uv" if largest > FLOOR_UV else "mv" if largest > FLOOR_UV / 1e3 else "v")
    name = _UNIT_NAMES[unit]
    if largest * _UV[unit] <= FLOOR_UV:
        raise InputError(f"{table.path} holds no MEP: no amplitude is above {FLOOR_UV:g} µV")
    if largest * _UV[unit] > _LARGEST_UV:
        raise InputError(f"{table.path}: {largest:g} {name} is too large for an MEP; check the values, and {_EXAMPLE}")
    return amplitudes * _UV[unit], f"amplitudes in {name}" + f" (assumed, as the largest is {largest:.4g})" * (
        not stated
    )

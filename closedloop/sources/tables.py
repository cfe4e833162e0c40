"""Tables in text files: any usual separator and decimal sign, with titles and empty rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.sizes import TABLE_BYTES
from closedloop.core.text import read_text

Row = list[str]
MISSING = ("", "n/a", "na", "nan")
_NUMBER = re.compile(r"[-+−]?(\d([\d.,]| \d{3}(?!\d))*|[.,]\d+)([eE][-+]?\d+)?")  # noqa: RUF001
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_UNIT = re.compile(r"[(\[].*[)\]]|-*|%|[mµμun]?[sVm]|deg|°")
_SAMPLED_LINES = 200
_MOST_TITLES = 5
_WIDE = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {0x202F: 0x20}  # full-width signs, and the thin space


@dataclass(frozen=True)
class Table:
    """A header and rows of text cells."""

    path: Path
    separator: str
    header: Row
    """Empty if there is none."""
    rows: list[Row]
    """All of one length."""

    def find(self, *names: str) -> int | None:
        """The column with the first of these names, whatever its case and with or without a unit in brackets."""
        plain = [re.sub(r"\s*[(\[].*", "", name).lower() for name in self.header]
        return next((plain.index(name.lower()) for name in names if name.lower() in plain), None)

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]

    def is_numeric(self, index: int) -> bool:
        cells = [cell for cell in self.column(index) if cell.lower() not in MISSING]
        return bool(cells) and all(map(is_number, cells))

    def numbers(self, columns: Sequence[int]) -> Array:
        """`(rows, columns)`, with NaN for what is missing."""
        cells = [row[index] for row in self.rows for index in columns]
        signs = str.maketrans({".": "", ",": "."} if self._has_decimal_commas(cells) else {",": ""})
        cells = [cell.replace(" ", "").translate(signs) if is_number(cell) else cell for cell in cells]
        values = np.empty(len(cells))
        for at, cell in enumerate(cells):
            try:
                values[at] = np.nan if cell.lower() in MISSING else float(cell.replace("−", "-"))  # noqa: RUF001
            except ValueError:
                raise InputError(f"{self.path}, data row {at // len(columns) + 1}: {cell!r} is not a number") from None
        return values.reshape(len(self.rows), len(columns))

    def _has_decimal_commas(self, cells: list[str]) -> bool:
        commas = [cell for cell in cells if "," in cell and is_number(cell)]
        if not commas:
            return False
        points = [cell for cell in cells if "." in cell and not re.fullmatch(r"[-+]?\d{1,3}(\.\d{3})+(,\d+)?", cell)]
        if points and all(_THOUSANDS.fullmatch(cell) for cell in commas) and any("." in cell for cell in commas):
            return False
        if points:
            raise InputError(
                f"{self.path} mixes decimal commas ({commas[0]}) and points ({points[0]}); use one of them"
            )
        if self.separator != ";" and all(_GROUPED.fullmatch(cell) for cell in commas):
            raise InputError(
                f"{self.path}: {commas[0]} may hold a decimal comma or a thousands separator; save it with points"
            )
        return True


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def has_number(row: Row) -> bool:
    return any(map(is_number, row))


def read_table(path: Path, is_data: Callable[[Row], bool] = has_number) -> Table:
    """The data begin at the first row that `is_data`. A full row before that is the header, and the rest are titles."""
    text = read_text(path, TABLE_BYTES).translate(_WIDE)
    lines = [line for line in text.split("\n") if _holds_something(line)]
    separator = _separator(lines[-_SAMPLED_LINES:])
    rows = _split(lines, separator, path)
    width = _usual_width(rows[-_SAMPLED_LINES:])
    if separator == "," and width == 2 and _is_one_column(path, lines):
        separator, rows, width = "\t", [[line.strip(" ;")] for line in lines], 1
    first = _first_data(rows[: _MOST_TITLES + 2], width, is_data)
    if first is None:
        raise InputError(
            f"{path} holds no table of the expected kind: none of its first {_MOST_TITLES + 2} rows looks like data"
        )
    header = _header(rows[:first], width, separator)
    if header and not header[0] and separator == "," and len(rows[first - 1]) < width and is_number(rows[first][0]):
        raise InputError(f"{path} has more values than column names; are commas both separator and decimal sign?")
    return Table(path, separator, header, _even(rows[first:], len(header) or width, path))


def _first_data(rows: list[Row], width: int, is_data: Callable[[Row], bool]) -> int | None:
    """A title may hold a number too, but then it is too long, or a header follows it."""
    fitting = [_fills(row, width) and is_data(row) for row in rows]
    if len(rows) > 2 and not all(map(is_number, rows[0])):
        fitting[0] &= not any(rows[0][width:]) and (is_data(rows[1]) or is_number(rows[0][0]) or width == 1)
    return fitting.index(True) if any(fitting) else None


def _header(above: list[Row], width: int, separator: str) -> Row:
    """It may have a row of units under it, lack a name for its first column, or name empty columns at the end."""
    if len(above) > 1 and all(map(_UNIT.fullmatch, above[-1])):
        above = above[:-1]
    if not above or not _fills(header := above[-1], width - 1) or (separator == " " and len(header) > width):
        return []
    named = max([width, *(at + 1 for at, name in enumerate(header) if name)])
    return ([""] * (width - len(header)) + header)[:named]


def _holds_something(line: str) -> bool:
    return not re.fullmatch(r'[\s,;"]*|\s*#(?![\t;,]|[A-Z/]{3}).*|sep=.|```\w*', line)  # #N/A is a cell


def _separator(lines: list[str]) -> str:
    """The first that most lines hold. Commas come late, since they may be decimal."""
    body = lines[min(_MOST_TITLES, len(lines) // 2) :]
    for separator in "\t;":
        if all(separator in line.strip(" ") for line in body):
            return separator
    words = [line.split() for line in body]
    spaced = all(len(own) > 1 for own in words)
    if spaced and not any("," in word and (word.endswith(",") or not is_number(word)) for own in words for word in own):
        return " " if len({*map(len, words)}) == 1 or all(map(is_number, words[0])) else "\t"
    return "," if all("," in line for line in body) else "\t"


def _split(lines: list[str], separator: str, path: Path) -> list[Row]:
    if separator == " ":
        return [line.split() for line in lines]
    try:
        reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=separator, skipinitialspace=True)
        return [[cell.strip() for cell in row] for row in reader]
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}") from None


def _usual_width(rows: list[Row]) -> int:
    """Without the empty cells that end every row."""
    counts = Counter(map(len, rows))
    width = max(counts, key=lambda own: (counts[own], own), default=0)
    while width > 1 and not any(row[width - 1] for row in rows if len(row) >= width):
        width -= 1
    return width


def _fills(row: Row, width: int) -> bool:
    """A title has text in its first cell alone."""
    return len(row) >= width and (width <= 1 or any(row[1:]))


def _is_one_column(path: Path, lines: list[str]) -> bool:
    """Lines such as `1,5` are told apart by the header above them."""
    pairs = [bool(re.fullmatch(r"-?\d+,\d+", line.strip())) for line in lines]
    if not any(pairs) or not all(pairs[(first := pairs.index(True)) :]):
        return False
    if not first:
        raise InputError(f"{path}: {lines[0]!r} may be two columns, or one with a decimal comma; add a header row")
    return "," not in lines[first - 1]


def _even(rows: list[Row], width: int, path: Path) -> list[Row]:
    for number, row in enumerate(rows, 1):
        if len(row) < width or any(row[width:]):
            cause = "; are commas both separator and decimal sign?" * (len(row) > width)
            raise InputError(f"{path}, data row {number} has {len(row)} values, and the others {width}{cause}")
    return [row[:width] for row in rows]

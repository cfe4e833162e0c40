"""TOML as people type it. Only text that is not valid as it stands is mended, and each mend is reported."""

import logging
import re
import tomllib
from pathlib import Path
from typing import Any

from closedloop.core.errors import InputError
from closedloop.core.sizes import CONFIG_BYTES
from closedloop.core.text import read_text

log = logging.getLogger("closedloop")
_NUMBERS = re.compile(r"(?P<key>\s*[\w.-]+\s*=\s*)(?P<value>[-+\d,.;\[\]\s]+?)[\s;]*(?P<comment>#.*)?")
_THOUSANDS = re.compile(r"(?<![\d,])[1-9]\d{0,2},\d{3}(?!\d)")
_MOST_MENDS = 200


def read_toml(path: Path) -> dict[str, Any]:
    lines = read_text(path, CONFIG_BYTES).split("\n")
    for _ in range(_MOST_MENDS):
        try:
            return tomllib.loads("\n".join(lines))
        except RecursionError:
            raise InputError(f"{path} is not valid TOML: it is nested too deeply") from None
        except tomllib.TOMLDecodeError as error:
            at = re.search(r"line (\d+)", str(error))
            number = int(at[1]) if at else len(lines)
            line, place = lines[number - 1], f"{path}, line {number}"
            mended = _mend(line, place, first=not "".join(lines[: number - 1]).strip())
            if mended == line:
                raise InputError(f"{path} is not valid TOML: {error}: {line.strip()[:80]!r}{_hint(line)}") from None
            log.warning("warning: %s: read %r as %s", place, line.strip(), repr(mended) if mended else "no setting")
            lines[number - 1] = mended
    raise InputError(f"{path} is not valid TOML: more than {_MOST_MENDS} of its lines are not")


def _mend(line: str, place: str, first: bool) -> str:
    if re.fullmatch(r"[\s;,]+|\s*```\w*\s*", line) or line.lstrip().startswith(";") or (first and _is_title(line)):
        return ""
    if "{" in line and not _THOUSANDS.search(line):
        return re.sub(r"(=\s*-?\d+),(\d+\s*[,;}])", r"\1.\2", line).replace("; ", ", ")
    if not (match := _NUMBERS.fullmatch(line)):
        return line.rstrip("; \t")
    value = match["value"]
    if "[" in value and ";" not in value:
        return line.rstrip("; \t")
    if doubtful := _THOUSANDS.search(value):
        raise InputError(
            f"{place}: {doubtful[0]} may hold a decimal comma or a thousands separator; write a point or none"
        )
    return match["key"] + re.sub(r"(?<=\d),(?=\d)", ".", value).replace(";", ",")


def _is_title(line: str) -> bool:
    """Anything that could be a mistyped setting or table is not."""
    return not re.search(r"""[=\[\]"']|^\s*(extends|format|name|seed|\S*[._]\S*)[\s:]""", line)


def _hint(line: str) -> str:
    hints = {
        "\\": "; write a Windows path in single quotes, or with /",
        "“": "; use plain quotes",
        "„": "; use plain quotes",
        ";": "; values are separated by commas, and a comment begins with #",
    }
    return next((hint for sign, hint in hints.items() if sign in line), "")

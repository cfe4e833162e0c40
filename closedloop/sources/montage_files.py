"""The channels' names in the position files that caps, digitisers and EEGLAB come with."""

import logging
import re
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree

from closedloop.core.errors import InputError
from closedloop.core.sizes import TABLE_BYTES
from closedloop.core.text import read_text

log = logging.getLogger("closedloop")
Entries = list[tuple[str, str]]
"""Each electrode's channel number, which may be empty, and its name."""
_NUMBER = r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?"


def read_positions(path: Path) -> tuple[list[str], list[str]] | None:
    """The channels' numbers, if it has any, and their names. None if it is not such a file, and so may be a table."""
    if (reader := _READERS.get(path.suffix.lower())) is None:
        return None
    text = read_text(path, TABLE_BYTES)
    try:
        entries = reader(text)
    except ElementTree.ParseError as error:
        raise InputError(f"eeg.montage: {path} is not whole XML: {error}") from None
    if not entries:
        return None
    if numbered := [(number, name) for number, name in entries if number.isdecimal() and int(number)]:
        return [number for number, _ in numbered], [name for _, name in numbered]
    if path.suffix.lower() == ".bvct" and "<ActiCapElectrode" not in text:
        log.warning("warning: %s has no channel numbers, so its order is taken for the amplifier's; check that", path)
    return [], [name for _, name in entries]


def _lines(text: str) -> list[str]:
    return [line.strip() for line in text.split("\n") if line.strip() and not line.lstrip().startswith(("#", "//"))]


def _matching(pattern: str, text: str) -> list[re.Match[str]]:
    return [match for line in _lines(text) if (match := re.fullmatch(pattern, line, re.IGNORECASE))]


def _eeglab(text: str) -> Entries:
    """A number, two or three coordinates, and a name that may be padded with dots."""
    return [(match[1], match[2].rstrip(". ")) for match in _matching(rf"(\d+)(?:\s+{_NUMBER}){{2,3}}\s+(.+)", text)]


def _name_first(text: str) -> Entries:
    """BESA's and EGI's: perhaps a type, then the name and its coordinates."""
    found = _matching(rf"(?:([a-z]+)\s+(?=\S*[a-z]))?(\S+)(?:\s+{_NUMBER})+", text)
    return [("", match[2]) for match in found if (match[1] or "").lower() not in ("fid", "cardinal", "hpi", "extra")]


def _elp(text: str) -> Entries:
    """Polhemus uses the suffix too."""
    return [("", match[1]) for match in _matching(r"%N\s+(.+)", text.partition("%S")[2])] or _name_first(text)


def _hpts(text: str) -> Entries:
    return [("", match[1]) for match in _matching(r"eeg\s+(\S+)\s.*", text)]


def _asa(text: str) -> Entries:
    """The names follow `Labels`, or each stands before its position."""
    if before := _matching(rf"(.+?)\s*:(?:\s*{_NUMBER})(?:\s+{_NUMBER}){{2}}", text.partition("HeadShape")[0]):
        return [("", match[1]) for match in before]
    lines, names = _lines(text), []
    for line in lines[lines.index("Labels") + 1 :] if "Labels" in lines else []:
        if re.match(r"Number|Unit|HeadShape|Polygons|TypePolygons", line):
            break
        names += line.split()
    return [("", name) for name in names]


def _brain_products(text: str) -> Entries:
    """CapTrak lists the electrodes as it found them, and then the cap's layout, which is in the amplifier's order."""
    root = ElementTree.fromstring(text.strip())
    if layout := root.findall(".//ActiCapElectrode"):
        return [("", node.findtext("Name", "").strip()) for node in layout]  # its numbers restart in each group
    electrodes = [node for node in root.iter() if node.tag.endswith("Electrode")]
    return [
        ((node.findtext("Number") or node.findtext("Channel") or "").strip(), node.findtext("Name", "").strip())
        for node in electrodes
    ]


_READERS: dict[str, Callable[[str], Entries]] = {
    **dict.fromkeys((".loc", ".locs", ".eloc", ".xyz", ".sph"), _eeglab),
    **dict.fromkeys((".sfp", ".csd"), _name_first),
    **dict.fromkeys((".bvef", ".bvct"), _brain_products),
    ".elc": _asa,
    ".elp": _elp,
    ".hpts": _hpts,
}

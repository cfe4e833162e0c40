"""Names for channels that an amplifier only numbers."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from closedloop.core.channels import is_site, kind_of, standard_name
from closedloop.core.errors import InputError
from closedloop.core.paths import user_path
from closedloop.sources.montage_files import read_positions
from closedloop.sources.tables import Row, has_number, read_table

log = logging.getLogger("closedloop")
_INPUT = re.compile(
    r"(ch(an(nel)?)?|e[cemox]g|ex?|aux|bip|in(put)?)[ _-]?\d+", re.IGNORECASE
)  # an amplifier's own label
_HEADING = re.compile("name|label|chan|electrode|montage|cap$", re.IGNORECASE)
_LANDMARK = re.compile(r"[lr]pa|nas(ion)?|inion|fid.*|(left|right)[ _]?ear|headshape|hpi.*")
_GROUND = {"gnd", "ground", "cms", "drl"}
_REFERENCE = {"ref", "reference"}
BIOSEMI_CAPS = ("biosemi16", "biosemi32", "biosemi64")


def is_banked(labels: Sequence[str]) -> bool:
    """A1, A2 and so on, as BioSemi counts. Its `C3` is not the 10-05 site."""
    return {f"A{number}" for number in range(1, 9)} <= set(labels)


def renamed(labels: Sequence[str], eeg: list[int], montage: str) -> list[str]:
    """`montage` is a file or a BioSemi cap. `eeg` are the channels that no label or type marks as something else."""
    keys, names = ([], _cap(montage)) if montage in BIOSEMI_CAPS else _read(user_path(montage))
    by_label = bool(keys) and not all(key.isdecimal() for key in keys)
    if not by_label and not is_banked(labels) and 2 * sum(is_site(labels[index]) for index in eeg) > len(eeg):
        log.warning("warning: these channels have 10-05 names already, so eeg.montage is not used")
        return list(labels)
    keys, names = _electrodes(keys, names, (len(eeg), len(labels)))
    if by_label:
        columns = [_column(labels, key, montage) for key in keys]
    else:
        columns = (
            _numbered(labels, eeg, list(map(int, keys)), montage) if keys else _in_order(labels, eeg, names, montage)
        )
    for what, values in (("channel", [labels[column] for column in columns]), ("name", map(standard_name, names))):
        if twice := [value for value, count in Counter(values).items() if count > 1 and value]:
            raise InputError(f"eeg.montage: {montage} has the {what} {twice[0]!r} twice")
    new = dict(zip(columns, names, strict=True))
    for column, name in new.items():
        if not by_label and kind_of(labels[column]) == "trigger" and is_site(name):
            raise InputError(
                f"eeg.montage: {montage} would make the trigger {labels[column]!r} the electrode {name!r}; "
                f"it has {len(names)} names for {len(eeg)} EEG channels"
            )
    return [new.get(index) or label for index, label in enumerate(labels)]


def check_montage(montage: str) -> None:
    """What can be refused with no channels at hand."""
    if montage and montage not in BIOSEMI_CAPS:
        _read(user_path(montage))


def _electrodes(keys: list[str], names: list[str], counts: tuple[int, int]) -> tuple[list[str], list[str]]:
    """Without the landmarks, and without ground and reference unless there are channels for them."""
    lower = [name.lower() for name in names]
    left_out = {name for name in lower if _LANDMARK.fullmatch(name)}
    if left_out <= {"lpa", "rpa"} and len(names) == counts[0]:
        left_out = set()  # with no nasion, these are electrodes at the ears
    elif left_out:
        left_out.add("nz")
    if not keys and sum(name not in left_out for name in lower) != counts[0]:
        for spare in (_GROUND, _GROUND | _REFERENCE):
            if sum(name not in left_out | spare for name in lower) == counts[0]:
                left_out |= spare
                break
    kept = [at for at, name in enumerate(lower) if name not in left_out]
    if left_out and len(kept) in counts and keys == [str(number) for number in range(1, len(keys) + 1)]:
        keys = []  # they count the file's rows, landmarks included
    return [keys[at] for at in kept if keys], [names[at] for at in kept]


def _cap(name: str) -> list[str]:
    import mne

    return list(mne.channels.make_standard_montage(name).ch_names)


def _read(path: Path) -> tuple[list[str], list[str]]:
    """The old labels or numbers, if it has any, and the names. Coordinates are passed over."""
    if listed := read_positions(path):
        if not any(map(is_site, listed[1])):
            raise InputError(f"eeg.montage: {path} holds no 10-05 names; list one for each channel, such as Fp1 or C3")
        return listed
    table = read_table(path, _names_a_channel)
    columns = [table.column(index) for index in range(len(table.rows[0]))]
    if len(table.rows) == 1 and len(columns) > 2 and not has_number(table.rows[0]):
        return [], table.rows[0]
    # The rightmost of equals, since old labels come first.
    named = max(range(len(columns)), key=lambda at: (not is_banked(columns[at]), sum(map(is_site, columns[at])), at))
    if not any(map(is_site, columns[named])):
        raise InputError(f"eeg.montage: {path} holds no 10-05 names; list one for each channel, such as Fp1 or C3")
    numbered = table.find("number", "index", "channel", "chan", "nr", "no")
    for at in (numbered, 0, 1 if len(columns) == 2 else None):
        if at is not None and all(key.isdecimal() for key in columns[at]):
            return columns[at], columns[named]
    coordinates = any(re.fullmatch(r"-?\d*[.,]\d+|-\d+", key) for key in columns[0])
    return columns[0] if named and not coordinates else [], columns[named]


def _names_a_channel(row: Row) -> bool:
    if len(row) > 1:
        return any(map(is_site, row)) or any(cell.isdecimal() for cell in row[:2]) or bool(_INPUT.fullmatch(row[0]))
    return not _HEADING.search(row[0]) and (" " not in row[0] or kind_of(row[0]) != "eeg")


def _column(labels: Sequence[str], key: str, montage: str) -> int:
    found = [index for index, label in enumerate(labels) if label.strip().lower() == key.lower()]
    if len(found) != 1:
        raise InputError(
            f"eeg.montage: {montage} renames {key!r}, which {len(found)} of the channels are called; "
            "use a label that exactly one channel has, or the channel's number"
        )
    return found[0]


def _numbered(labels: Sequence[str], eeg: list[int], numbers: list[int], montage: str) -> list[int]:
    """By the numbers in the labels where those are unique, and else by counting."""
    own = {int(match[1]): index for index in eeg if (match := re.fullmatch(r"\D*(\d+)", labels[index].strip()))}
    counted = [dict(enumerate(columns, min(1, *numbers))) for columns in (eeg, range(len(labels)))]
    for known in (own if len(own) == len(eeg) else {}, *counted):
        if all(number in known for number in numbers):
            return [known[number] for number in numbers]
    raise InputError(f"eeg.montage: {montage} names channel {max(numbers)}, and there are {len(labels)}")


def _in_order(labels: Sequence[str], eeg: list[int], names: list[str], montage: str) -> list[int]:
    signals = [index for index, label in enumerate(labels) if kind_of(label) != "trigger"]
    for columns in (eeg, list(range(len(labels))), signals):
        if len(columns) == len(names):
            return columns
    raise InputError(
        f"eeg.montage: {montage} has {len(names)} names for {len(eeg)} EEG channels; "
        "to name only some, put each channel's number before its name"
    )

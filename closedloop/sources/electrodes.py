"""Which channels are electrodes, where their labels alone do not say. Only electrodes may enter a reference."""

import json
import logging
import re
from collections.abc import Mapping, Sequence

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import Kind, Stream, is_electrode, is_site
from closedloop.core.units import microvolts_per
from closedloop.sources.montage import is_banked

log = logging.getLogger("closedloop")
Doubts = dict[int, str]
"""The channels that are taken not to be EEG, each with the reason."""

_SENSOR_UNIT = re.compile(
    r"m?g|m/s.*|(deg|degrees?|°|rad|radians?)(/s.*)?|dps|%|percent(age)?|[km]?(ohms?|ω)|°c|deg ?c|celsius|bpm|dbm?"
    r"|[uµμ][st]|microsiemens|microtesla|[cm]m|mmhg|hz|ms|sec(onds)?|pixels?|lux|bool(ean)?"
)
_NO_WORD = ("", "unknown", "none", "n/a", "na", "?")
_LISTED = 16
_FEWEST_SAMPLES = 32
_SMALL_SHARE, _SMALL_UV = 1 / 15, 1.0


def is_sensor_unit(unit: str) -> bool:
    """A unit that no electrode has, such as g or %."""
    return bool(_SENSOR_UNIT.fullmatch(unit.strip().lower()))


def declared_unlike_eeg(stream: Stream, types: Sequence[str], units: Sequence[str]) -> Doubts:
    """Channels with a type or a unit of their own, beside others that are declared as EEG or in volts."""
    eeg = stream.of_kind("eeg")
    typed = {at for at in eeg if "EEG" in types[at].upper()}
    in_volts = {at for at in eeg if microvolts_per(units[at])}
    doubts = {}
    for at in eeg:
        if is_electrode(stream.channels[at]):
            continue
        if typed and at not in typed and types[at].strip().lower() not in _NO_WORD:
            doubts[at] = f"declared as {types[at]!r}"
        elif in_volts and at not in in_volts and units[at].strip().lower() not in _NO_WORD:
            doubts[at] = f"in {units[at]!r}"
    return doubts


def unnamed(stream: Stream) -> list[int]:
    """Its EEG channels that are not named as an electrode is."""
    bank = r"[A-H]\d\d?" if is_banked(stream.channels) else "(?!)"
    labels = {at: stream.channels[at] for at in stream.of_kind("eeg")}
    return [at for at, label in labels.items() if not is_electrode(label) and not re.fullmatch(bank, label)]


def named_unlike_eeg(stream: Stream) -> Doubts:
    """Where a third or more have an electrode's name, the others are probably something else."""
    others = unnamed(stream)
    if 3 * len(others) > 2 * len(stream.of_kind("eeg")):
        return {}
    return dict.fromkeys(others, "not an electrode's name")


def unplaced(stream: Stream) -> list[int]:
    """Its EEG channels that only their samples can vouch for."""
    return [at for at in stream.of_kind("eeg") if not is_site(stream.channels[at])]


def behaving_unlike_eeg(stream: Stream, pieces: Sequence[Array]) -> Doubts:
    """`pieces` are stretches of about a second, `(samples, channels)`. Offsets, and so references, play no part."""
    eeg, pieces = stream.of_kind("eeg"), [piece for piece in pieces if len(piece) >= _FEWEST_SAMPLES]
    if not pieces or not unplaced(stream):
        return {}
    moving, rising, spread_uv, size_uv = np.median([_habits(piece[:, eeg]) for piece in pieces], axis=0)
    counts = (moving > 0) & (rising > 0.95 * moving)
    steps = moving < 0.4 * np.quantile(moving, 0.75)
    lively = (moving > 0) & ~counts & ~steps
    if not lively.any():
        return {}  # nothing to compare with; the calibration refuses such a stream
    small = spread_uv < min(_SMALL_UV, _SMALL_SHARE * np.quantile(spread_uv[lively], 0.75))
    # An electrode that is all zeros may be the reference.
    flat = (moving == 0) & ((size_uv > 0) | np.isin(eeg, unnamed(stream)))
    reasons = {"counts up": counts, "moves in steps": steps, "far smaller than the EEG": small}
    doubts = {
        eeg[at]: reason for reason, found in reversed(reasons.items()) for at in np.flatnonzero(found & (moving > 0))
    }
    doubts |= {eeg[at]: "constant" for at in np.flatnonzero(flat)}
    return {at: doubts[at] for at in unplaced(stream) if at in doubts}


def _habits(piece: Array) -> Array:
    """For each channel, the share of its steps that change it, the share that raise it, its SD and its peak."""
    values = np.nan_to_num(piece.astype(float), posinf=0, neginf=0)
    steps = np.diff(values, axis=0)
    return np.array([(steps != 0).mean(axis=0), (steps > 0).mean(axis=0), values.std(axis=0), abs(values).max(axis=0)])


def stated_kinds(stream: Stream, kinds: Mapping[str, Kind]) -> dict[int, Kind]:
    """`eeg.kinds`, by column."""
    return {stream.index(label, "eeg.kinds"): kind for label, kind in kinds.items()}


def leave_out(stream: Stream, doubts: Doubts, kinds: Mapping[str, Kind]) -> Stream:
    """The stream with its doubtful channels as `other`, and named in a warning. What `eeg.kinds` says stands."""
    stated = stated_kinds(stream, kinds)
    doubts = {at: reason for at, reason in sorted(doubts.items()) if at not in stated}
    if doubts:
        log.warning(
            'warning: in %r, not taken for EEG: %s. To say otherwise, set eeg.kinds = { %s = "eeg" }',
            stream.name,
            "; ".join(
                f"{_listed(stream, [at for at in doubts if doubts[at] == reason])} ({reason})"
                for reason in dict.fromkeys(doubts.values())
            ),
            json.dumps(stream.channels[min(doubts)], ensure_ascii=False),
        )
    left_out: dict[int, Kind] = dict.fromkeys(doubts, "other")
    return stream.with_kinds(left_out | stated)


def warn_of_unnamed(stream: Stream, kinds: Mapping[str, Kind]) -> None:
    """Names the channels that count as EEG with no electrode's name, if others have one."""
    others = [at for at in unnamed(stream) if at not in stated_kinds(stream, kinds)]
    if others and len(unnamed(stream)) < len(stream.of_kind("eeg")):
        log.warning(
            "warning: in %r, taken for EEG without an electrode's name: %s. List any that is not in eeg.kinds",
            stream.name,
            _listed(stream, others),
        )


def _listed(stream: Stream, columns: list[int]) -> str:
    more = f" and {len(columns) - _LISTED} more" * (len(columns) > _LISTED)
    return ", ".join(stream.channels[at] for at in columns[:_LISTED]) + more

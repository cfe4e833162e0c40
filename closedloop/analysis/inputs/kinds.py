"""Which kinds of marker, or of row in a table of events, are pulses."""

import re
from collections import Counter

import numpy as np

from closedloop.analysis.inputs.person import names_kind
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.sources.pulses import find_artefacts
from closedloop.sources.recording import Recording
from closedloop.sources.sightings import sight

FEWEST = 5
_PULSE = re.compile(r"tms|pulse(?!/unconfirmed)", re.IGNORECASE)
_ABOUT_A_PULSE = re.compile(
    r"sham|charg|ready|block|cue|button|refused|(?<![a-z])(non?|not|without)[ _-]?(tms|pulse)|(?<![a-z])(off|end)\b",
    re.IGNORECASE,
)
_TASK = re.compile(r"button|press|key|response|cue|fixation|feedback|blink|boundary", re.IGNORECASE)
_TIMES = re.compile(r"(onset|time|duration|sample|latency)s?(?![a-z])")
_TAKEN = "these are taken for pulses, unless events.marker says otherwise"
_MOST_KINDS = 30
_SAME_S, _CLOSEST_S, _FOLLOWS_S = 0.03, 0.5, 1.5


def named_rows(columns: dict[str, Array], run: Run, name: str) -> Array:
    """Those that `events.marker` names, in whichever column."""
    kinds = kind_columns(columns)
    chosen = []
    for wanted in run.settings.events.marker:
        rows = next((own for texts in kinds.values() if (own := _spelt(texts, wanted)).any()), None)
        if rows is None:
            held = "; ".join(f"{column}: {_listed(texts)}" for column, texts in kinds.items() if texts.size)
            raise InputError(f"events.marker: {name} has no {wanted!r}, but {held or 'none'}")
        chosen.append(rows)
    taken = np.asarray(np.any(chosen, axis=0))
    names = {_letters(wanted) for wanted in run.settings.events.marker} - {""}
    for texts in (own for own in kinds.values() if names & set(map(_letters, own[taken]))):
        if alike := [text for text in texts[~taken].tolist() if _letters(text) in names]:
            run.warn(f"{name}: these are spelt nearly like events.marker, and are left out: {_listed(np.array(alike))}")
    return taken


def kind_columns(columns: dict[str, Array]) -> dict[str, Array]:
    """As texts, those that may say what a row is. The likeliest come first."""
    kinds = {}
    for name, values in sorted(columns.items(), key=lambda each: (not names_kind(each[0]), each[0] == "condition")):
        numeric = values.dtype.kind == "f"
        if numeric and not names_kind(name) and (_TIMES.match(name) or 2 * len(np.unique(values)) > len(values)):
            continue
        kinds[name] = np.array(["" if np.isnan(each) else f"{each:.10g}" for each in values]) if numeric else values
    return kinds


def pulse_rows(onsets_s: Array, columns: dict[str, Array], recording: Recording, run: Run, name: str) -> Array:
    """Of a table, when `events.marker` is not set."""
    kinds = {
        column: texts
        for column, texts in kind_columns(columns).items()
        if column != "sham" and (names_kind(column) or columns[column].dtype.kind != "f")
    }
    if any(names_kind(column) and column != "condition" and _saying_so(own).all() for column, own in kinds.items()):
        kinds = {column: own for column, own in kinds.items() if names_kind(column) and _names_other_events(own)}
    varied = {column: texts for column, texts in kinds.items() if len(set(texts[~_shams(texts)])) > 1}
    # With no column named for them, the kinds may be in any that is not known to hold conditions.
    conditions = ("condition", run.settings.effective.condition.lower())
    unnamed = not any(names_kind(column) for column in kinds)
    for column in sorted(varied, key=lambda column: not _saying_so(varied[column]).any()):
        texts = varied[column]
        if names_kind(column) and column != "condition":
            rows = pulse_marks(onsets_s, texts, recording)
            rows = _only_recurring(texts, f"{name}, column {column}") if rows is None else rows
        elif (
            _saying_so(texts).any()
            or _looks_mixed(onsets_s, texts)
            or (unnamed and column not in conditions and 2 * len(set(texts)) <= len(texts))
        ):
            if (rows := pulse_marks(onsets_s, texts, recording)) is None:
                raise _question(texts, f"{name}, column {column}")
        else:
            continue
        if not rows.all():
            run.warn(f"{name}: {_TAKEN}: {_listed(texts[rows])}")
            rest = {other: values[rows] for other, values in columns.items() if names_kind(other) and other != column}
            if not _saying_so(texts).any():  # another column may divide them further
                rows[rows] = pulse_rows(onsets_s[rows], rest, recording, run, name)
            return rows
    if unsure := [column for column in varied if not names_kind(column) and len(set(varied[column])) <= _MOST_KINDS]:
        run.warn(f"{name}: its rows differ in {unsure[0]}; {_TAKEN}: {_listed(varied[unsure[0]])}")
    return np.ones(len(onsets_s), bool)


def pulse_marks(onsets_s: Array, texts: Array, recording: Recording) -> Array | None:
    """Those that meet an artefact or say so, with their shams. None if nothing shows which they are."""
    saying = _saying_so(texts)
    doubtful = np.isin(texts, [text for text in set(texts.tolist()) if _PULSE.search(text)]) & ~_shams(texts)
    if saying.any() and len(set(texts[doubtful])) == 1:
        return np.asarray(saying | _shams(texts))
    meeting = _meeting(onsets_s, texts, recording) & (np.char.find(np.char.lower(texts), "charg") < 0)
    saying |= doubtful & meeting & saying.any()
    for rows in (saying & meeting, saying, meeting):
        if rows.any():
            return np.asarray(rows | _shams(texts))
    return None


def pulse_trials(texts: Array, seen: Array, run: Run, name: str) -> Array:
    """Of epochs, whose names are conditions, unless some are named like a task's events."""
    kinds = set(texts.tolist())
    if not 0 < sum(bool(_TASK.search(text)) for text in kinds) < len(kinds):
        return np.ones(len(texts), bool)
    rows = np.isin(texts, [text for text in kinds if seen[texts == text].mean() > 0.5])
    if not (rows := rows if rows.any() else _saying_so(texts)).any():
        raise _question(texts, name)
    if not (rows := rows | _shams(texts)).all():
        run.warn(f"{name}: {_TAKEN}: {_listed(texts[rows])}")
    return np.asarray(rows)


def recurring_marks(texts: Array, run: Run, name: str) -> Array | None:
    """The last resort: the only kind that recurs."""
    if max(Counter(texts.tolist()).values(), default=0) < FEWEST:
        return None
    rows = _only_recurring(texts, name)
    run.warn(f"{name}: {_TAKEN}: {_listed(texts[rows])}")
    return rows


def _only_recurring(texts: Array, name: str) -> Array:
    shams = _shams(texts)
    recurring = [text for text, count in Counter(texts[~shams].tolist()).items() if count >= FEWEST]
    rows = np.isin(texts, recurring) | shams
    if len(recurring) > 1 or not rows.any() or (not rows.all() and any(map(_TASK.search, recurring))):
        raise _question(texts, name)
    return np.asarray(rows)


def _question(texts: Array, name: str) -> InputError:
    return InputError(f"{name}: which of its events are pulses? Set events.marker to any of {_listed(texts)}")


def _meeting(onsets_s: Array, texts: Array, recording: Recording) -> Array:
    """The kinds that mostly have an artefact, or the place of one. Of two kinds at the same artefacts, the nearer."""
    candidates = []
    for text in sorted(set(texts.tolist())):
        found = sight(recording, onsets_s[texts == text])
        lags = np.where(found.cut, 0, np.nan) if found.cut_out else found.lags
        if (met := np.isfinite(lags)).mean() > 0.5:
            at_s = onsets_s[texts == text][met] + lags[met] / recording.stream.rate_hz
            candidates.append((not found.cut_out, float(np.median(np.abs(lags[met]))), -len(at_s), text, at_s))
    chosen: dict[str, Array] = {}
    for *_, text, at_s in sorted(candidates):
        if not _mostly_near(at_s, np.concatenate([[], *chosen.values()]), -_SAME_S, _SAME_S):
            chosen[text] = at_s
    if len(chosen) > 1:  # a stimulator may mark its recharge too
        pulses_s, others_s = (np.divide(each, recording.stream.rate_hz) for each in find_artefacts(recording))
        chosen = {
            text: at_s
            for text, at_s in chosen.items()
            if not (
                _mostly_near(at_s, others_s, -_SAME_S, _SAME_S) and _mostly_near(at_s, pulses_s, _SAME_S, _FOLLOWS_S)
            )
        }
    rows = np.isin(texts, list(chosen))
    return np.asarray(rows & (rows.sum() >= min(FEWEST, len(texts) / 2)))


def _mostly_near(times_s: Array, others_s: Array, least_s: float, most_s: float) -> bool:
    """Whether most come within that span after one of the others."""
    others_s = np.sort(others_s)
    return bool(
        np.mean(np.searchsorted(others_s, times_s - least_s) > np.searchsorted(others_s, times_s - most_s)) > 0.5
    )


def _saying_so(texts: Array) -> Array:
    """A name such as `TMS_start`, which comes only now and then, does not count."""
    counts = Counter(texts.tolist())
    named = [text for text in counts if _PULSE.search(text) and not _ABOUT_A_PULSE.search(text)]
    return np.isin(texts, [text for text in named if counts[text] >= FEWEST or text.lower() in ("pulse", "tms")])


def _shams(texts: Array) -> Array:
    counts = Counter(texts.tolist())
    return np.isin(texts, [text for text, count in counts.items() if "sham" in text.lower() and count >= FEWEST])


def _names_other_events(texts: Array) -> bool:
    return bool(_saying_so(texts).any()) or any(map(_TASK.search, set(texts.tolist())))


def _looks_mixed(onsets_s: Array, texts: Array) -> bool:
    """Some rows are named like a task's events, or are too close together for trials."""
    kinds = set(texts.tolist())
    order = np.argsort(onsets_s)
    close = (np.diff(onsets_s[order]) < _CLOSEST_S) & (texts[order][1:] != texts[order][:-1])
    return len(kinds) <= _MOST_KINDS and (
        0 < sum(bool(_TASK.search(own)) for own in kinds) < len(kinds) or close.mean() > 0.2
    )


def _spelt(texts: Array, wanted: str) -> Array:
    """`24`, `S24` and `Stimulus/S 24` all name the last, unless another marker has that very text."""
    for spelling in (str, _bare, lambda text: _bare(text).removeprefix("S"), lambda text: _bare(text).lower()):
        if found := [text for text in set(texts.tolist()) if spelling(text) == spelling(wanted)]:
            break
    return np.isin(texts, found)


def _letters(text: str) -> str:
    return re.sub(r"[\W\d_]+" if text.isdecimal() else r"[\W_]+", "", text.lower())


def _bare(text: str) -> str:
    return text.rpartition("/")[2].replace(" ", "")


def _listed(texts: Array) -> str:
    return ", ".join(f"{text!r} ({count})" for text, count in sorted(Counter(texts.tolist()).most_common(_MOST_KINDS)))

"""Which of two conditions each trial belongs to."""

from collections import Counter

import numpy as np

from closedloop.analysis.inputs.person import Person
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError, suggest

_USUAL = (
    "condition",
    "network_state",
    "power_state",
    "phase_condition",
    "erd_condition",
    "trial_type",
    "marker",
    "value",
    "stage",
)
_MOST_LEVELS = 8
_HALVES = "half of the recording"


def choose_conditions(people: list[Person], run: Run) -> tuple[str, list[str], list[Array]]:
    """The column, its two levels, and for each person's trials 0, 1, or -1 for neither."""
    settings = run.settings.effective
    shared = [name for name in people[0].columns if all(name in person.columns for person in people)]
    if settings.condition and settings.condition.lower() not in shared:
        known = ", ".join(shared) or "none"
        raise InputError(
            f"effective.condition: no column {settings.condition!r} among {known}{suggest(settings.condition, shared)}"
        )
    varied = (
        name for name in _USUAL if name in shared and all(len(_counts(own, _texts(own, name))) > 1 for own in people)
    )
    if not (column := settings.condition.lower() or next(varied, "")):
        run.warn(
            "the trials have no conditions, so their first half is compared with their second; see effective.condition"
        )
        return _HALVES, ["first", "second"], [2 * np.arange(len(own.reach)) // len(own.reach) for own in people]
    texts = [_texts(person, column) for person in people]
    counts = sum((_counts(*pair) for pair in zip(people, texts, strict=True)), Counter[str]())
    levels = list(settings.levels) or _two_of(counts, column, run)
    if len(set(levels) & set(counts)) < 2:
        raise InputError(f"effective.levels must be two of the values of {column!r}: {', '.join(sorted(counts))}")
    return column, levels, [np.select([own == level for level in levels], [0, 1], -1) for own in texts]


def _texts(person: Person, name: str) -> Array:
    values = person.columns[name]
    if values.dtype.kind != "f":
        return values
    known = np.isfinite(values)
    if len(set(values[known])) > _MOST_LEVELS:
        return np.where(known, np.where(values > np.median(values[known]), "high", "low"), "")
    return np.where(known, [f"{value:g}" for value in values], "")


def _counts(person: Person, texts: Array) -> Counter[str]:
    return Counter(text for text in texts[~person.sham].tolist() if text)


def _two_of(counts: Counter[str], column: str, run: Run) -> list[str]:
    """The first and the last of those that are about the most common."""
    common = counts.most_common(2)
    levels = sorted(level for level, count in counts.items() if count >= 0.8 * common[-1][1])
    if len(counts) > 2:
        run.warn(
            f"{column} has {len(counts)} values, so {levels[0]!r} is set against {levels[-1]!r}; see effective.levels"
        )
    return levels[:1] + levels[-1:]

"""The channels' grades as a table for the terminal."""

from collections import Counter
from collections.abc import Sequence

from closedloop.dsp.grades import WORST_FIRST, ChannelGrade


def table(grades: Sequence[ChannelGrade]) -> str:
    """The worst come last, where they stay on the screen."""
    if not grades:
        return "the stream has no EEG channels"
    mains_hz = next((each.mains_hz for each in grades if each.mains_hz), None)
    rows = [("channel", "noise, µV", f"{mains_hz} Hz, µV" if mains_hz else "mains, µV", "offset, mV", "grade")]
    ordered = sorted(grades, key=lambda each: -WORST_FIRST.index(each.grade))
    rows += [(each.label, *each.figures, each.verdict) for each in ordered]  # type: ignore[misc]
    width, counts = max(len(row[0]) for row in rows), Counter(each.grade for each in ordered)
    lines = [f"{row[0]:<{width}}{row[1]:>12}{row[2]:>12}{row[3]:>12}  {row[4]}" for row in rows]
    return "\n".join([*lines, ", ".join(f"{count} {grade}" for grade, count in counts.items())])

"""`trials.tsv`."""

from collections.abc import Sequence

from closedloop.core.records import Trial

COLUMNS = (
    "onset",
    "status",
    "x_mm",
    "y_mm",
    "orientation_deg",
    "intensity",
    "response",
    "phase_deg",
    "attempt",
    "stage",
    "accepted",
    "reason",
    "onset_source",
    "fire_error_ms",
    "onset_lag_ms",
    "condition",
    "take",
)


def header_line(extra: Sequence[str]) -> str:
    return "\t".join((*COLUMNS, *extra)) + "\n"


def cells(trial: Trial, extra: Sequence[str]) -> list[str]:
    values = [*(getattr(trial, column) for column in COLUMNS), *map(trial.values.get, extra)]
    return [cell(value) for value in values]


def cell(value: object) -> str:
    if value is None or value == "" or value != value:
        return "n/a"
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, str):
        text = " ".join(value.split()).replace('"', "'")
        return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text  # or a spreadsheet runs it
    return f"{value:.12g}"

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
PATTERN_COLUMNS = ("pulses", "test_pulse", "pulse_offsets_s", "pulse_intensities", "nerve_s")
"""Only a protocol with a pattern or a nerve stimulus has these."""
ASKED_COLUMNS = ("asked_x_mm", "asked_y_mm", "asked_orientation_deg")
"""Only a protocol whose coil is moved by hand has these."""


def asked_values(trial: Trial) -> dict[str, float | str | None]:
    return {name: getattr(trial.asked, name.removeprefix("asked_"), None) for name in ASKED_COLUMNS}


def pattern_values(trial: Trial) -> dict[str, float | str | None]:
    """For a single pulse too."""
    pattern = trial.pattern
    offsets_s, targets = (pattern.offsets_s, pattern.targets) if pattern else ((0.0,), (trial,))
    lists = [" ".join(map(cell, values)) for values in (offsets_s, [each.intensity for each in targets])]
    test = pattern.test % trial.pulses if pattern else 0
    return dict(zip(PATTERN_COLUMNS, (trial.pulses, test + 1, *lists, trial.nerve_s), strict=True))


def header_line(extra: Sequence[str]) -> str:
    return "\t".join((*COLUMNS, *extra)) + "\n"


def cells(trial: Trial, extra: Sequence[str]) -> list[str]:
    further = trial.values | pattern_values(trial) | asked_values(trial)
    values = [*(getattr(trial, column) for column in COLUMNS), *map(further.get, extra)]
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

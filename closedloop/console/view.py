"""The status as a screen. Everything is `Text`, so no name or note is read as markup."""

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from closedloop.console.plot import plot
from closedloop.core.status import Status
from closedloop.core.wording import describe_best, describe_health, describe_threshold, outcome, printable

KEYS = "SPACE or d disarm   a arm   s start   p pause   r resume   x stop   q quit"


def _text(content: str, style: str = "") -> Text:
    return Text(printable(content), style, no_wrap=True, overflow="ellipsis")


def banner(status: Status) -> Text:
    coil = "simulated coil" if status.simulated else status.device
    if status.armed:
        return _text(f" ARMED  {coil} ", "bold white on red")
    return _text(f" DISARMED  {status.disarm_reason} ", "bold white on blue")


def lines(status: Status) -> list[Text]:
    """The state in a few lines."""
    bar = ("█" * round(20 * status.progress)).ljust(20, "░")
    stage = f", stage {status.stage_number} of {status.stages}: {status.stage}" if status.stage_number else ""
    shown = [
        banner(status),
        _text(f"{status.protocol}: {status.state}{stage}"),
        _text(f"{bar} {status.progress:4.0%}   pulses {status.pulses} of at most {status.budget}"),
        _text(f"waiting for {status.waiting_for}" if status.waiting_for else ""),
    ]
    if status.signal:
        shown.append(_text(describe_health(status.signal), "bold yellow" * bool(status.signal.problem)))
    if status.calibration:
        shown.append(_text(status.calibration))
    if status.best:
        shown.append(_text(f"estimate {describe_best(status.best)}", "bold" if status.best.reliable else "yellow"))
    if status.threshold:
        shown.append(_text(describe_threshold(status.threshold), "bold" if status.threshold.reliable else "yellow"))
    return shown + [_text(f"warning: {warning}", "yellow") for warning in status.warnings[-2:]]


def screen(status: Status | None, footer: str, width: int, height: int) -> RenderableType:
    if status is None:
        # No old numbers: they would look live.
        return Group(
            _text(" NO CONNECTION to the daemon; the coil's state is unknown ", "bold black on yellow"),
            _text(footer),
        )
    parts: list[RenderableType] = [*lines(status)]
    room = height - len(parts) - 2
    rows = max(1, min(len(status.trials), room // 3 if status.curve else room - 1))
    if status.curve and room - rows - 3 >= 3:
        marked = getattr(status.best, status.curve.parameter, None)
        parts.append(plot(status.curve, marked, min(width, 100), min(12, room - rows - 3)))
    if status.trials:
        parts.append(_trials(status, rows))
    return Group(*parts, _text(footer, "reverse"))


def _trials(status: Status, rows: int) -> Table:
    table = Table(box=None, pad_edge=False)
    for title in ("pulse", "onset s", "x, y mm", "angle", "intensity"):
        table.add_column(title, justify="right", no_wrap=True, min_width=len(title))
    table.add_column("response", no_wrap=True, max_width=38)
    for trial in status.trials[-rows:]:
        place = f"{trial.x_mm:.0f}, {trial.y_mm:.0f}"
        cells = (
            str(trial.attempt),
            f"{trial.onset:.1f}",
            place,
            f"{trial.orientation_deg:.0f}°",
            f"{trial.intensity:.4g}",
        )
        table.add_row(*map(_text, (*cells, outcome(trial))), style="" if trial.accepted else "dim")
    return table

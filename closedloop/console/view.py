"""The status as a screen. Everything is `Text`, so no name or note is read as markup."""

from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from closedloop.coil_wording import describe_range, guidance
from closedloop.console.plot import plot
from closedloop.core.pose import Placement
from closedloop.core.status import Level, Status
from closedloop.wording import (
    Units,
    describe_count,
    describe_dose,
    describe_health,
    describe_pattern,
    describe_state,
    describe_target,
    doubts,
    findings,
    is_hidden,
    outcome,
    printable,
)

KEYS = "SPACE or d disarm   a arm   s start   p pause   r resume   x stop   q quit"
_COIL_STYLES = {"lost": "bold black on yellow", "unmarked": "bold yellow", "there": "bold black on green"}
_HOLD_KEYS = "press r to go on, or x to stop"
_HOLD_COMMANDS = "`closedloop console resume` goes on, and `closedloop console stop` ends the session"


def _text(content: str, style: str = "") -> Text:
    return Text(printable(content), style, no_wrap=True, overflow="ellipsis")


def _whole(content: str, style: str) -> Text:
    """It wraps, since no part of it may be cut off."""
    return Text(printable(content), style)


def _window(level: Level) -> Text:
    """A value that the person has to keep within a window."""
    value, low, high = level.value, level.threshold or 0.0, level.upper or 0.0
    verdict = "no signal" if value is None else "too low" if value < low else "too high" if value > high else "good"
    shown = "" if value is None else f"{value:.0f}, "
    style = "bold green" if verdict == "good" else "bold yellow"
    return _text(f"{level.name}: {shown}{verdict} (wanted {low:g} to {high:g})", style)


def banner(status: Status) -> Text:
    coil = "simulated coil" if status.simulated else status.device
    if status.armed:
        return _text(f" ARMED  {coil} ", "bold white on red")
    return _whole(f" DISARMED  {status.disarm_reason} ", "bold white on blue")


def headlines(status: Status, after_hold: str = _HOLD_COMMANDS) -> list[Text]:
    """What the operator must see after every command: armed or not, the stage, the dose and any hold."""
    stage = f", stage {status.stage_number} of {status.stages}: {status.stage}" if status.stage_number else ""
    shown = [banner(status), _text(f"{status.protocol}: {describe_state(status)}{stage}")]
    if status.dose and status.state != "finished":
        shown += [_whole(line, "bold") for line in describe_dose(status.dose)]
    if manual := status.manual:
        run = f"{manual.left} to come" if manual.left else f"the intensity may rise to {manual.max_next_intensity:g}"
        shown.append(_whole(f"by hand: {describe_target(manual.target)}; {manual.given} given, {run}", "bold"))
    if status.placement and status.state != "finished":
        shown += _coil(status.placement)
    if status.hold and status.state != "finished":
        shown += [_whole(line, "bold black on yellow") for line in (f" ON HOLD  {status.hold} ", f" {after_hold} ")]
    return shown


def _coil(placement: Placement) -> list[Text]:
    shown = guidance(placement)
    name = f"coil, placement {placement.number}" if placement.by_hand and placement.target else "coil"
    first = "   ".join(filter(None, [f"{name}: {shown.headline}", shown.place, shown.turn]))
    details = [*shown.details, *[describe_range(placement.range_deg)] * bool(placement.range_deg)]
    return [_whole(first, _COIL_STYLES.get(shown.state, "bold")), _whole("; ".join(details), "")]


def _coil_keys(placement: Placement) -> str:
    keys = ["m mark" if placement.navigated else "b placed", *["o decline", "g range"] * placement.by_hand]
    return "   ".join(keys)


def lines(status: Status, after_hold: str = _HOLD_COMMANDS) -> list[Text]:
    """The state in a few lines."""
    bar = ("█" * round(20 * status.progress)).ljust(20, "░")
    count = f"{describe_count(status.count)}; " if status.count else ""
    given = "hidden (blind)" if status.pulses_hidden else f"{status.pulses} in all"
    shown = [
        *headlines(status, after_hold),
        _whole(f"{bar} {status.progress:4.0%} {count}pulses {given}, budget {status.budget}", ""),
        _text(f"waiting for {status.waiting_for}" if status.waiting_for else ""),
    ]
    if status.signal:
        shown.append(_text(describe_health(status.signal), "bold yellow" * bool(status.signal.problem)))
    shown += [_window(level) for level in status.levels if level.upper is not None]
    levels = [level for level in status.levels if level.upper is None]
    if known := [f"{level.name} {level.value:.3g}" for level in levels if level.value is not None]:
        shown.append(_text(f"gates: {'; '.join(known)}"))
    if status.calibration:
        shown.append(_text(status.calibration))
    shown += _result(status)
    return shown + [_whole(f"warning: {warning}", "yellow") for warning in status.warnings[-2:]]


def _result(status: Status) -> list[Text]:
    shown = []
    for each in findings(status.best, status.threshold, Units.of(status).intensity):
        interval = f" (90% interval {each.interval})" if each.interval else ""
        shown.append(_whole(f"{each.label} {each.value}{interval}", "bold" if each.reliable else "yellow"))
    return shown + [_whole(doubt, "yellow") for doubt in doubts(status.best, status.threshold)]


def screen(status: Status | None, footer: str, width: int, height: int, *, ending: str = "") -> RenderableType:
    """`ending` is how the last session ended, if its daemon has said so before it went."""
    if status is None:
        # No old numbers: they would look live.
        return Group(
            _text(" NO CONNECTION to the daemon; the coil's state is unknown ", "bold black on yellow"),
            *([_whole(f"the last session is over: {ending}", "bold")] if ending else []),
            _text(footer),
        )
    top, bottom = lines(status, _HOLD_KEYS), [_whole(line, "reverse") for line in footer.split("\n")]
    if status.placement and footer == KEYS:
        bottom.append(_whole(_coil_keys(status.placement), "reverse"))
    room = height - _height([*top, *bottom], width) - 1
    parts: list[RenderableType] = [*top]
    rows = max(1, min(len(status.trials), room // 3 if status.curve else room - 1))
    if status.curve and room - rows - 3 >= 3:
        marked = getattr(status.best, status.curve.parameter, None)
        parts.append(plot(status.curve, marked, min(width, 100), min(12, room - rows - 3)))
    if status.trials and room > 0:
        parts.append(_trials(status, rows))
    return Group(*parts, *bottom)


def _height(texts: list[Text], width: int) -> int:
    console = Console(width=width)
    return sum(len(text.wrap(console, width)) for text in texts)


def _trials(status: Status, rows: int) -> Table:
    table = Table(box=None, pad_edge=False)
    units = Units.of(status)
    trials = status.trials[-rows:]
    patterned = any(map(describe_pattern, trials))
    first = "trial" if patterned or status.pulses_hidden else "pulse"
    for title in (first, "onset s", "x, y mm", "angle", printable(f"intensity {units.intensity}".strip())):
        table.add_column(Text(title), justify="right", no_wrap=True, min_width=len(title))
    if patterned:
        table.add_column("pattern", no_wrap=True, max_width=19)
    table.add_column("response", no_wrap=True, max_width=38)
    for trial in trials:
        place = "hidden" if is_hidden(trial, "x_mm") else f"{trial.x_mm:.0f}, {trial.y_mm:.0f}"
        cells = (
            str(trial.attempt),
            f"{trial.onset:.1f}",
            place,
            "" if is_hidden(trial, "orientation_deg") else f"{trial.orientation_deg:.0f}°",
            "hidden" if is_hidden(trial, "intensity") else f"{trial.intensity:.4g}",
            *[describe_pattern(trial)] * patterned,
        )
        table.add_row(*map(_text, (*cells, outcome(trial, units))), style="" if trial.accepted else "dim")
    return table

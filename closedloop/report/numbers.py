"""The responses by stage and condition: a figure for each measure, and the tables."""

import numpy as np

from closedloop.core.records import Trial
from closedloop.core.responses import Responses, StageSummary
from closedloop.engine.tabulate import grouped
from closedloop.protocol.registry import planner_of
from closedloop.report import plot
from closedloop.report.page import OPEN_ROWS, Section, Table
from closedloop.report.plot import Figure
from closedloop.response_wording import all_takes, between, number, parts_of, stage_name
from closedloop.session.reader import Session
from closedloop.stages.results import Results

_FEW_COLUMNS = 8
_UPRIGHT_COLUMNS = 3  # so few have room for their names on several lines
_GOLDEN = 0.618  # spreads the dots evenly, and the same way each time
_METHOD = (
    "The numbers are of the accepted trials, with sham pulses kept apart. Ratios and differences are of medians. "
    "Their 95% intervals treat trials as independent, and are not corrected for the number of comparisons."
)


def section(session: Session) -> Section:
    stages = [stage for stage in all_takes(session.summary) if stage.pulses]
    if not any(stage.count for stage in stages):
        return Section("Responses by stage")
    figures: dict[str, Figure | None] = {}
    for measure in dict.fromkeys(stage.measure for stage in stages if stage.count):
        caption = f"Each accepted response ({measure}), with the median and its 95% interval."
        figures[caption] = _figure(session, [stage for stage in stages if stage.measure == measure])
    for stage in stages:
        figures[f"The median response at each place of {stage_name(stage)}."] = _places(session, stage)
    return Section("Responses by stage", [_METHOD], figures, [*_tables(stages), *_comparisons(session)])


def latest(session: Session) -> Figure | None:
    """For the console: the stages that share the last one's measure."""
    stages = [stage for stage in all_takes(session.summary) if stage.count]
    return _figure(session, [each for each in stages if each.measure == stages[-1].measure])


def _tables(stages: list[StageSummary]) -> list[Table]:
    """A stage with very many conditions has them in a table of its own, which starts closed."""
    columns = ["", "measure", "pulses", "responses", "median", "95% interval", "quartiles", "mean", "SD"]
    rows, folded = [], []
    for stage in stages:
        rows.append(_row(stage_name(stage), stage, ", ".join(filter(None, [stage.measure, stage.unit])) or "none"))
        parts = [_row(f"    {part.name}", part, "") for part in parts_of(stage)]
        if len(parts) > OPEN_ROWS:
            folded.append(Table(columns, parts, f"The conditions of {stage_name(stage)}"))
        else:
            rows += parts
    return [Table(columns, rows), *folded]


def _row(name: str, part: Responses, measure: str) -> list[object]:
    name += " (sham)" * (part.sham and not part.name.endswith("sham"))
    numbers = [number(part.median), between(part.interval), between(part.quartiles), number(part.mean), number(part.sd)]
    return [name, measure, part.pulses, part.count, *(numbers if part.count else [""] * len(numbers))]


def _comparisons(session: Session) -> list[Table]:
    rows = [
        [
            *(each.of, each.to, number(each.ratio), between(each.interval)),
            *(number(each.difference), between(each.difference_interval)),
        ]
        for each in session.summary.comparisons
    ]
    columns = ["of", "against", "ratio", "95% interval", "difference", "95% interval"]
    return [Table(columns, rows, f"{len(rows)} comparisons" * (len(rows) > OPEN_ROWS))] if rows else []


def _columns(session: Session, stage: StageSummary) -> list[tuple[str, Responses, list[float]]]:
    """Each with its name, its numbers and its trials' responses."""
    responses, columns = session.responses, []
    given = [
        trial for trial in session.trials if trial.given and (trial.stage, trial.take) == (stage.number, stage.take)
    ]
    for part in stage.conditions or [stage]:
        own = [trial for trial in given if not stage.conditions or trial.condition == part.name]
        groups: dict[str, list[Trial]] = grouped(session.stages[stage.number - 1], own) if part.groups else {}
        for each in part.groups or [part]:
            words = [part.name * bool(stage.conditions), each.name if part.groups else "sham" * part.sham]
            values = [responses[trial.attempt] for trial in groups.get(each.name, own) if trial.attempt in responses]
            columns.append((", ".join(filter(None, words)), each, values))
    return [column for column in columns if column[2]]


def _figure(session: Session, stages: list[StageSummary]) -> Figure | None:
    """Without the stages that steer, whose responses have figures of their own."""
    stages = [stage for stage in stages if stage.count and not planner_of(session.stages[stage.number - 1]).steered]
    traces, names, everything = [], list[str](), list[float]()
    for index, stage in enumerate(stages):
        columns = _columns(session, stage)
        at = len(names) + np.arange(len(columns))
        names += [
            ", ".join(filter(None, [f"{stage.number} {stage.name}" * (len(stages) > 1), name])) or stage.name
            for name, _, _ in columns
        ]
        x = [
            place + 0.4 * (nth * _GOLDEN % 1 - 0.5)
            for place, (_, _, own) in zip(at.tolist(), columns, strict=True)
            for nth in range(len(own))
        ]
        y = [value for _, _, own in columns for value in own]
        medians = np.array([each.median for _, each, _ in columns], float)
        ends = np.array([each.interval or (np.nan, np.nan) for _, each, _ in columns]).reshape(-1, 2)
        bars = {"array": ends[:, 1] - medians, "arrayminus": medians - ends[:, 0], "color": plot.VERMILION}
        few = len(columns) <= OPEN_ROWS
        traces += [
            plot.dots(x, y, colour=(plot.SKY, plot.GREEN)[index % 2], size=8 if few else 4),
            plot.dots(at, medians, "", plot.VERMILION, 14 if few else 7, "diamond", error_y=bars),
        ]
        everything += y
    if not everything:
        return None
    setting, names = _shared_setting(names)
    step = -(-len(names) // OPEN_ROWS)
    comma = ",<br>" if len(names) <= _UPRIGHT_COLUMNS else ", "
    labels = [plot.text(name).replace(", ", comma) for name in names[::step]]
    ticks = {"tickvals": list(range(len(names)))[::step], "ticktext": labels}
    skewed = 0 < 5 * min(everything) < max(everything)
    return plot.figure(
        traces,
        x=setting,
        y=", ".join(filter(None, [stages[0].measure, stages[0].unit])),
        xaxis=ticks | plot.NAMES | {"range": [-0.6, len(names) - 0.4], "zeroline": False, "showgrid": False},
        yaxis={"type": "log", "dtick": "D2", "minorloglabels": "complete"} if skewed else {},
        meta="wide" * (len(names) > _FEW_COLUMNS),
    )


def _shared_setting(names: list[str]) -> tuple[str, list[str]]:
    """`percent_mt=90` and `percent_mt=100` as the axis's title and two short names."""
    setting = names[0].partition("=")[0]
    if all(name.startswith(f"{setting}=") and name.count("=") == 1 for name in names):
        return setting, [name.partition("=")[2] for name in names]
    return "", names


def _places(session: Session, stage: StageSummary) -> Figure | None:
    """If its conditions are a grid of places."""
    planned = [Results().target(each) for each in session.stages[stage.number - 1].conditions]
    if len(planned) < 4 or len({(each.x_mm, each.y_mm) for each in planned}) < len(planned) or not stage.count:
        return None
    trials = {
        trial.condition: trial.as_asked()
        for trial in session.trials
        if (trial.stage, trial.take) == (stage.number, stage.take) and trial.accepted
    }
    parts = [part for part in stage.conditions if part.count and part.sham == stage.sham]
    colours = {"colorscale": plot.SEQUENTIAL, "colorbar": plot.colour_bar(f"median {stage.unit}")}
    x, y = ([getattr(trials[part.name], axis) for part in parts] for axis in ("x_mm", "y_mm"))
    trace = plot.dots(x, y, "", [part.median for part in parts], 22, "square", marker=colours, hoverinfo="text")
    trace["text"] = [plot.text(f"{part.name}: {number(part.median)}") for part in parts]
    return plot.figure([trace], "to the right, mm", "to the front, mm", yaxis={"scaleanchor": "x"})

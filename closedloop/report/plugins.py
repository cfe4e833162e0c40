"""The plain figure that a lab's own gates, planners and measures get."""

from closedloop.core.target import PARAMETERS
from closedloop.protocol.registry import components_of, group_of
from closedloop.report import plot
from closedloop.report.plot import Figure
from closedloop.session.reader import Session

CAPTION = "At each pulse: the values of the lab's own gates and measures, and what its own planners changed."


def values(session: Session) -> Figure | None:
    rows: dict[str, list[plot.Trace]] = {}
    for stage in session.stages:
        given = session.given_in(stage.number)
        for component in (each for each in components_of(stage) if each.is_plugin and given):
            series = {key: [trial.values.get(key) for trial in given] for key in component.columns}
            if group_of(component) == "planners":
                targets = {plot.axis_title(name): [getattr(trial, name) for trial in given] for name in PARAMETERS}
                series = {name: own for name, own in targets.items() if len(set(own)) > 1} or series
            for name, own in series.items():
                rows.setdefault(name, []).append(plot.dots([trial.attempt for trial in given], own, size=8))
    return plot.stacked(list(rows.items()), "pulse") if rows else None

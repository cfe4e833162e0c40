"""Figures of a search, a map and a staircase. Each is of one stage: the one given, or else the last of its kind."""

from itertools import accumulate

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.records import Best, Curve, Estimate, Threshold, Trial
from closedloop.core.target import wrap_deg
from closedloop.measures.mep.settings import MepSettings
from closedloop.planners.map.planner import MapPlanner, summarise
from closedloop.planners.map.settings import MapSettings
from closedloop.planners.search.settings import SearchSettings
from closedloop.protocol.registry import planner_of
from closedloop.report import plot
from closedloop.report.plot import Figure, Trace
from closedloop.report.states import PHASE_LABELS
from closedloop.session.reader import Session
from closedloop.stages.resolved import ResolvedStage

_RESPONSE = "response, µV"
_FEW_PULSES = 8


def figures(session: Session) -> dict[str, Figure | None]:
    """By caption, those of every stage."""
    drawn: dict[str, Figure | None] = {}
    for stage in session.stages:
        threshold, name = _threshold(session, stage), f"S{stage.label[1:]}"
        drawn |= {
            f"{name}. The response in µV against the parameter, through the estimate. Orientation 0° is a field from "
            "back to front, towards the nose; the ring marks the last trial.": tuning(session, stage),
            f"{name}. The posterior mean against the place, through the estimate.": place(session, stage),
            f"{name}. The estimate after each pulse. Where either maximum will do, opposite angles count as one.": (
                convergence(session, stage)
            ),
            f"{name}. The staircase for the motor threshold.": staircase(session, threshold, stage),
        }
    return drawn


def tuning(session: Session, stage: ResolvedStage | None = None) -> Figure | None:
    """Trials, the posterior and the estimate: around a circle for an angle, else along the parameter."""
    trials = _trials(session, stage, "place", "map")
    curve = _curve(session, trials)
    if curve is None:
        return None
    name, best = curve.parameter, next((each.best for each in _estimates(session, trials)[-1:]), None)
    at, mean, sd = (np.array(each) for each in (curve.at, curve.mean, curve.sd))
    if periodic := name.endswith("_deg"):
        at, mean, sd = np.r_[at, at[0] + 360], np.r_[mean, mean[0]], np.r_[sd, sd[0]]
    given, responses = _values(trials, name), _responses(session, trials)
    low, high = min(0.0, *responses, *(mean - sd)), 1.08 * max(1e-9, *responses, *(mean + sd))
    traces = [
        *(_interval(best, name, low, high) if best else []),
        plot.band(at, mean - sd, mean + sd),
        plot.line(at, mean, "posterior ± SD" if best else "mean ± SE", width=4),
        plot.dots(given, responses, "trials", plot.GREY, 9 if len(trials) < 200 else 4),
        plot.dots(given[-1:], responses[-1:], "", plot.PURPLE, 18, "circle-open", marker={"line": {"width": 3}}),
    ]
    if not periodic:
        return plot.figure(traces, plot.axis_title(name), _RESPONSE)
    angles = (
        plot.compass(PHASE_LABELS, clockwise=True)
        if name == "phase_deg"
        else plot.compass({0: "nose"}, clockwise=False)
    )
    axes = {"angularaxis": angles, "radialaxis": {"range": [low, high], "showline": False, **plot.RADII}}
    return plot.figure([plot.polar(trace) for trace in traces], polar=axes)


def place(session: Session, stage: ResolvedStage | None = None) -> Figure | None:
    trials = _trials(session, stage, "place")
    last = next(reversed(_estimates(session, trials)), None)
    if last is None or last.surface is None:
        return None
    surface, best = last.surface, last.best
    (left, right), (back, front) = best.intervals["x_mm"], best.intervals["y_mm"]
    edge = {"line": {"color": "#000000", "width": 1}}
    traces = [
        plot.heatmap(surface.x_mm, surface.y_mm, np.array(surface.mean), _RESPONSE, zsmooth="best"),
        plot.dots(_values(trials, "x_mm"), _values(trials, "y_mm"), "trials", "#ffffff", 9, marker=edge),
        plot.line([left, right, right, left, left], [back, back, front, front, back], "90% interval", plot.VERMILION),
        plot.dots([best.x_mm], [best.y_mm], _estimate_name(best), plot.VERMILION, 18, "x", marker=edge),
    ]
    square = {"constrain": "domain", "showgrid": False, "zeroline": False}
    return plot.figure(
        traces, "to the right, mm", "to the front, mm", xaxis=square, yaxis=square | {"scaleanchor": "x"}
    )


def convergence(session: Session, stage: ResolvedStage | None = None) -> Figure | None:
    trials = _trials(session, stage, "place")
    estimates = _estimates(session, trials)
    final = estimates[-1].best if estimates else None
    estimates = [each for each in estimates if final and each.best.intervals.keys() == set(final.searched)]
    if final is None or not estimates:
        return None
    pulses = np.array([each.pulses for each in estimates])
    rows: list[tuple[str, list[Trace]]] = []
    axes = {}
    fired = [each for each in session.trials if each.given]
    numbers = dict(zip((each.attempt for each in fired), accumulate(each.pulses for each in fired), strict=True))
    for name in final.searched:
        values = np.array([getattr(each.best, name) for each in estimates])
        low, high = np.array([each.best.intervals[name] for each in estimates]).T - values
        given = _values(trials, name)
        if name.endswith("_deg"):
            # Around the last estimate, so that no line jumps across 0°, or to the opposite maximum if that will do.
            fold = 2 if name == "orientation_deg" and _stage(session, trials).table(SearchSettings).either_way else 1
            values, given = (values[-1] + wrap_deg(fold * (each - values[-1])) / fold for each in (values, given))
            axes[f"yaxis{len(rows) + 1 if rows else ''}"] = _around(values[-1], 180 / fold, len(final.searched))
        named = not rows
        traces = [
            plot.band(pulses, values + low, values + high, "90% interval" * named),
            plot.line(pulses, values, "estimate" * named),
            plot.dots([numbers[trial.attempt] for trial in trials], given, "pulses" * named, plot.GREY, 7),
        ]
        unit = f", {session.header.device.intensity_unit}" * (name == "intensity")
        rows.append((plot.axis_title(name) + unit, traces))
    if len(trials) < _FEW_PULSES:
        axes["xaxis"] = {"dtick": 1}  # or there would be ticks at half pulses
    if len(rows) == 1:  # the title has room beside the axis, away from the legend
        return plot.figure(rows[0][1], "pulses given", rows[0][0], **axes)
    return plot.stacked(rows, "pulses given", **axes)


def _around(centre_deg: float, reach_deg: float, rows: int) -> dict[str, object]:
    """An axis of angles whose labels stay within 0° to 360°, wherever it is centred."""
    step_deg, low, high = reach_deg / (2 if rows == 1 else 1), centre_deg - reach_deg, centre_deg + reach_deg
    ticks = step_deg * np.arange(np.ceil(low / step_deg), np.floor(high / step_deg) + 1)
    return {
        "range": [low - 5, high + 5],
        "tickvals": ticks,
        "ticktext": [f"{tick % 360:.0f}" for tick in ticks],
        "zeroline": False,
    }


def staircase(session: Session, threshold: Threshold | None, stage: ResolvedStage | None = None) -> Figure | None:
    trials = _trials(session, stage, "threshold")
    if not trials:
        return None
    numbers, intensities = np.arange(1, len(trials) + 1), _values(trials, "intensity")
    present = _responses(session, trials) >= _stage(session, trials).table(MepSettings).present_uv
    traces = [
        plot.dots(numbers[present], intensities[present], "MEP", plot.ORANGE, 13),
        plot.dots(numbers[~present], intensities[~present], "none", plot.SKY, 13, "x"),
    ]
    if threshold:
        ends, (low, high) = [0, len(trials) + 1], threshold.interval
        traces += [
            plot.band(ends, [low, low], [high, high], "90% interval", plot.GREEN),
            plot.line(ends, [threshold.intensity] * 2, "threshold", plot.GREEN),
        ]
    return plot.figure(traces, "trial", f"intensity, {session.header.device.intensity_unit}")


def _kind(stage: ResolvedStage) -> str:
    if stage.kind != "stimulation":
        return ""
    planner = planner_of(stage)
    return "map" if isinstance(planner, MapPlanner) else planner.finds


def _trials(session: Session, stage: ResolvedStage | None, *kinds: str) -> list[Trial]:
    """The accepted ones of that stage, or of the last so far, if it is of one of these kinds."""
    numbers = {each.number for each in ([stage] if stage else session.stages) if _kind(each) in kinds}
    trials = [trial for trial in session.trials if trial.accepted and trial.stage in numbers]
    return [trial for trial in trials if (trial.stage, trial.take) == (trials[-1].stage, trials[-1].take)]


def _stage(session: Session, trials: list[Trial]) -> ResolvedStage:
    return session.stages[trials[0].stage - 1]


def _estimates(session: Session, trials: list[Trial]) -> list[Estimate]:
    made = zip(session.estimates, session.estimate_stages, strict=False)
    own = [estimate for estimate, number in made if trials and number == trials[0].stage]
    if not own or trials[0].take == 1:
        return own
    before = sum(trial.pulses for trial in session.trials if trial.given and trial.attempt < trials[0].attempt)
    return [estimate for estimate in own if estimate.pulses > before]


def _threshold(session: Session, stage: ResolvedStage) -> Threshold | None:
    """A staircase that was cut short, or one of version 0.1, left its result only in the summary."""
    found = {each.stage: each.threshold for each in session.results if each.threshold}
    last, latest = _trials(session, None, "threshold"), session.summary.threshold
    unclaimed = last and last[0].stage == stage.number and latest not in found.values()
    return found.get(stage.number, latest if unclaimed else None)


def _curve(session: Session, trials: list[Trial]) -> Curve | None:
    if not trials:
        return None
    if _kind(_stage(session, trials)) == "place":
        return next((each.curve for each in _estimates(session, trials)[-1:]), None)
    smooth_deg = _stage(session, trials).table(MapSettings).smooth_deg
    asked = [trial.as_asked() for trial in trials]
    return summarise(_values(asked, "orientation_deg"), _responses(session, trials), smooth_deg).curve


def _values(trials: list[Trial], name: str) -> Array:
    return np.array(
        [trial.values["phase_target_deg"] if name == "phase_deg" else getattr(trial, name) for trial in trials]
    )


def _responses(session: Session, trials: list[Trial]) -> Array:
    responses = session.responses
    return np.array([responses[trial.attempt] for trial in trials])


def _estimate_name(best: Best) -> str:
    return "estimate" if best.reliable else "estimate, UNRELIABLE"


def _interval(best: Best, name: str, low: float, high: float) -> list[Trace]:
    if name not in best.intervals:
        return []
    at, value = np.linspace(*best.intervals[name], 40), getattr(best, name)
    return [
        plot.band(at, np.full(40, low), np.full(40, high), "90% interval", plot.ORANGE),
        plot.line([value] * 2, [low, high], _estimate_name(best), plot.ORANGE, 4, "solid" if best.reliable else "dash"),
    ]

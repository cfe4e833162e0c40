"""Figures of a search, a map and a staircase."""

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.records import Best, Curve, Threshold, Trial
from closedloop.core.target import wrap_deg
from closedloop.planners.map.planner import summarise
from closedloop.report import plot
from closedloop.report.plot import Figure, Trace
from closedloop.session.reader import Session

_RESPONSE = "response, µV"


def tuning(session: Session) -> Figure | None:
    """Trials, the posterior and the estimate: around a circle for an angle, else along the parameter."""
    trials = _trials(session, "search", "map")
    curve = _curve(session, trials)
    if curve is None:
        return None
    name, best = curve.parameter, session.summary.best if _is_search(session, trials) else None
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
    axes = {
        "angularaxis": {"rotation": 90, "dtick": 45},
        "radialaxis": {"range": [low, high], "angle": 0, "showline": False},
    }
    return plot.figure([plot.polar(trace) for trace in traces], polar=axes)


def place(session: Session) -> Figure | None:
    trials = _trials(session, "search")
    last = session.estimates[-1] if session.estimates else None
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


def convergence(session: Session) -> Figure | None:
    final, trials = session.summary.best, _trials(session, "search")
    estimates = [each for each in session.estimates if final and each.best.intervals.keys() == set(final.searched)]
    if final is None or not estimates:
        return None
    pulses = np.array([each.pulses for each in estimates])
    rows: list[tuple[str, list[Trace]]] = []
    numbers = {trial.attempt: n for n, trial in enumerate((each for each in session.trials if each.given), 1)}
    for name in final.searched:
        values = np.array([getattr(each.best, name) for each in estimates])
        low, high = np.array([each.best.intervals[name] for each in estimates]).T - values
        given = _values(trials, name)
        if name.endswith("_deg"):
            # Around the last estimate, so that no line jumps across 0°, or to the opposite maximum if that will do.
            fold = 2 if name == "orientation_deg" and session.header.settings.search.either_way else 1
            values, given = (values[-1] + wrap_deg(fold * (each - values[-1])) / fold for each in (values, given))
        named = not rows
        traces = [
            plot.band(pulses, values + low, values + high, "90% interval" * named),
            plot.line(pulses, values, "estimate" * named),
            plot.dots([numbers[trial.attempt] for trial in trials], given, "pulses" * named, plot.GREY, 7),
        ]
        rows.append((plot.axis_title(name), traces))
    return plot.stacked(rows, "pulses given")


def staircase(session: Session, threshold: Threshold | None) -> Figure | None:
    trials = _trials(session, "threshold")
    if not trials:
        return None
    numbers, intensities = np.arange(1, len(trials) + 1), _values(trials, "intensity")
    present = _responses(session, trials) >= session.header.settings.mep.present_uv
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


def _trials(session: Session, *places: str) -> list[Trial]:
    """The accepted ones of the last stage of that kind."""
    stages = session.header.settings.stages
    trials = [trial for trial in session.trials if trial.accepted and stages[trial.stage - 1].where in places]
    return [trial for trial in trials if trial.stage == trials[-1].stage]


def _is_search(session: Session, trials: list[Trial]) -> bool:
    return session.header.settings.stages[trials[0].stage - 1].where == "search"


def _curve(session: Session, trials: list[Trial]) -> Curve | None:
    if not trials:
        return None
    if _is_search(session, trials):
        return session.estimates[-1].curve if session.estimates else None
    smooth_deg = session.header.settings.map.smooth_deg
    return summarise(_values(trials, "orientation_deg"), _responses(session, trials), smooth_deg).curve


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

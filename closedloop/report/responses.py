"""Figures of TEPs and MEPs."""

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.dsp import head
from closedloop.measures.mep.settings import MepSettings
from closedloop.measures.tep.measure import TepMeasure
from closedloop.measures.tep.settings import TepSettings
from closedloop.protocol.registry import measures_of
from closedloop.report import plot, scalp
from closedloop.report.evoked import Evoked, artefacts_s, condition_of, in_protocol_order, stage_of
from closedloop.report.plot import Figure
from closedloop.session.reader import Session
from closedloop.stages.prose import pattern_in_words
from closedloop.stages.resolved import ResolvedStage

_TIME = "time after the pulse, ms"
_FEW_LINES = 6  # the legend of more needs the page's width
_MOST_LINES = 21  # as many as there are styles


def latest_tep(session: Session, evoked: Evoked) -> Figure | None:
    if evoked.latest is None or evoked.latest_trial is None:
        return None
    trial, row = evoked.latest_trial, _row(session, evoked)
    name = f"pulse {trial.attempt}{'' if trial.accepted else ', not used'}"
    traces = [plot.line(evoked.times_ms, _referenced(session, evoked, evoked.latest)[row], name, plot.ORANGE, 2)]
    if evoked.counts:
        traces.append(plot.line(evoked.times_ms, _referenced(session, evoked, evoked.mean())[row], "average", width=5))
    return _tep_figure(session, evoked, traces, f"{standard_name(evoked.labels[row])}, µV")


def all_channels(session: Session, evoked: Evoked) -> Figure | None:
    if not evoked.counts:
        return None
    mean, row = _referenced(session, evoked, evoked.mean()), _row(session, evoked)
    traces = [
        plot.bundle(evoked.times_ms, mean, "all channels"),
        plot.line(evoked.times_ms, mean[row], standard_name(evoked.labels[row]), width=5),
    ]
    return _tep_figure(session, evoked, traces, "µV")


def by_condition(session: Session, evoked: Evoked) -> Figure | None:
    if not evoked.counts:
        return None
    row = _row(session, evoked)
    names = [name for name in in_protocol_order(session.trials, session.stages) if name in evoked.counts]
    if len(names) > _MOST_LINES:
        rows = np.array([_referenced(session, evoked, evoked.mean(name))[row] for name in names])
        lines = plot.bundle(evoked.times_ms, rows, f"{len(names)} conditions")
        return _tep_figure(session, evoked, [lines], f"{standard_name(evoked.labels[row])}, µV")
    traces = [
        plot.line(
            evoked.times_ms,
            _referenced(session, evoked, evoked.mean(name))[row],
            f"{name} (n = {evoked.counts[name]})",
            **plot.style(number),
        )
        for number, name in enumerate(names)
    ]
    return _tep_figure(session, evoked, traces, f"{standard_name(evoked.labels[row])}, µV")


def topography(session: Session, evoked: Evoked) -> Figure | None:
    if not evoked.counts:
        return None
    mean, settings, maps = _referenced(session, evoked, evoked.mean()), _stage(session, evoked).table(TepSettings), {}
    for start_ms, end_ms in 1e3 * np.array([settings.peak_s, settings.trough_s]):
        distance_ms = np.abs(evoked.times_ms - (start_ms + end_ms) / 2)
        inside = distance_ms <= max((end_ms - start_ms) / 2, distance_ms.min())
        maps[f"{start_ms:g}–{end_ms:g} ms"] = mean[:, inside].mean(axis=1)
    return scalp.topographies(evoked.labels, maps, "µV")


def latest_meps(session: Session, evoked: Evoked) -> Figure | None:
    if not evoked.meps:
        return None
    *earlier, (trial, times_ms, trace) = evoked.meps
    traces = [
        plot.line(times, own, "" if number else "earlier", plot.GREY, 1)
        for number, (_, times, own) in enumerate(earlier)
    ]
    name = f"pulse {trial.attempt}: {trial.values['mep_uv']:.0f} µV{'' if trial.accepted else ', not used'}"
    window = plot.span(*(1e3 * np.array(stage_of(trial, session.stages).table(MepSettings).window_s)))
    return plot.figure([*traces, plot.line(times_ms, trace, name, plot.ORANGE, 4)], _TIME, "EMG, µV", shapes=[window])


def mep_sizes(session: Session) -> Figure | None:
    trials = [trial for trial in session.trials if trial.accepted and trial.values.get("mep_uv") is not None]
    if not trials:
        return None
    names = [plot.text(condition_of(trial, session.stages)) for trial in trials]
    box = {"type": "box", "x": names, "y": [trial.values["mep_uv"] for trial in trials], "boxpoints": "all"}
    box |= {"pointpos": 0, "marker": {"color": plot.BLUE}, "fillcolor": plot.faint(plot.SKY)}  # type: ignore[dict-item]
    order = {
        "type": "category",
        "categoryarray": [plot.text(name) for name in in_protocol_order(trials, session.stages)],
    }
    return plot.figure(
        [box], y="MEP, µV", xaxis=order | plot.NAMES, yaxis={"type": "log", "dtick": "D2", "minorloglabels": "complete"}
    )


def _stage(session: Session, evoked: Evoked) -> ResolvedStage:
    """Whose channel and windows are marked: the last so far that measures TEPs, or else the last trial's."""
    last = stage_of(evoked.latest_trial, session.stages) if evoked.latest_trial else session.stages[0]
    return next((each for each in [last, *reversed(evoked.stages.values())] if _measures_teps(each)), last)


def _measures_teps(stage: ResolvedStage) -> bool:
    return any(isinstance(each, TepMeasure) for each in measures_of(stage))


def _tep_figure(session: Session, evoked: Evoked, traces: list[plot.Trace], y: str) -> Figure:
    settings = _stage(session, evoked).table(TepSettings)
    windows_s = [settings.peak_s, settings.trough_s]
    if settings.method == "matched":
        windows_s = [(settings.bridge_s[1], settings.match_until_s)]
    shapes = [plot.span(1e3 * start, 1e3 * end, plot.GREEN) for start, end in windows_s]
    stages = [_stage(session, evoked), *(each for each in evoked.stages.values() if pattern_in_words(each))]
    first_ms, last_ms = evoked.times_ms[[0, -1]].tolist()
    for start_s, end_s in sorted({window_s for stage in stages for window_s in artefacts_s(stage)}):
        if 1e3 * end_s > first_ms and 1e3 * start_s < last_ms:
            shapes.insert(0, plot.span(max(1e3 * start_s, first_ms), min(1e3 * end_s, last_ms)))
    return plot.figure(traces, _TIME, y, shapes=shapes, meta="wide" * (len(traces) > _FEW_LINES))


def _referenced(session: Session, evoked: Evoked, data: Array) -> Array:
    """Against the good channels' average, and without the bad ones."""
    data = np.where([[label in session.bad_channels] for label in evoked.labels], np.nan, data)
    return np.asarray(data - np.nansum(data, axis=0) / np.maximum(np.isfinite(data).sum(axis=0), 1))


def _row(session: Session, evoked: Evoked) -> int:
    stage = _stage(session, evoked)
    site = stage.table(TepSettings).channel if _measures_teps(stage) else stage.site
    return min(nearest_first(evoked.labels, site), key=lambda row: evoked.labels[row] in session.bad_channels)


def nearest_first(labels: list[str], site: str) -> list[int]:
    """The labels' places in the list, by their distance from `site`."""

    def distance(row: int) -> float:
        if standard_name(labels[row]).upper() == standard_name(site).upper():
            return -1.0
        if not (head.has_position(site) and head.has_position(labels[row])):
            return np.inf
        return float(np.linalg.norm(np.subtract(*head.directions([site, labels[row]]))))

    return sorted(range(len(labels)), key=distance)

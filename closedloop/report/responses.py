"""Figures of TEPs and MEPs."""

import re

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.dsp import head
from closedloop.report import plot, scalp
from closedloop.report.evoked import Evoked, condition_of
from closedloop.report.plot import Figure
from closedloop.session.reader import Session

_TIME = "time after the pulse, ms"


def latest_tep(session: Session, evoked: Evoked) -> Figure | None:
    if evoked.latest is None or evoked.latest_trial is None:
        return None
    trial, row = evoked.latest_trial, _row(session, evoked)
    name = f"pulse {trial.attempt}{'' if trial.accepted else ', not used'}"
    traces = [plot.line(evoked.times_ms, _referenced(session, evoked, evoked.latest)[row], name, plot.ORANGE, 2)]
    if evoked.counts:
        traces.append(plot.line(evoked.times_ms, _referenced(session, evoked, evoked.mean())[row], "average", width=5))
    return _tep_figure(session, traces, f"{standard_name(evoked.labels[row])}, µV")


def all_channels(session: Session, evoked: Evoked) -> Figure | None:
    if not evoked.counts:
        return None
    mean, row = _referenced(session, evoked, evoked.mean()), _row(session, evoked)
    traces = [
        plot.bundle(evoked.times_ms, mean, "all channels"),
        plot.line(evoked.times_ms, mean[row], standard_name(evoked.labels[row]), width=5),
    ]
    return _tep_figure(session, traces, "µV")


def by_condition(session: Session, evoked: Evoked) -> Figure | None:
    if not evoked.counts:
        return None
    row = _row(session, evoked)
    traces = [
        plot.line(
            evoked.times_ms,
            _referenced(session, evoked, evoked.mean(name))[row],
            f"{name} (n = {evoked.counts[name]})",
            **plot.style(number),
        )
        for number, name in enumerate(sorted(evoked.counts, key=in_order))
    ]
    return _tep_figure(session, traces, f"{standard_name(evoked.labels[row])}, µV")


def topography(session: Session, evoked: Evoked) -> Figure | None:
    if not evoked.counts:
        return None
    mean, settings, maps = _referenced(session, evoked, evoked.mean()), session.header.settings.tep, {}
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
    window = plot.span(*(1e3 * np.array(session.header.settings.mep.window_s)))
    return plot.figure([*traces, plot.line(times_ms, trace, name, plot.ORANGE, 4)], _TIME, "EMG, µV", shapes=[window])


def mep_sizes(session: Session) -> Figure | None:
    trials = [trial for trial in session.trials if trial.accepted and trial.values.get("mep_uv") is not None]
    if not trials:
        return None
    names = [plot.text(condition_of(trial, session.stages)) for trial in trials]
    box = {"type": "box", "x": names, "y": [trial.values["mep_uv"] for trial in trials], "boxpoints": "all"}
    box |= {"pointpos": 0, "marker": {"color": plot.BLUE}, "fillcolor": plot.faint(plot.SKY)}  # type: ignore[dict-item]
    order = {"type": "category", "categoryarray": sorted(set(names), key=in_order)}
    return plot.figure(
        [box], y="MEP, µV", xaxis=order, yaxis={"type": "log", "dtick": "D2", "minorloglabels": "complete"}
    )


def in_order(name: str) -> list[tuple[float, str]]:
    """A sort key that puts 60° before 120°."""
    return [(float(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", name)]


def _tep_figure(session: Session, traces: list[plot.Trace], y: str) -> Figure:
    settings = session.header.settings.tep
    windows_s = [settings.peak_s, settings.trough_s]
    if settings.method == "matched":
        windows_s = [(settings.bridge_s[1], settings.match_until_s)]
    shapes = [plot.span(1e3 * start, 1e3 * end, plot.GREEN) for start, end in windows_s]
    return plot.figure(traces, _TIME, y, shapes=[plot.span(*(1e3 * np.array(settings.bridge_s))), *shapes])


def _referenced(session: Session, evoked: Evoked, data: Array) -> Array:
    """Against the good channels' average, and without the bad ones."""
    data = np.where([[label in session.bad_channels] for label in evoked.labels], np.nan, data)
    return np.asarray(data - np.nansum(data, axis=0) / np.maximum(np.isfinite(data).sum(axis=0), 1))


def _row(session: Session, evoked: Evoked) -> int:
    config = session.header.settings
    site = config.tep.channel if any("tep" in stage.measure for stage in config.stimulations) else config.site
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

"""Figures of the last few seconds."""

import numpy as np
from scipy import signal

from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.core.status import Level
from closedloop.report import plot
from closedloop.report.plot import Figure
from closedloop.report.responses import nearest_first
from closedloop.session.reader import Session
from closedloop.web.follower import RECENT_S, Recent
from closedloop.web.watcher import HISTORY_S

_ARTEFACT_S = (-0.01, 0.02)
_HIGHEST_HZ = 65.0


def spectrum(session: Session, recent: Recent) -> Figure | None:
    """Of the signal that the gates follow; before the calibration, and with no gates, of the coil's channel."""
    stream, report = session.stream, session.calibration
    name, weights = next(iter(report.signals.items() if report else ()), ("", {}))
    data, good = without_pulses(session, recent, RECENT_S, referenced=not weights)[1], good_channels(session)
    if len(data) < 2 * recent.rate_hz or not good:
        return None
    name = "the gated signal" if name == "phase.weights" else name
    if not weights:
        labels = [stream.channels[index] for index in good]
        label = labels[nearest_first(labels, coil_site(session))[0]]
        weights, name = {label: 1.0}, standard_name(label)
    trace = data @ np.array([weights.get(label, 0.0) for label in stream.channels])
    frequency_hz, power = signal.welch(
        trace, recent.rate_hz, nperseg=round(2 * recent.rate_hz), detrend="linear", average="median"
    )
    shown = (frequency_hz >= 1) & (frequency_hz <= _HIGHEST_HZ)
    shapes = [plot.span(*report.rhythm.band_hz, plot.GREEN)] if report and report.rhythm else []
    curve = plot.line(frequency_hz[shown], 10 * np.log10(power[shown] + 1e-12), name)
    return plot.figure([curve], "frequency, Hz", "dB of 1 µV²/Hz", shapes=shapes, showlegend=True)


def levels(history: list[tuple[float, list[Level]]]) -> Figure | None:
    if not history or not history[-1][1]:
        return None
    time_s = np.array([clock_s - history[-1][0] for clock_s, _ in history])
    rows: list[tuple[str, list[plot.Trace]]] = []
    for level in history[-1][1]:
        own = [next((each for each in then if each.name == level.name), None) for _, then in history]
        values, limits, uppers = (
            np.array([each and getattr(each, key) for each in own], float) for key in ("value", "threshold", "upper")
        )
        wanted = {"high": "above", "low": "below", "within": "within"}.get(level.wanted)
        traces = [
            plot.line(time_s, limits, colour=plot.ORANGE, dash="dash"),
            plot.line(time_s, values),
        ]
        if level.upper is not None:
            traces.append(plot.line(time_s, uppers, colour=plot.ORANGE, dash="dash"))
        rows.append((f"{level.name}{f': wanted {wanted}' if wanted else ''}", traces))
    axes = {f"yaxis{number + 1 if number else ''}": {"rangemode": "tozero"} for number in range(len(rows))}
    return plot.stacked(rows, "s; dashed: threshold", xaxis={"range": [-HISTORY_S, 0], "zeroline": False}, **axes)


def coil_site(session: Session) -> str:
    """The electrode under the coil, in the stage that is running."""
    begun = next((int(each.text.partition(" ")[0]) for each in reversed(session.events) if each.kind == "stage"), 0)
    return session.stages[: max(begun, 1)][-1].site


def good_channels(session: Session) -> list[int]:
    return [
        index for index in session.stream.of_kind("eeg") if session.stream.channels[index] not in session.bad_channels
    ]


def pulse_onsets_s(session: Session, since_s: float) -> list[float]:
    """Of each pulse of each pattern too. A blind session's trials have no pattern, and so give one each."""
    given = (trial for trial in session.trials[-50:] if trial.given)
    return [onset_s for trial in given for onset_s, _ in trial.each_pulse() if onset_s >= since_s]


def _artefacts_s(onsets_s: list[float]) -> list[tuple[float, float]]:
    """Those that overlap are joined, so that no line starts or ends on another pulse's spike."""
    spans: list[tuple[float, float]] = []
    for start_s, stop_s in ((onset_s + _ARTEFACT_S[0], onset_s + _ARTEFACT_S[1]) for onset_s in onsets_s):
        spans.append((spans.pop()[0] if spans and start_s <= spans[-1][1] else start_s, stop_s))
    return spans


def without_pulses(session: Session, recent: Recent, seconds: float, referenced: bool = True) -> tuple[Array, Array]:
    """Times before the present, and `(times, channels)` with a straight line across each pulse's artefact."""
    data = recent.last(seconds)
    time_s = (np.arange(len(data)) - len(data)) / recent.rate_hz
    data[:, ~np.isfinite(data).all(axis=0)] = 0.0  # it then shows as flat
    for span_s in _artefacts_s(pulse_onsets_s(session, recent.end_s - seconds - _ARTEFACT_S[1])):
        first, last = np.searchsorted(time_s, np.array(span_s) - recent.end_s)
        if last > first:
            before, after = (
                data[max(first - 1, 0) if first else min(last, len(data) - 1)],
                data[min(last, len(data) - 1)],
            )
            data[first:last] = np.linspace(before, after, last - first)
    if referenced and len(good := good_channels(session)) > 2:
        data[:, session.stream.of_kind("eeg")] -= data[:, good].mean(axis=1, keepdims=True)
    return time_s, data

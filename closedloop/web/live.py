"""Figures of the last few seconds."""

import math

import numpy as np
from scipy import signal, stats

from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.core.status import Level
from closedloop.report import plot, scalp
from closedloop.report.plot import Figure
from closedloop.report.responses import nearest_first
from closedloop.session.reader import Session
from closedloop.web.follower import RECENT_S, Recent
from closedloop.web.watcher import HISTORY_S

_ROWS = 8
_SHOWN_S = 5.0
_ARTEFACT_S = (-0.01, 0.02)
_NOISY_FACTOR, _NOISY_UV = 4.0, 20.0
_HIGHEST_HZ = 65.0
_MOST_LABELS = 32


def scrolling(session: Session, recent: Recent, page: int) -> Figure | None:
    """A page of channels. The first has those nearest to the coil, and the last the muscles and the eyes."""
    stream, (time_s, data) = session.stream, _without_pulses(session, recent, _SHOWN_S)
    if len(data) < 4:
        return None
    eeg = stream.of_kind("eeg")
    order = [eeg[row] for row in nearest_first([stream.channels[index] for index in eeg], _site(session))]
    order += [index for kind in ("emg", "eog", "ecg") for index in stream.of_kind(kind)]
    pages = math.ceil(len(order) / _ROWS)
    shown = order[page % pages * _ROWS :][:_ROWS]
    data = signal.detrend(data, axis=0)
    gap_uv = _round_up(6 * float(np.median(_spread(data[:, _good(session) or shown]))))
    rows = np.clip(data[:, shown].T / gap_uv, -1.5, 1.5) - np.arange(len(shown))[:, None]
    bad = np.array([stream.channels[index] in session.bad_channels for index in shown])
    names = [
        plot.text(standard_name(stream.channels[index]) + " ×" * own)
        for index, own in zip(shown, bad.tolist(), strict=True)
    ]
    marks = [trial.onset - recent.end_s for trial in session.trials[-50:] if trial.given]
    return plot.figure(
        [plot.bundle(time_s, rows[~bad], colour=plot.SKY, width=1.5), plot.bundle(time_s, rows[bad])],
        f"s; rows are {gap_uv:g} µV apart; page {page % pages + 1} of {pages}",
        xaxis={"range": [-_SHOWN_S, 0], "zeroline": False},
        yaxis={"tickvals": -np.arange(len(shown)), "ticktext": names, "range": [-len(shown), 1], "zeroline": False},
        shapes=[plot.upright(at_s, plot.ORANGE, "solid") for at_s in marks if at_s > -_SHOWN_S],
    )


def quality(session: Session, recent: Recent) -> Figure | None:
    """Each state has a shape of its own, as well as a colour."""
    eeg, data = session.stream.of_kind("eeg"), _without_pulses(session, recent, 2.0, referenced=False)[1]
    if len(data) < 4 or not eeg:
        return None
    labels = np.array(session.stream.channels)[eeg]
    rms_uv = _spread(data[:, eeg])
    bad, flat = np.isin(labels, list(session.bad_channels)), rms_uv < 1e-3 * max(np.median(rms_uv), 1.0)
    noisy = rms_uv > max(_NOISY_UV, _NOISY_FACTOR * np.median(rms_uv))
    kinds = {
        "good": (~(bad | flat | noisy), plot.SKY, "circle"),
        "noisy": (noisy & ~bad, plot.ORANGE, "triangle-up"),
        "flat": (flat & ~bad, plot.PURPLE, "square"),
        "bad": (bad, plot.VERMILION, "x"),
    }
    at, traces = scalp.places(labels.tolist()), [scalp.outline()]
    for name, (chosen, colour, symbol) in kinds.items():
        own, usual = labels[chosen].tolist(), name == "good"
        names = [plot.text(standard_name(label)) for label in own]
        traces.append(
            plot.dots(
                at[chosen, 0],
                at[chosen, 1],
                f"{len(own)} {name}",
                colour,
                13 if usual else 24,
                symbol,
                hoverinfo="text",
            )
            | {
                "customdata": own,
                "hovertext": [f"{n}: {uv:.0f} µV" for n, uv in zip(names, rms_uv[chosen], strict=True)],
            }
        )
        if len(own) <= _MOST_LABELS:
            traces[-1] |= {"mode": "markers+text", "text": names, "textposition": "bottom center"}
    return scalp.on_head(traces)


def spectrum(session: Session, recent: Recent) -> Figure | None:
    """Of the signal that the gates follow; before the calibration, and with no gates, of the coil's channel."""
    stream, report = session.stream, session.calibration
    name, weights = next(iter(report.signals.items() if report else ()), ("", {}))
    data, good = _without_pulses(session, recent, RECENT_S, referenced=not weights)[1], _good(session)
    if len(data) < 2 * recent.rate_hz or not good:
        return None
    name = "the gated signal" if name == "phase.weights" else name
    if not weights:
        labels = [stream.channels[index] for index in good]
        label = labels[nearest_first(labels, _site(session))[0]]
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


def _site(session: Session) -> str:
    """The electrode under the coil, in the stage that is running."""
    begun = next((int(each.text.partition(" ")[0]) for each in reversed(session.events) if each.kind == "stage"), 0)
    return session.stages[: max(begun, 1)][-1].site


def _good(session: Session) -> list[int]:
    return [
        index for index in session.stream.of_kind("eeg") if session.stream.channels[index] not in session.bad_channels
    ]


def _without_pulses(session: Session, recent: Recent, seconds: float, referenced: bool = True) -> tuple[Array, Array]:
    """Times before the present, and `(times, channels)` with a straight line across each pulse's artefact."""
    data = recent.last(seconds)
    time_s = (np.arange(len(data)) - len(data)) / recent.rate_hz
    data[:, ~np.isfinite(data).all(axis=0)] = 0.0  # it then shows as flat
    for trial in session.trials[-50:]:
        first, last = np.searchsorted(time_s, trial.onset - recent.end_s + np.array(_ARTEFACT_S))
        if trial.given and last > first:
            before, after = (
                data[max(first - 1, 0) if first else min(last, len(data) - 1)],
                data[min(last, len(data) - 1)],
            )
            data[first:last] = np.linspace(before, after, last - first)
    if referenced and len(good := _good(session)) > 2:
        data[:, session.stream.of_kind("eeg")] -= data[:, good].mean(axis=1, keepdims=True)
    return time_s, data


def _spread(data: Array) -> Array:
    """Each channel's SD, unmoved by the artefact of a pulse whose trial has not been recorded yet."""
    return np.asarray(stats.median_abs_deviation(signal.detrend(data, axis=0), axis=0, scale="normal"))


def _round_up(value: float) -> float:
    """To 1, 2 or 5 times a power of ten, so that the scale seldom changes."""
    decade = 10.0 ** math.floor(math.log10(max(value, 1.0)))
    return next(decade * step for step in (1, 2, 5, 10) if decade * step >= value)

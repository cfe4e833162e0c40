"""The figures of the Tune view."""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment

from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.core.records import Trial
from closedloop.report import plot, scalp
from closedloop.report.evoked import stage_of
from closedloop.report.plot import Figure
from closedloop.report.responses import nearest_first
from closedloop.session.reader import Session
from closedloop.web.tuning import TepReading
from closedloop.web.tuning_numbers import within
from closedloop.web.tuning_trials import around_the_pattern

COLOURS = (plot.ORANGE, plot.SKY, plot.GREEN, plot.PURPLE, plot.VERMILION, plot.GREY)
_RAW_S = (-0.01, 0.05)
_NEAR = 4
_START_MS = -10.0
_MOST_POINTS = 130
_MOST_NAMES = 80
_MARGIN = {"l": 8, "r": 8, "t": 8, "b": 8}


def raw_samples(session: Session, trial: Trial) -> tuple[Array, Array]:
    """Times in ms and `(channels, times)` at the full rate, each channel less its offset before the pulse."""
    rate_hz = session.stream.rate_hz
    zero, calm, after = round(trial.onset * rate_hz), round(-_RAW_S[0] * rate_hz), round(_RAW_S[1] * rate_hz)
    before = calm + round(-1e-3 * around_the_pattern(trial, (0, 0))[0] * rate_hz)
    data = session.read(zero - before, zero + after + 1).T.astype(float)
    data = np.where(np.isfinite(data), data, np.nan)
    offsets = np.median(data[:, : max(1, calm // 2)], axis=1, keepdims=True)
    return 1e3 * np.arange(-before, after + 1) / rate_hz, data - offsets


def raw(session: Session, trial: Trial, times_ms: Array, data: Array, cut_ms: tuple[float, float]) -> Figure:
    """Scaled to what lies outside the cut, since the spike is a hundred times larger."""
    eeg, cut_ms = session.stream.of_kind("eeg"), around_the_pattern(trial, cut_ms)
    labels = [session.stream.channels[index] for index in eeg]
    rows = nearest_first(labels, stage_of(trial, session.stages).site)[:_NEAR]
    near = data[[eeg[row] for row in rows]]
    traces = [
        plot.line(times_ms, own, standard_name(labels[row]), plot.COLOURS[number], 2)
        for number, (row, own) in enumerate(zip(rows, near, strict=True))
    ]
    sizes_uv = np.abs(np.nan_to_num(near))
    most_uv = 1.1 * sizes_uv[:, ~within(times_ms, cut_ms)].max(initial=10)
    kind = ", sham" if trial.values.get("sham") else ", not used" * (not trial.accepted)
    title = f"ms; {'trial' if trial.pattern else 'pulse'} {trial.attempt}{kind}; peak {sizes_uv.max() / 1e3:.2f} mV"
    axes = {"xaxis": {"range": [around_the_pattern(trial, (-5, 0))[0], 50]}, "yaxis": {"range": [-most_uv, most_uv]}}
    return plot.figure(traces, title, "µV", shapes=[plot.span(*cut_ms)], margin={"r": 12}, **axes)


def compared(readings: list[TepReading], until_ms: float) -> Figure | None:
    """The measured channel at each target. `readings` has the newest first, and its list on the page is the legend."""
    if not any(reading.trials for reading in readings):
        return None
    now = readings[0]
    traces: list[plot.Trace] = []
    shown, row = within(now.times_ms, (_START_MS, until_ms)), now.labels.index(now.channel)
    for number, reading in enumerate(readings):
        trace = plot.line(
            now.times_ms[shown], reading.mean_uv[row, shown], reading.title, COLOURS[number], 2 if number else 4
        )
        traces.insert(0, trace)
    shapes = [plot.span(*now.cut_ms), plot.span(*now.window_ms, plot.GREEN)]
    y = f"{standard_name(now.channel)}, µV"
    return plot.figure(traces, "ms", y, shapes=shapes, showlegend=False, margin={"t": 8, "r": 12})


def on_the_head(reading: TepReading, until_ms: float) -> Figure | None:
    """Every channel's average in a cell of its own, all on one scale."""
    if not reading.trials:
        return None
    shown = np.flatnonzero(within(reading.times_ms, (_START_MS, until_ms)))
    shown = shown[:: max(1, len(shown) // _MOST_POINTS)]
    mean, cells = reading.mean_uv[:, shown], cells_of(reading.labels)
    # One bad electrode must not flatten the rest, so the few largest are clipped at their cell's edge.
    sizes_uv, row = np.abs(np.nan_to_num(mean)).max(axis=1), reading.labels.index(reading.channel)
    most_uv = math.ceil(max(1, np.quantile(sizes_uv, 0.9), sizes_uv[row]))
    x = cells[:, :1] + np.r_[np.linspace(0.05, 0.95, len(shown)), np.nan]
    y = cells[:, 1:] + 0.35 + 0.35 * np.c_[np.clip(mean / most_uv, -1, 1), np.full(len(mean), np.nan)]
    named = list(range(len(cells))) if len(cells) <= _MOST_NAMES else [row]
    names = [plot.text(standard_name(reading.labels[each])[:6]) for each in named]
    traces = [
        plot.line(x.ravel(), y.ravel(), width=1.3, hoverinfo="skip"),
        plot.line(x[row], y[row], colour=COLOURS[0], width=2.5, hoverinfo="skip"),
        plot.dots(cells[named, 0] + 0.5, cells[named, 1] + 0.84, mode="text", text=names, hoverinfo="skip")
        | {"textfont": {"size": 10, "color": "#b0b6be"}},
    ]
    bare = {"showticklabels": False, "showgrid": False, "zeroline": False}
    (left, bottom), (right, top) = cells.min(axis=0), cells.max(axis=0) + 1
    return plot.figure(
        traces,
        f"nose up; each {_START_MS:g} to {until_ms:g} ms, ±{most_uv} µV",
        xaxis=bare | {"range": [left, right]},
        yaxis=bare | {"range": [bottom, top + 0.1]},
        margin=_MARGIN | {"b": 30},
    )


def cells_of(labels: list[str]) -> Array:
    """`(channels, 2)`: a column and a row for each, as near to its place on the head as is free."""
    side = math.ceil(math.sqrt(1.25 * len(labels))) // 2 * 2 + 1  # odd, so that the midline has a column
    grid = np.stack(np.meshgrid(np.arange(side), np.arange(side)), axis=-1).reshape(-1, 2)
    at = scalp.places(labels)
    x = at[:, 0] / max(np.abs(at[:, 0]).max(), 1e-3) / 2 + 0.5
    y = (at[:, 1] - at[:, 1].min()) / max(np.ptp(at[:, 1]), 1e-3)
    distances = np.sum(((side - 1) * np.c_[x, y][:, None] - grid) ** 2, axis=-1)
    return np.asarray(grid[linear_sum_assignment(distances)[1]], float)

"""The signal view: the last seconds of the muscles, and under them of the EEG in as many columns as it needs."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal, stats

from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.report import plot
from closedloop.report.plot import Figure, Trace
from closedloop.report.responses import nearest_first
from closedloop.session.reader import Session
from closedloop.web.follower import RECENT_S, Muscles, Recent
from closedloop.web.live import coil_site, good_channels, pulse_onsets_s, without_pulses
from closedloop.web.signal_choices import SignalChoices

MOST_POINTS = 12_000
_MUSCLE_POINTS = 2_000
_FEW = 8
_SHOWN_S = 5.0
_MARGIN = {"l": 4, "r": 10, "t": 4, "b": 44}
_NARROWEST_PX = 150
_LONGEST_NAME = 12


@dataclass(frozen=True)
class _Grid:
    """A column is one unit wide and begins with its names. The rows of EEG are at 0, -1 and so on."""

    font_px: int
    fit: int
    """How many names there is room for in a column."""
    columns: int
    rows: int
    indent: float
    muscle_height: float
    muscle_y: Array
    points: int
    """What a line needs to fill its pixels."""

    @property
    def starts(self) -> Array:
        return np.arange(self.columns) + self.indent

    @property
    def top(self) -> float:
        return self.muscle_height * len(self.muscle_y) + 0.5


def scrolling(session: Session, recent: Recent, page: int, chosen: SignalChoices) -> Figure | None:
    time_s, data = without_pulses(session, recent, RECENT_S, referenced=chosen.reference == "average")
    if len(data) < 4:
        return None
    channels, muscles = session.stream.channels, recent.muscles
    shown, remark = _choose(session, page, chosen, muscles.labels)
    data = display_filter(data, recent.rate_hz, chosen)[time_s >= -_SHOWN_S]
    spread_uv = stats.median_abs_deviation(data[:, good_channels(session) or slice(None)], axis=0, scale="normal")
    gain_uv = chosen.gain_uv or _round_up(6 * float(np.median(spread_uv)))
    bad = np.array([channels[index] in session.bad_channels for index in shown], bool)
    names = [_name(channels[index]) + " ×" * int(own) for index, own in zip(shown, bad, strict=True)]
    muscle_names = [_name(label) for label in muscles.labels]
    grid = _grid(chosen, names, muscle_names)
    column, row = np.divmod(np.arange(len(shown)), grid.rows)
    share, y = _lines(data[:, shown] / gain_uv, recent.rate_hz, min(grid.points, MOST_POINTS // max(len(shown), 1)))
    x, y = grid.starts[column, None] + (1 - grid.indent) * share, np.clip(y, -1.5, 1.5) - row[:, None]
    named = np.flatnonzero(row % math.ceil(grid.rows / grid.fit) == 0)  # of too dense a cap, every second or third
    traces = [
        _bundle(x[~bad], y[~bad], plot.SKY),
        _bundle(x[bad], y[bad], plot.GREY),
        *_muscle_lines(muscles, chosen.emg_uv, grid),
        _marks(session, recent, grid),
        _names(grid.starts[column[named]], -row[named], [names[each] for each in named], grid.font_px),
        _names(np.full(len(muscle_names), grid.indent), grid.muscle_y, muscle_names, grid.font_px),
    ]
    scales = [f"rows {gain_uv:g} µV", f"EMG {chosen.emg_uv:g} µV" if muscle_names else "", remark]
    return _figure(traces, "; ".join(filter(None, scales)), grid)


def _room(chosen: SignalChoices, muscles: int) -> tuple[int, int]:
    """The size of the names, and how many fit under the muscles."""
    font_px = min(max(chosen.height_px // 42, 11), 18)
    return font_px, max(2, int((chosen.height_px - _MARGIN["t"] - _MARGIN["b"]) / (1.25 * font_px)) - muscles - 1)


def _grid(chosen: SignalChoices, names: list[str], muscles: list[str]) -> _Grid:
    font_px, fit = _room(chosen, len(muscles))
    width_px = chosen.width_px - _MARGIN["l"] - _MARGIN["r"]
    columns = max(1, min(math.ceil(len(names) / fit), width_px // _NARROWEST_PX))
    rows = max(1, math.ceil(len(names) / columns))
    height = max(1.0, rows / fit, min(rows / 10, (fit - rows) / max(len(muscles), 1)))  # more, if there is room
    name_px = (0.7 * max(map(len, names + muscles), default=0) + 1) * font_px
    muscle_y = 0.5 + height * (np.arange(len(muscles))[::-1] + 0.5)
    indent = min(0.6, name_px * columns / width_px)
    return _Grid(font_px, fit, columns, rows, indent, height, muscle_y, 2 * width_px // columns)


def _figure(traces: list[Trace], title: str, grid: _Grid) -> Figure:
    ticks_s = np.array([-4, -2, 0] if grid.columns > 1 else range(-5, 1))
    xaxis = {
        "range": [0, grid.columns],
        "tickvals": (grid.starts[:, None] + (1 - grid.indent) * (1 + ticks_s / _SHOWN_S)).ravel(),
        "ticktext": [f"{at_s} s" for at_s in ticks_s] * grid.columns,
        "tickfont": {"size": 11},
        "tickangle": 0,
        "title": {"text": plot.text(title), "font": {"size": 13}},
        "zeroline": False,
        "automargin": False,
    }
    return plot.figure(traces, xaxis=xaxis, yaxis=plot.HIDDEN | {"range": [-grid.rows, grid.top + 0.5]}, margin=_MARGIN)


def _muscle_lines(muscles: Muscles, gain_uv: float, grid: _Grid) -> list[Trace]:
    """Above every column, so that a twitch stands over the EEG of the same moment."""
    emg = np.nan_to_num(muscles.last(_SHOWN_S), posinf=0, neginf=0)
    if not emg.size:
        return []
    points = min(grid.points, _MUSCLE_POINTS // emg.shape[1] // grid.columns)
    share, y = _lines((emg - np.median(emg, axis=0)) / gain_uv, muscles.rate_hz, points)
    x = np.vstack([start + (1 - grid.indent) * share for start in grid.starts])
    y = np.clip(y, -0.5, 0.5) * grid.muscle_height + grid.muscle_y[:, None]
    return [_bundle(x, np.tile(y, (grid.columns, 1)), plot.GREEN)]


def display_filter(data: Array, rate_hz: float, chosen: SignalChoices) -> Array:
    """Causal, so that the newest samples are as true as the rest. An edge beyond the rate's reach is left out."""
    low, _, high = chosen.band.removeprefix("none").partition("-")
    sections = [
        signal.butter(order, float(edge), kind, fs=rate_hz, output="sos")
        for edge, kind, order in ((low, "highpass", 2 if low == "1" else 4), (high, "lowpass", 4))
        if edge and float(edge) < rate_hz / 2
    ]
    if chosen.notch != "none":
        harmonics_hz = [hz for hz in (int(chosen.notch), 2 * int(chosen.notch)) if hz < rate_hz / 2]
        sections += [signal.tf2sos(*signal.iirnotch(hz, hz / 5, rate_hz)) for hz in harmonics_hz]
    data = signal.detrend(data, axis=0)
    return np.asarray(signal.sosfilt(np.vstack(sections), data, axis=0) if sections else data)


def _choose(session: Session, page: int, chosen: SignalChoices, muscles: list[str]) -> tuple[list[int], str]:
    """The channels under the muscles, and what there is to say of the choice."""
    stream = session.stream
    eeg, others = stream.of_kind("eeg"), stream.of_kind("eog") + stream.of_kind("ecg")
    others += stream.of_kind("emg") if session.header.emg_stream else []
    if chosen.channels.strip(", "):
        parts = [part.strip() for part in chosen.channels.split(",")]
        words = [word for part in parts for word in ([part] if stream.matches(part) else re.findall(r"\S+", part))]
        on_top = {_name(label).upper() for label in muscles}
        words = [word for word in words if _name(word).upper() not in on_top]
        missing = [word for word in words if not stream.matches(word)]
        found = dict.fromkeys(index for word in words for index in stream.matches(word))
        return list(found), f"no channel {_name(missing[0])}" if missing else ""
    if chosen.show == "all":
        return eeg + others, ""
    order = [eeg[row] for row in nearest_first([stream.channels[index] for index in eeg], coil_site(session))] + others
    if chosen.show == "near":
        return order[: min(_FEW, _room(chosen, len(muscles))[1])], ""
    pages = max(1, math.ceil(len(order) / _FEW))
    return order[page % pages * _FEW :][:_FEW], f"page {page % pages + 1} of {pages}"


def _lines(data: Array, rate_hz: float, points: int) -> tuple[Array, Array]:
    """x from 0 to 1, and y: `(channels, points at most)`. Each stretch keeps its extremes, so no spike is lost."""
    step = math.ceil(2 * len(data) / max(points, 2))
    if step > 2:
        blocks = data[len(data) % step :].reshape(len(data) // step, step, data.shape[1])
        within = np.sort(np.stack([blocks.argmin(axis=1), blocks.argmax(axis=1)], axis=1), axis=1)
        at = (len(data) % step + step * np.arange(len(blocks))[:, None, None] + within).reshape(2 * len(blocks), -1)
    else:
        at = np.broadcast_to(np.arange(len(data))[:, None], data.shape)
    share = 1 + (at.T - len(data)) / rate_hz / _SHOWN_S
    return share, np.take_along_axis(data, at, axis=0).T


def _bundle(x: Array, y: Array, colour: str) -> Trace:
    gaps = np.full((len(x), 1), np.nan)
    return plot.line(np.c_[x, gaps].ravel(), np.c_[y, gaps].ravel(), colour=colour, width=1, hoverinfo="skip")


def _names(x: Array, y: Array, names: list[str], font_px: int) -> Trace:
    text: dict[str, Any] = {"text": [f"{plot.text(name)}\N{NO-BREAK SPACE}" for name in names]}
    return plot.dots(
        x, y, mode="text", textposition="middle left", textfont={"size": font_px}, hoverinfo="skip", **text
    )


def _marks(session: Session, recent: Recent, grid: _Grid) -> Trace:
    """A line at each pulse, in each column."""
    shares = 1 + (np.array(pulse_onsets_s(session, recent.end_s - _SHOWN_S)) - recent.end_s) / _SHOWN_S
    x = (grid.starts[:, None] + (1 - grid.indent) * shares[(shares >= 0) & (shares <= 1)]).ravel()
    return _bundle(np.c_[x, x], np.tile([0.5 - grid.rows, grid.top], (len(x), 1)), plot.ORANGE)


def _name(label: str) -> str:
    name = standard_name(label)
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 5]}…{name[-4:]}"


def _round_up(value: float) -> float:
    """To 1, 2 or 5 times a power of ten, so that the scale seldom changes."""
    decade = 10.0 ** math.floor(math.log10(max(value, 1.0)))
    return next(decade * step for step in (1, 2, 5, 10) if decade * step >= value)

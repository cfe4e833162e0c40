"""The signal view: the last seconds of the muscles, and under them of the EEG in as many columns as it needs."""

import math
import re
from typing import Any

import numpy as np
from scipy import signal, stats

from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.report import plot
from closedloop.report.plot import Figure, Trace
from closedloop.report.responses import nearest_first
from closedloop.session.reader import Session
from closedloop.web.follower import RECENT_S, Recent
from closedloop.web.live import coil_site, good_channels, without_pulses
from closedloop.web.signal_choices import SignalChoices

MOST_POINTS = 12_000
_MUSCLE_POINTS = 2_000
_FEW = 8
_SHOWN_S = 5.0
_MARGIN = {"l": 4, "r": 10, "t": 4, "b": 44}
_NARROWEST_PX = 150
_LONGEST_NAME = 12


def scrolling(session: Session, recent: Recent, page: int, chosen: SignalChoices) -> Figure | None:
    time_s, data = without_pulses(session, recent, RECENT_S, referenced=chosen.reference == "average")
    if len(data) < 4:
        return None
    stream, muscles = session.stream, recent.muscles
    font_px = min(max(chosen.height_px // 42, 11), 18)
    height_px = chosen.height_px - _MARGIN["t"] - _MARGIN["b"]
    fit = max(2, int(height_px / (1.25 * font_px)) - len(muscles.labels) - 1)
    shown, remark = _choose(session, page, chosen, fit, muscles.labels)
    data = display_filter(data, recent.rate_hz, chosen)[time_s >= -_SHOWN_S]
    spread_uv = stats.median_abs_deviation(data[:, good_channels(session) or slice(None)], axis=0, scale="normal")
    gain_uv = chosen.gain_uv or _round_up(6 * float(np.median(spread_uv)))
    bad = np.array([stream.channels[index] in session.bad_channels for index in shown], bool)
    names = [_name(stream.channels[index]) + " ×" * int(own) for index, own in zip(shown, bad, strict=True)]
    muscle_names = [_name(label) for label in muscles.labels]

    # A column is one unit wide, and begins with its names. A row of EEG is one unit high.
    width_px = chosen.width_px - _MARGIN["l"] - _MARGIN["r"]
    columns = max(1, min(math.ceil(len(shown) / fit), width_px // _NARROWEST_PX))
    rows = max(1, math.ceil(len(shown) / columns))
    muscle_rows = max(1.0, rows / fit, min(rows / 10, rows * (fit / rows - 1) / max(len(muscle_names), 1)))
    top = muscle_rows * len(muscle_names)
    name_px = (0.7 * max(map(len, names + muscle_names), default=0) + 1) * font_px
    indent = min(0.6, name_px * columns / width_px)
    column, row = np.divmod(np.arange(len(shown)), rows)
    muscle_y = top + 0.5 - muscle_rows * (np.arange(len(muscle_names)) + 0.5)

    points = min(2 * width_px // columns, MOST_POINTS // max(len(shown), 1))
    x, y = _lines(data[:, shown] / gain_uv, recent.rate_hz, points, column + indent, 1 - indent)
    y = np.clip(y, -1.5, 1.5) - row[:, None]
    traces = [_bundle(x[~bad], y[~bad], plot.SKY), _bundle(x[bad], y[bad], plot.GREY)]
    if len(emg := muscles.last(_SHOWN_S)) > 1 and muscle_names:
        emg = np.nan_to_num(emg, posinf=0, neginf=0)
        emg = (emg - np.median(emg, axis=0)) / chosen.emg_uv
        x, y = _lines(emg, muscles.rate_hz, _MUSCLE_POINTS // len(muscle_y), np.array([indent]), columns - indent)
        traces.append(_bundle(x, np.clip(y, -0.5, 0.5) * muscle_rows + muscle_y[:, None], plot.GREEN))
    named = row % math.ceil(rows / fit) == 0  # of a cap too dense for the page, every second or third
    traces += [
        _names(column[named] + indent, -row[named], np.array(names, object)[named].tolist(), font_px),
        _names(np.full(len(muscle_y), indent), muscle_y, muscle_names, font_px),
    ]
    lanes = [(each + indent, 1 - indent, 0.5 - rows, 0.5) for each in range(columns)]
    marks = _marks(session, recent, lanes + [(indent, columns - indent, 0.5, top + 0.5)] * bool(top))
    scales = [f"rows {gain_uv:g} µV", *[f"EMG {chosen.emg_uv:g} µV"] * bool(top), *[remark] * bool(remark)]
    ticks_s = (-4, -2, 0) if columns > 1 else range(-5, 1)
    ticks = [start + width * (1 + at_s / _SHOWN_S) for start, width, *_ in lanes for at_s in ticks_s]
    plain = {"zeroline": False, "automargin": False}
    figure = plot.figure(
        [*traces, marks],
        xaxis=plain | {"range": [0, columns], "tickvals": ticks, "ticktext": [f"{s} s" for s in ticks_s] * columns},
        yaxis=plot.HIDDEN | {"range": [-rows, top + 1]},
        margin=_MARGIN,
        font={"size": font_px},
    )
    figure["layout"]["xaxis"] |= {"tickangle": 0, "title": {"text": plot.text("; ".join(scales)), "font": {"size": 13}}}
    figure["layout"]["xaxis"]["tickfont"] = {"size": 11}
    return figure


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


def _choose(session: Session, page: int, chosen: SignalChoices, fit: int, muscles: list[str]) -> tuple[list[int], str]:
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
        return order[: min(_FEW, fit)], ""
    pages = max(1, math.ceil(len(order) / _FEW))
    return order[page % pages * _FEW :][:_FEW], f"page {page % pages + 1} of {pages}"


def _lines(data: Array, rate_hz: float, points: int, starts: Array, width: float) -> tuple[Array, Array]:
    """x and y, each `(channels, points at most)`. Each stretch keeps its two extremes, so no spike is lost."""
    step = math.ceil(2 * len(data) / max(points, 2))
    if step > 2:
        blocks = data[len(data) % step :].reshape(len(data) // step, step, data.shape[1])
        within = np.sort(np.stack([blocks.argmin(axis=1), blocks.argmax(axis=1)], axis=1), axis=1)
        at = (len(data) % step + step * np.arange(len(blocks))[:, None, None] + within).reshape(2 * len(blocks), -1)
    else:
        at = np.broadcast_to(np.arange(len(data))[:, None], data.shape)
    share = 1 + (at.T - len(data)) / rate_hz / _SHOWN_S
    return starts[:, None] + width * share, np.take_along_axis(data, at, axis=0).T


def _bundle(x: Array, y: Array, colour: str) -> Trace:
    gaps = np.full((len(x), 1), np.nan)
    return plot.line(np.c_[x, gaps].ravel(), np.c_[y, gaps].ravel(), colour=colour, width=1, hoverinfo="skip")


def _names(x: Array, y: Array, names: list[str], font_px: int) -> Trace:
    text: dict[str, Any] = {"text": [f"{plot.text(name)}\N{NO-BREAK SPACE}" for name in names]}
    return plot.dots(
        x, y, mode="text", textposition="middle left", textfont={"size": font_px}, hoverinfo="skip", **text
    )


def _marks(session: Session, recent: Recent, lanes: list[tuple[float, float, float, float]]) -> Trace:
    """A line at each pulse, in each lane: its start, width, bottom and top."""
    shares = [1 + (trial.onset - recent.end_s) / _SHOWN_S for trial in session.trials[-50:] if trial.given]
    lines = [(start + width * share, *ends) for start, width, *ends in lanes for share in shares if 0 <= share <= 1]
    table = np.array(lines).reshape(-1, 3)
    return _bundle(table[:, [0, 0]], table[:, 1:], plot.ORANGE)


def _name(label: str) -> str:
    name = standard_name(label)
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 5]}…{name[-4:]}"


def _round_up(value: float) -> float:
    """To 1, 2 or 5 times a power of ten, so that the scale seldom changes."""
    decade = 10.0 ** math.floor(math.log10(max(value, 1.0)))
    return next(decade * step for step in (1, 2, 5, 10) if decade * step >= value)

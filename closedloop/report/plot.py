"""The few pieces that every figure is made of."""

import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic_core import to_json

from closedloop.core.arrays import Array

Figure = dict[str, Any]
Trace = dict[str, Any]

# Okabe and Ito's colours, which stay apart for colour-blind eyes, on a dark page and on a light one.
SKY, ORANGE, GREEN, PURPLE, VERMILION, BLUE = "#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#0072b2"
GREY = "#8c8c8c"
COLOURS = (SKY, ORANGE, GREEN, PURPLE, VERMILION, BLUE, GREY)
DIVERGING = [[0, BLUE], [0.5, "#f2f2f2"], [1, VERMILION]]
RISING = [[0, "#e8e8e8"], [0.5, ORANGE], [1, VERMILION]]
SEQUENTIAL = "Viridis"
HIDDEN = {"visible": False}
RADII = {"angle": -50, "tickangle": -50, "nticks": 3}
"""A polar plot's radial labels: upright, and off the angles that have labels of their own."""
NAMES = {"autotickangles": [0, -30, -90], "ticklabeloverflow": "allow"}
"""For an x axis of names. Left to itself, Plotly slants them to the right and hides those that then reach the edge."""
_DASHES = ("solid", "dash", "dot")
_ROW_GAP = 0.3  # of the distance from one stacked row to the next
_DIGITS = 4
_UNITS = {"deg": "°", "uv": "µV"}


def figure(traces: Sequence[Trace], x: str = "", y: str = "", **layout: Any) -> Figure:
    for name, title in (("xaxis", x), ("yaxis", y)):
        if title:
            layout[name] = titled(title, **layout.get(name, {}))
    return {"data": list(traces), "layout": layout}


def titled(title: str, **fields: Any) -> dict[str, Any]:
    return {"title": {"text": text(title)}, **fields}


def text(words: object) -> str:
    """Plotly reads some tags and templates in a label, and a user's name must stay text."""
    return html.escape(str(words), quote=False).replace("%{", "%&#123;")


def axis_title(name: str) -> str:
    """`x_mm` as `x, mm`."""
    label, _, unit = name.partition("_")
    return f"{label}, {_UNITS.get(unit, unit)}" if unit else label


def style(number: int) -> dict[str, Any]:
    """Colour and dash of the nth line."""
    return {"colour": COLOURS[number % len(COLOURS)], "dash": _DASHES[number // len(COLOURS) % len(_DASHES)]}


def line(
    x: Any, y: Any, name: str = "", colour: str = SKY, width: float = 3, dash: str = "solid", **more: Any
) -> Trace:
    return _scatter(x, y, name, mode="lines", line={"color": colour, "width": width, "dash": dash}, **more)


def dots(
    x: Any, y: Any, name: str = "", colour: Any = SKY, size: Any = 10, symbol: str = "circle", **more: Any
) -> Trace:
    marker = {"color": colour, "size": size, "symbol": symbol, **more.pop("marker", {})}
    return _scatter(x, y, name, **({"mode": "markers", "marker": marker} | more))


def band(x: Any, low: Any, high: Any, name: str = "", colour: str = SKY, **more: Any) -> Trace:
    x = np.asarray(x)
    outline = line(np.r_[x, x[::-1]], np.r_[low, np.asarray(high)[::-1]], name, colour, 0, **more)
    return outline | {"fill": "toself", "fillcolor": faint(colour), "hoverinfo": "skip"}


def bundle(x: Array, rows: Array, name: str = "", colour: str = GREY, width: float = 1) -> Trace:
    """Many lines as one trace, which draws far faster."""
    gaps = np.full((len(rows), 1), np.nan)
    return line(np.tile(np.r_[x, np.nan], len(rows)), np.c_[rows, gaps].ravel(), name, colour, width, hoverinfo="skip")


def polar(trace: Trace) -> Trace:
    """The same, with x as the angle in degrees and y as the radius."""
    rest = {key: value for key, value in trace.items() if key not in ("x", "y")}
    return rest | {"type": "scatterpolar", "theta": trace["x"], "r": trace["y"]}


def colour_bar(title: str) -> dict[str, Any]:
    return {"title": {"text": text(title), "side": "right"}, "thickness": 14}


def heatmap(x: Any, y: Any, z: Any, title: str, **more: Any) -> Trace:
    return {"type": "heatmap", "x": x, "y": y, "z": z, "colorscale": SEQUENTIAL, "colorbar": colour_bar(title), **more}


def span(start: float, end: float, colour: str = GREY, label: str = "") -> dict[str, Any]:
    """A shaded stretch of the x axis."""
    shape = {"type": "rect", "x0": start, "x1": end, "y0": 0, "y1": 1, "yref": "paper", "layer": "below"}
    named = {"label": {"text": text(label), "textposition": "top center"}} if label else {}
    return shape | {"fillcolor": faint(colour), "line": {"width": 0}} | named


def upright(x: float, colour: str = GREY, dash: str = "dot") -> dict[str, Any]:
    line = {"color": colour, "width": 2, "dash": dash}
    return {"type": "line", "x0": x, "x1": x, "y0": 0, "y1": 1, "yref": "paper", "line": line}


def caption(words: str, **place: Any) -> dict[str, Any]:
    """Placed in fractions of the plot's area."""
    return {"text": text(words), "xref": "paper", "yref": "paper", "showarrow": False, "borderpad": 0, **place}


def compass(labels: dict[int, str], *, clockwise: bool) -> dict[str, Any]:
    """A polar plot's angles. The label of 0°, at the top, says which way they run."""
    ticks = {angle: f"{angle}° {labels.get(angle, '')}".strip() for angle in (0, 90, 180, 270)}
    ticks[0] += ", clockwise ↻" if clockwise else ", anticlockwise ↺"
    direction = "clockwise" if clockwise else "counterclockwise"
    return {"rotation": 90, "direction": direction, "tickvals": list(ticks), "ticktext": list(ticks.values())}


def stacked(rows: Sequence[tuple[str, Sequence[Trace]]], x: str, **layout: Any) -> Figure:
    """Plots above one another on one x axis. Their titles stand above them, so low rows have room too."""
    traces, titles = [], []
    pitch = 1 / (len(rows) - _ROW_GAP)
    for number, (title, own) in enumerate(rows):
        suffix, top = str(number + 1) if number else "", 1 - number * pitch
        traces += [trace | {"yaxis": f"y{suffix}"} for trace in own]
        axis = {"domain": [max(0, top - (1 - _ROW_GAP) * pitch), top], "nticks": 4 if len(rows) > 1 else 6}
        layout[f"yaxis{suffix}"] = axis | layout.get(f"yaxis{suffix}", {})
        titles.append(caption(title, x=0, y=top, xanchor="left", yanchor="bottom"))
    layout["annotations"] = [*titles, *layout.get("annotations", [])]
    layout["xaxis"] = {"anchor": f"y{len(rows) if len(rows) > 1 else ''}", **layout.get("xaxis", {})}
    return figure(traces, x, **layout)


def faint(colour: str) -> str:
    return f"rgba({', '.join(str(int(colour[at : at + 2], 16)) for at in (1, 3, 5))}, 0.25)"


def as_json(value: Any) -> bytes:
    """Arrays keep a few digits, and NaN becomes a break in the line."""
    return to_json(value, inf_nan_mode="null", fallback=_plain)


def _scatter(x: Any, y: Any, name: str, **fields: Any) -> Trace:
    return {"type": "scatter", "x": x, "y": y, "name": text(name), "showlegend": bool(name), **fields}


def _plain(value: Any) -> Any:
    array = np.asarray(value)
    if array.dtype.kind == "f":
        largest = np.abs(array[np.isfinite(array)]).max(initial=1e-30)
        array = array.astype(float).round(_DIGITS - math.floor(math.log10(largest)))
    return array.tolist()

"""The head from above, nose up."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.interpolate import RBFInterpolator

from closedloop.core.arrays import Array
from closedloop.dsp import head
from closedloop.report import plot
from closedloop.report.plot import Figure, Trace

_GRID = 61
_ROW = 12
_OUTLINE = 1.12


def flatten(directions: Array) -> Array:
    """From unit vectors to the plane, with the distance from the vertex kept: 1 is a quarter of a turn."""
    radius = np.arccos(np.clip(directions[:, 2], -1, 1)) / (np.pi / 2)
    angle = np.arctan2(directions[:, 1], directions[:, 0])
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


def places(labels: Sequence[str]) -> Array:
    """`(channels, 2)`. Those with no 10-05 position stand in rows under the head."""
    known = np.array([head.has_position(label) for label in labels], bool)
    at, number = np.empty((len(labels), 2)), np.arange(np.count_nonzero(~known))
    at[~known] = np.c_[(number % _ROW / (_ROW - 1) - 0.5) * 2 * _OUTLINE, -1.5 - 0.2 * (number // _ROW)]
    if known.any():
        at[known] = flatten(head.directions([label for label in labels if head.has_position(label)]))
    return at


def outline(offset: float = 0.0) -> Trace:
    angle = np.radians(np.linspace(97, 443, 80))
    x, y = _OUTLINE * np.r_[0, np.cos(angle), 0], _OUTLINE * np.r_[1.12, np.sin(angle), 1.12]
    return plot.line(x + offset, y, colour=plot.GREY, width=2, hoverinfo="skip")


def on_head(traces: Sequence[Trace], **layout: Any) -> Figure:
    return plot.figure(traces, xaxis=plot.HIDDEN, yaxis=plot.HIDDEN | {"scaleanchor": "x"}, **layout)


def topographies(labels: Sequence[str], maps: dict[str, Array], unit: str, *, signed: bool = True) -> Figure | None:
    """Heads side by side on one scale, each under its name. `maps` hold a value per label."""
    values = np.array(list(maps.values()))
    used = np.array([head.has_position(label) for label in labels]) & np.isfinite(values).all(axis=0)
    at, first = np.unique(places(labels)[used], axis=0, return_index=True)
    if len(at) < 4:
        return None
    values, grid = values[:, used][:, first], np.linspace(-_OUTLINE, _OUTLINE, _GRID)
    points = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
    # Linear, since a smoother spline overshoots between and beyond the electrodes.
    fields = RBFInterpolator(at, values.T, kernel="linear")(points)
    fields[np.hypot(*points.T) > _OUTLINE] = np.nan
    most = float(np.abs(values).max()) or 1.0
    scale = {"zmin": -most, "colorscale": plot.DIVERGING} if signed else {"zmin": float(values.min())}
    traces, titles = [], []
    for number, (name, own) in enumerate(zip(maps, fields.T, strict=True)):
        offset = 2.5 * number
        traces += [
            plot.heatmap(grid + offset, grid, own.reshape(_GRID, -1), unit, zmax=most, showscale=not number, **scale)
            | {"hoverinfo": "skip", "zsmooth": "best"},
            outline(offset),
            plot.dots(at[:, 0] + offset, at[:, 1], colour="#333333", size=3, hoverinfo="text")
            | {"text": [plot.text(label) for label in np.array(labels)[used][first]]},
        ]
        titles.append({"x": offset, "y": -1.4, "text": plot.text(name), "showarrow": False})
    return on_head(traces, annotations=titles)

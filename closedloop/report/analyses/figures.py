"""What the four reports draw alike."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from closedloop.analysis.evoked import LEAST_RATIO, PersonResponse, ResponseTest, described
from closedloop.core.arrays import Array
from closedloop.dsp import head
from closedloop.report import plot, scalp
from closedloop.report.page import Section, Table
from closedloop.report.plot import Figure, Trace

_OPEN_ROWS, _MOST_ROWS = 15, 300
_PER_ROW = 5
_APART = 2.9
_MOST_TICKS = 24


def table_of(rows: Sequence[Any], title: str = "", *, without: Sequence[str] = ()) -> list[Table]:
    """Of dataclasses. A long one starts closed, and the longest are whole only in their own file."""
    if not rows:
        return []
    names = [field.name for field in fields(rows[0]) if field.name not in without]
    cells = [[_shown(getattr(row, name)) for name in names] for row in rows[:_MOST_ROWS]]
    count = f"{len(rows)} rows" if len(rows) <= _MOST_ROWS else f"the first {_MOST_ROWS} of {len(rows)} rows"
    return [Table(names, cells, f"{title}: {count}" if len(rows) > _OPEN_ROWS else "")]


def _shown(value: Any) -> Any:
    if isinstance(value, list):
        return ", ".join(f"{each:.3g}" if isinstance(each, float) else each for each in value)
    return ("no", "yes")[value] if isinstance(value, bool) else value


def from_above(places_mm: Array) -> Array:
    return np.asarray((places_mm - head.sphere_mm()[0])[:, :2] / (0.85 * head.sphere_mm()[1]))


def region_maps(
    places_mm: Array | None,
    labels: Sequence[str],
    maps: dict[str, Array],
    unit: str,
    *,
    signed: bool = False,
    rings: Array | None = None,
) -> Figure:
    """Heads from above, with a dot for each region; with no places, a row for each map. `rings` mark some dots."""
    values = np.array(list(maps.values()))
    most = float(np.abs(values).max()) or 1.0
    if places_mm is None:
        scale = {"zmin": -most, "zmax": most, "colorscale": plot.DIVERGING} if signed else {}
        trace = plot.heatmap(np.arange(len(labels)), [*map(plot.text, maps)], values, unit, **scale)
        return plot.figure(
            [trace], xaxis=ticks(labels), yaxis={"autorange": "reversed", "type": "category"}, meta="wide"
        )
    at, per_row = from_above(places_mm), _PER_ROW if len(maps) > 6 else min(3, len(maps))
    colours = {"cmin": -most * signed, "cmax": most, "colorscale": plot.DIVERGING if signed else plot.RISING}
    size, traces, titles = float(np.clip(480 / per_row / np.sqrt(len(at)), 4, 16)), [], []
    for number, (name, own) in enumerate(maps.items()):
        shift = _APART * np.array([number % per_row, -(number // per_row)])
        order, outline = np.argsort(np.abs(own)), scalp.outline(shift[0])
        ringed = np.zeros(len(at)) if rings is None else 2.0 * rings[number][order]
        marker = colours | {
            "showscale": not number,
            "colorbar": plot.colour_bar(unit),
            "line": {"width": ringed, "color": "black"},
        }
        text = [plot.text(labels[region]) for region in order] if labels else None
        x, y = (at[order] + shift).T
        traces += [
            outline | {"y": outline["y"] + shift[1]},
            plot.dots(x, y, colour=own[order], size=size, marker=marker, text=text),
        ]
        titles.append({"x": shift[0], "y": shift[1] - 1.35, "text": plot.text(name), "showarrow": False})
    wide = {"meta": "wide", "height": 60 + 260 * -(-len(maps) // per_row)} if len(maps) > 1 else {}
    return scalp.on_head(traces, annotations=titles, **wide)


def matrix(
    values: Array,
    labels: Sequence[str],
    unit: str,
    rows: str,
    columns: str,
    *,
    signed: bool = False,
    among: Array | None = None,
) -> Figure:
    """`among` holds all the matrices that this one is compared with, itself too. They share one colour scale."""
    most = float(np.quantile(np.abs(values if among is None else among), 0.995)) or 1.0
    scale = {"zmin": -most, "zmax": most, "colorscale": plot.DIVERGING} if signed else {"zmin": 0, "zmax": most}
    trace = plot.heatmap(np.arange(len(labels)), np.arange(len(labels)), values, unit, **scale)
    return plot.figure(
        [trace], columns, rows, xaxis=ticks(labels), yaxis=ticks(labels) | {"autorange": "reversed"}, height=440
    )


def ticks(labels: Sequence[str]) -> dict[str, Any]:
    """Long names would leave no room for the plot, so those regions go by their index."""
    if max(map(len, labels)) > 12:
        return {}
    shown = range(0, len(labels), 1 + len(labels) // _MOST_TICKS)
    return {"tickvals": list(shown), "ticktext": [plot.text(labels[at]) for at in shown]}


def bars(
    names: Sequence[str],
    values: Sequence[float],
    name: str = "",
    colour: Any = plot.SKY,
    *,
    errors: Sequence[float | None] | None = None,
) -> Trace:
    """Each of the `errors` is drawn to both sides of its bar's end. The caption should say what they are."""
    whiskers = {} if errors is None else {"error_y": {"type": "data", "array": list(errors), "thickness": 1.5}}
    return whiskers | {
        "type": "bar",
        "x": [*map(plot.text, names)],
        "y": values,
        "name": plot.text(name),
        "showlegend": bool(name),
        "marker": {"color": colour},
    }


def said_response(test: ResponseTest) -> str:
    if test.found is None:
        return "whether there is a response could not be tested"
    return f"{'a' if test.found else 'no'} response stands out from the noise: {described(test)}"


def response_section(test: ResponseTest, people: list[PersonResponse]) -> Section:
    note = (
        "The ratio is the average's amplitude after the pulse over that before it. "
        f"Amico et al. 2017 left out people below {LEAST_RATIO}."
    )
    said = said_response(test)
    return Section("Is there a response?", [f"{said[0].upper()}{said[1:]}.", note], tables=table_of(people, "People"))


def said_p(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"

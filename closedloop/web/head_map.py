"""Each channel's grade, on the head and as a table."""

from typing import Any

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.dsp import head
from closedloop.dsp.grades import GRADED_S, WORST_FIRST, ChannelGrade, grade_channels
from closedloop.report import plot, scalp
from closedloop.report.plot import Figure
from closedloop.session.reader import Session
from closedloop.web.follower import Recent
from closedloop.web.signal_choices import Room

# Each grade has a shape of its own, as well as a colour.
_MARKS = {
    "good": (plot.SKY, "circle", "●"),
    "fair": ("#f0e442", "diamond-open", "◇"),
    "poor": (plot.ORANGE, "triangle-up", "▲"),
    "flat": (plot.PURPLE, "square", "■"),
    "bad": (plot.VERMILION, "x", "✕"),
    "unknown": (plot.GREY, "circle-open", "○"),
}
_LEGEND_PX = 44
_EDGE = 0.16
_SIDES = ((0, -1), (0, 1), (1, 0), (-1, 0), (1, -1), (-1, -1), (1, 1), (-1, 1))


def grades(session: Session, recent: Recent) -> list[ChannelGrade]:
    means = recent.last(GRADED_S)
    start_s = recent.end_s - len(means) / recent.rate_hz
    pulses_s = [trial.onset - start_s for trial in session.trials[-400:] if trial.given]
    return grade_channels(session.stream, means, pulses_s, session.bad_channels)


def table(session: Session, recent: Recent) -> dict[str, Any]:
    """The worst first, and within a grade those that have no place on the head."""
    graded = sorted(
        grades(session, recent), key=lambda each: (WORST_FIRST.index(each.grade), head.has_position(each.label))
    )
    rows = [
        {
            "label": each.label,
            "name": f"{_MARKS[each.grade][2]} {standard_name(each.label)}",
            "grade": each.grade,
            "figures": each.figures,
            "remark": "; ".join(
                [each.verdict] * (each.grade != "good") + ["no position"] * (not head.has_position(each.label))
            ),
        }
        for each in graded
    ]
    return {"mains_hz": next((each.mains_hz for each in graded if each.mains_hz), None), "rows": rows}


def quality(session: Session, recent: Recent, room: Room) -> Figure | None:
    if not (graded := grades(session, recent)):
        return None
    at = scalp.places([each.label for each in graded])
    outline = [scalp.outline() | {"opacity": 0.4}] * any(head.has_position(each.label) for each in graded)
    drawn = np.vstack([at, *(np.c_[each["x"], each["y"]] for each in outline)])
    low, high = drawn.min(axis=0) - _EDGE, drawn.max(axis=0) + _EDGE
    size_px = np.array([room.width_px, room.height_px - _LEGEND_PX])
    unit_px = float((size_px / (high - low)).min())
    font_px, mark_px = int(np.clip(unit_px / 15, 10, 16)), float(np.clip(unit_px / 13, 7, 18))
    traces = list(outline)
    for grade, (colour, symbol, _) in _MARKS.items():
        rows = [row for row, each in enumerate(graded) if each.grade == grade]
        size = mark_px * (0.7 if grade in ("good", "fair", "unknown") else 1.0)
        traces.append(
            plot.dots(at[rows, 0], at[rows, 1], f"{len(rows)} {grade}", colour, size, symbol, hoverinfo="text")
            | {"customdata": [graded[row].label for row in rows], "hovertext": [_hover(graded[row]) for row in rows]}
        )
    middle = (low + high) / 2
    places = _name_places(graded, (at - middle) * unit_px, size_px / 2, font_px, mark_px)
    names = [plot.text(standard_name(graded[row].label)) for row in places]
    x, y = (np.array(list(places.values())).reshape(-1, 2) / unit_px + middle).T
    traces.append(plot.dots(x, y, mode="text", text=names, textfont={"size": font_px}, hoverinfo="skip"))
    ranges = np.c_[middle - size_px / 2 / unit_px, middle + size_px / 2 / unit_px]
    return plot.figure(
        traces,
        xaxis=plot.HIDDEN | {"range": ranges[0]},
        yaxis=plot.HIDDEN | {"range": ranges[1]},
        margin={"l": 0, "r": 0, "t": _LEGEND_PX, "b": 0, "autoexpand": False},
        legend={"orientation": "h", "x": 0, "y": 1, "yref": "container", "yanchor": "top", "font": {"size": 12}},
        showlegend=True,
    )


def _hover(each: ChannelGrade) -> str:
    noise, mains, offset = each.figures
    name = plot.text(f"{standard_name(each.label)}, {each.verdict}")
    return f"{name}<br>noise {noise} µV, mains {mains} µV, offset {offset} mV"


def _name_places(
    graded: list[ChannelGrade], at_px: Array, reach_px: Array, font_px: int, mark_px: float
) -> dict[int, Array]:
    """By row, the middle of each name that covers no other name and no mark. The worst channels choose first."""
    centres, halves = at_px, np.full(at_px.shape, 0.35 * mark_px)
    places = {}
    for row in sorted(range(len(graded)), key=lambda row: WORST_FIRST.index(graded[row].grade)):
        half = font_px * np.array([0.34 * len(standard_name(graded[row].label)) + 0.05, 0.6])
        for side in _SIDES:
            centre = at_px[row] + (half + 0.45 * mark_px) * side
            covers = (np.abs(centres - centre) < halves + half).all(axis=1).any()
            if not covers and (np.abs(centre) + half <= reach_px).all():
                centres, halves, places[row] = np.vstack([centres, centre]), np.vstack([halves, half]), centre
                break
    if len(places) < 0.8 * len(graded):  # a scatter of names would only hide those that matter
        return {row: place for row, place in places.items() if graded[row].grade not in ("good", "unknown")}
    return places

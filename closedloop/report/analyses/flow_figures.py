"""The figures of `flow`."""

import numpy as np

from closedloop.analysis.directed_flow.results import Change, FlowResult
from closedloop.analysis.directed_flow.sites import STIMULATED
from closedloop.core.arrays import Array
from closedloop.report import plot
from closedloop.report.analyses.figures import bars, region_maps, ticks
from closedloop.report.plot import Figure, Trace


def change_maps(result: FlowResult, changes: list[Change]) -> Figure:
    keys = [(band, window) for window in list(result.windows_s)[1:] for band in result.bands]
    rows = [[row for row in changes if (row.band, row.window) == key] for key in keys]
    maps = {
        ", ".join(key): np.array([row.value - row.baseline for row in own]) for key, own in zip(keys, rows, strict=True)
    }
    rings = np.array([[bool(row.significant) for row in own] for own in rows])
    return region_maps(result.centroids_mm, result.regions, maps, "change", signed=True, rings=rings)


def by_region(result: FlowResult, course: Array, control: Array, unit: str) -> Figure:
    """Of `(times, regions)`, less the control, which takes out the filter's learning."""
    most = float(np.abs(course - control).max()) or 1.0
    scale = {"zmin": -most, "zmax": most, "colorscale": plot.DIVERGING}
    trace = plot.heatmap(1e3 * result.times_s, np.arange(len(result.regions)), (course - control).T, unit, **scale)
    return plot.figure([trace], "time, ms", "region", yaxis=ticks(result.regions), shapes=[plot.upright(0)])


def tested(result: FlowResult) -> Figure:
    rows = [row for row in result.graph if row.measure == "structure"]
    values = {"baseline": [(row.baseline, row.baseline_sem) for row in rows if row.window == "post"]}
    for row in rows:
        values.setdefault(row.window, []).append((row.value, row.value_sem))
    traces = [
        bars(result.bands, [value for value, _ in own], name, colour, errors=[error for _, error in own])
        for (name, own), colour in zip(values.items(), (plot.GREY, plot.SKY, plot.BLUE), strict=False)
    ]
    return plot.figure(traces, y="correlation", xaxis={"type": "category"})


def structure(result: FlowResult) -> Figure:
    times_ms, rows = 1e3 * result.times_s[[0, -1]], []
    for at, row in enumerate(result.structure):
        nulls = [
            plot.band(times_ms, [low] * 2, [high] * 2, "" if at else name, colour)
            for name, low, high, colour in (
                ("permuted links", row.chance_low, row.chance_high, plot.GREY),
                ("distance alone", row.distance_low, row.distance_high, plot.GREEN),
            )
            if low is not None
        ]
        courses = _curves(
            result,
            (at,),
            (result.structure_course, result.structure_course_sem),
            (result.structure_control, result.structure_control_sem),
        )
        rows.append((row.band, nulls + courses))
    return _over_time(rows)


def one_region(result: FlowResult, region: str) -> Figure:
    course = result.region_structure_course, result.region_structure_course_sem
    control, column = (result.region_structure_control, None), result.regions.index(region)
    return _over_time(
        [(band, _curves(result, (at, slice(None), column), course, control)) for at, band in enumerate(result.bands)]
    )


def site_spectra(result: FlowResult) -> Figure:
    traces = []
    for number, site in enumerate(dict.fromkeys(row.site for row in result.site_spectra)):
        rows = [row for row in result.site_spectra if row.site == site]
        names, change = [row.band for row in rows], [row.value - row.baseline for row in rows]
        traces.append(bars(names, change, site, plot.style(number)["colour"], errors=[row.change_sem for row in rows]))
    differing = {row.band for row in result.site_differences if row.significant and row.region == STIMULATED}
    stars = [{"x": band, "y": 1, "yref": "paper", "text": "*", "showarrow": False} for band in sorted(differing)]
    return plot.figure(traces, y="change of out-degree", annotations=stars, meta="wide")


def _curves(
    result: FlowResult,
    at: tuple[int | slice, ...],
    course: tuple[Array | None, Array | None],
    control: tuple[Array | None, Array | None],
) -> list[Trace]:
    """Each with its error, and broken between the windows. Only the first band's are named in the legend."""
    traces = []
    for name, (values, errors), colour, dash in (
        ("control, no pulse", control, plot.ORANGE, "dot"),
        ("around the pulse", course, plot.SKY, "solid"),
    ):
        for number, part in enumerate(np.array_split(np.arange(len(result.times_s)), len(result.windows_s))):
            if values is None:
                continue
            times_ms, own = 1e3 * result.times_s[part], values[at][part]
            if errors is not None:
                traces.append(plot.band(times_ms, own - errors[at][part], own + errors[at][part], colour=colour))
            traces.append(plot.line(times_ms, own, "" if number or at[0] else name, colour, dash=dash))
    return traces


def _over_time(rows: list[tuple[str, list[Trace]]]) -> Figure:
    return plot.stacked(rows, "time, ms", shapes=[plot.upright(0)], meta="wide", height=180 + 130 * len(rows))

"""The report of `flow`."""

from collections import Counter

import numpy as np

from closedloop.analysis.directed_flow.analysis import FlowResult
from closedloop.report import plot
from closedloop.report.analyses.figures import matrix, region_maps, table_of, ticks
from closedloop.report.page import Section
from closedloop.report.plot import Figure

TITLE = "directed connectivity over time (Amico et al. 2017)"


def summary(result: FlowResult) -> list[str]:
    windows = ", ".join(
        f"{name} {1e3 * start:.0f} to {1e3 * end:.0f} ms" for name, (start, end) in result.windows_s.items()
    )
    lines = [f"{len(result.regions)} regions, {sum(result.trials.values())} trials or averages; {windows}"]
    changed = Counter(row.band for row in result.out_degree if row.significant and row.window == "post")
    for band in result.bands:
        rise = max(
            (row for row in result.out_degree if (row.band, row.window) == (band, "post")),
            key=lambda row: row.value - row.baseline,
        )
        tested = "" if rise.p is None else f"{changed[band]} regions change their out-degree after the pulse; "
        lines.append(f"{band}: {tested}it rises most in {rise.region}, from {rise.baseline:.2f} to {rise.value:.2f}")
    return lines + [
        f"{row.band}: correlation with the connectome {row.baseline:.3f} before the pulse and {row.after:.3f} after "
        f"(chance: {row.chance_low:.3f} to {row.chance_high:.3f})"
        for row in result.structure
    ]


def sections(result: FlowResult) -> list[Section]:
    degree = {
        "The change of out-degree from the baseline. Rings mark what is significant after FDR.": _degree_maps(result),
        **{f"Out-degree over time, {band}.": _course(result, at) for at, band in enumerate(result.bands)},
    }
    flows = {
        f"swADTF, {band}, {window}.": matrix(result.flows[at, number], result.regions, "swADTF", "to", "from")
        for at, band in enumerate(result.bands)
        for number, window in enumerate(list(result.windows_s)[:2])
    }
    by_region = table_of([row for row in result.graph_by_region if row.significant], "Significant in single regions")
    caption = (
        "The mean correlation of each region's inflow with its row of the connectome. Grey: 95% of permuted baselines."
    )
    return [
        Section(
            "Out-degree",
            figures=degree,
            tables=table_of([row for row in result.out_degree if row.significant], "Significant"),
        ),
        Section("Structure and function", figures={caption: _structure(result)}, tables=table_of(result.structure)),
        Section("Graph measures", tables=table_of(result.graph, "The whole graph") + by_region),
        Section("Flow", figures=flows),
    ]


def _degree_maps(result: FlowResult) -> Figure:
    keys = [(band, window) for window in list(result.windows_s)[1:] for band in result.bands]
    rows = [[row for row in result.out_degree if (row.band, row.window) == key] for key in keys]
    maps = {
        ", ".join(key): np.array([row.value - row.baseline for row in own]) for key, own in zip(keys, rows, strict=True)
    }
    rings = np.array([[bool(row.significant) for row in own] for own in rows])
    return region_maps(result.centroids_mm, result.regions, maps, "change", signed=True, rings=rings)


def _course(result: FlowResult, band: int) -> Figure:
    trace = plot.heatmap(
        1e3 * result.times_s, np.arange(len(result.regions)), result.out_degree_course[band].T, "out-degree"
    )
    return plot.figure([trace], "time, ms", "region", yaxis=ticks(result.regions), shapes=[plot.upright(0, "white")])


def _structure(result: FlowResult) -> Figure | None:
    if result.structure_course is None:
        return None
    times_ms, ones = 1e3 * result.times_s, np.ones(len(result.times_s))
    rows = [
        (
            row.band,
            [
                plot.band(times_ms, row.chance_low * ones, row.chance_high * ones, colour=plot.GREY),
                plot.line(times_ms, course, **plot.style(at)),
            ],
        )
        for at, (row, course) in enumerate(zip(result.structure, result.structure_course, strict=True))
    ]
    return plot.stacked(rows, "time, ms", shapes=[plot.upright(0)], meta="wide", height=480)

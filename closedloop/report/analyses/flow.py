"""The report of `flow`."""

from collections import Counter

import numpy as np

from closedloop.analysis.directed_flow.results import Change, FlowResult, Structure
from closedloop.report.analyses import flow_figures as draw
from closedloop.report.analyses.figures import matrix, region_maps, said_p, table_of
from closedloop.report.page import Section, Table

TITLE = "directed connectivity over time (Amico et al. 2017)"
_NULLS = (
    "Two nulls say what the correlation means. Permuting all links freely gives about 0, and any flow that falls with "
    "distance exceeds that, as leakage between near sources does. The other swaps the connectome's weights only among "
    "pairs that are about equally far apart. A value within it shows nothing that distance does not explain. A value "
    "above it shows that the flow follows this connectome's own pattern, or leakage that distance does not describe."
)


def summary(result: FlowResult) -> list[str]:
    windows = ", ".join(
        f"{name} {1e3 * start:.0f} to {1e3 * end:.0f} ms" for name, (start, end) in result.windows_s.items()
    )
    lines = [f"{len(result.regions)} regions, {sum(result.trials.values())} trials or averages; {windows}"]
    if result.units > 1:
        lines.append(f"± is the standard error across {_units(result)}")
    changed = Counter(row.band for row in result.out_degree if row.significant and row.window == "post")
    for band in result.bands:
        rise = _largest_rise(result.out_degree, band)
        tested = "" if rise.p is None else f"{changed[band]} regions change their out-degree after the pulse; "
        verdict = "not tested" if rise.p_fdr is None else f"{said_p(rise.p_fdr)} after FDR"
        lines.append(
            f"{band}: {tested}it rises most in {rise.region}, from {_spread(rise.baseline, rise.baseline_sem)} to "
            f"{_spread(rise.value, rise.value_sem)} ({verdict})"
        )
    lines += map(_said_structure, result.structure)
    if differences := [row.significant for row in result.site_differences if row.p is not None]:
        lines.append(f"sites: {sum(map(bool, differences))} of {len(differences)} changes of out-degree differ")
    return lines


def sections(result: FlowResult) -> list[Section]:
    degree = {
        "The change of out-degree from the baseline. Rings mark what is significant after FDR.": draw.change_maps(
            result, result.out_degree
        ),
        **{
            f"Out-degree over time, {band}, less the control.": draw.by_region(
                result, result.out_degree_course[at], result.out_degree_control[at], "out-degree"
            )
            for at, band in enumerate(result.bands)
            if result.out_degree_control is not None
        },
    }
    flows = {
        f"swADTF, {band}, {window}.": matrix(own[number], result.regions, "swADTF", "to", "from", among=own)
        for band, own in zip(result.bands, result.flows[:, :2], strict=True)
        for number, window in enumerate(list(result.windows_s)[:2])
    }
    significant, by_region = (
        [row for row in rows if row.significant] for rows in (result.out_degree, result.graph_by_region)
    )
    return [
        Section("Out-degree", [_control(result)], degree, table_of(significant, "Significant")),
        *_structure_sections(result),
        *_site_sections(result),
        Section(
            "Graph measures",
            tables=table_of(result.graph, "The whole graph") + table_of(by_region, "Significant in single regions"),
        ),
        Section("Flow", ["A band's two matrices share one colour scale."], flows),
    ]


def _structure_sections(result: FlowResult) -> list[Section]:
    if result.structural_degree is None:
        return []
    errors = f"one standard error across {_units(result)}"
    whole = {
        f"The tested values: the correlation with the connectome in each window, with {errors}.": draw.tested(result),
        "The mean correlation of each region's inflow with its row of the connectome. "
        f"Its shading is {errors}, and a null's is 95% of its draws.": draw.structure(result),
    }
    degree = result.structural_degree - result.structural_degree.mean()
    local = {
        "Structural degree: the sum of each region's connections, as a z-score.": region_maps(
            result.centroids_mm, result.regions, {"degree": degree / (np.std(degree) or 1.0)}, "z", signed=True
        ),
        "The change of each region's own correlation. Rings mark what is significant after FDR.": draw.change_maps(
            result, result.structure_by_region
        ),
    }
    if result.region_structure_course is not None and result.region_structure_control is not None:
        for at, band in enumerate(result.bands):
            local[f"Each region's correlation over time, {band}, less the control."] = draw.by_region(
                result, result.region_structure_course[at], result.region_structure_control[at], "correlation"
            )
    stimulated = {
        f"The correlation of {site}, a stimulated region, with {errors}.": draw.one_region(result, site)
        for site in dict.fromkeys(row.site for row in result.site_spectra)
    }
    changed = table_of([row for row in result.structure_by_region if row.significant], "Significant")
    return [
        Section("Structure and function", [_NULLS], whole, [_structure_table(result)]),
        Section("Structure by region", figures=local | stimulated, tables=changed),
    ]


def _structure_table(result: FlowResult) -> Table:
    """A column for each band, as a row would be too wide for the page."""
    [wide] = table_of(result.structure)
    [bands, *rows] = ([name, *values] for name, *values in zip(wide.columns, *wide.rows, strict=True))
    return Table(bands, rows)


def _site_sections(result: FlowResult) -> list[Section]:
    caption = (
        "The change of each stimulated region's out-degree, in narrow bands, with one standard error. "
        "A star marks where sites differ after FDR."
    )
    differences = table_of([row for row in result.site_differences if row.significant], "Significant differences")
    return [Section("Sites", [], {caption: draw.site_spectra(result)}, differences)] if result.site_spectra else []


def _control(result: FlowResult) -> str:
    start_s, end_s = result.control_s or result.windows_s["baseline"]
    return (
        "Each window has a filter of its own, which goes on learning within it. Courses therefore drift, and step "
        f"between windows, with no pulse too. The control shows how much: it is the course from {1e3 * start_s:.0f} to "
        f"{1e3 * end_s:.0f} ms, where there was no pulse, repeated under each window."
    )


def _said_structure(row: Structure) -> str:
    verdict = "not tested"
    if row.p_fdr is not None:
        verdict = f"{'a' if row.significant else 'no significant'} change, {said_p(row.p_fdr)} after FDR"
    nulls = f"permuted links give {row.chance_low:.3f} to {row.chance_high:.3f}"
    if row.beyond_distance is not None:
        nulls += (
            f" and distance alone {row.distance_low:.3f} to {row.distance_high:.3f}: it is "
            f"{'more than' if row.beyond_distance else 'not shown to be more than'} distance explains"
        )
    return (
        f"{row.band}: correlation with the connectome {_spread(row.baseline, row.baseline_sem)} before the pulse and "
        f"{_spread(row.after, row.after_sem)} after ({verdict}); {nulls}"
    )


def _largest_rise(rows: list[Change], band: str) -> Change:
    return max(
        (row for row in rows if (row.band, row.window) == (band, "post")), key=lambda row: row.value - row.baseline
    )


def _spread(value: float, error: float | None) -> str:
    return f"{value:.3f}" if error is None else f"{value:.3f} ± {error:.3f}"


def _units(result: FlowResult) -> str:
    if result.units == 1:
        return "people, of whom there are too few to draw it"
    return f"{result.units} {'people' if result.units == len(result.trials) else 'batches of trials'}"

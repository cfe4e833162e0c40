"""The report of `effective`."""

from collections import Counter

import numpy as np

from closedloop.analysis.effective_connectivity.analysis import EffectiveResult
from closedloop.core.arrays import Array
from closedloop.report import plot, scalp
from closedloop.report.analyses.figures import matrix, region_maps, response_section, said_p, said_response, table_of
from closedloop.report.page import Section
from closedloop.report.plot import Figure

TITLE = "MVAR connectivity against the TEP (Daly et al. 2024)"


def summary(result: EffectiveResult) -> list[str]:
    found, coil = Counter(row.contrast for row in result.contrasts if row.significant), result.coil
    sham = f", and {found['sham']} in sham trials" * any(row.contrast == "sham" for row in result.contrasts)
    place = f" at {', '.join(f'{each:.0f}' for each in coil.place_mm)} mm" if coil.place_mm else ""
    trials, strongest = sum(own.trials for own in result.people), result.connections[0]
    peaks = ", ".join(f"{1e3 * each:.0f}" for each in result.peaks_s)
    opening = [
        f"{result.condition}: {result.levels[0]} against {result.levels[1]}, in {trials} trials",
        said_response(result.evoked),
    ]
    model = f"MVAR order {result.order}; the largest connection, untested: {strongest.source} to {strongest.target}"
    if not result.peaks_s:
        return [*opening, "no TEP peaks are reported, and nothing is compared with them", model]
    best = min(result.folds, key=lambda fold: fold.p)
    verdict = "most like the TEP" if result.significant else "no measure is like the TEP beyond chance; the nearest"
    return [
        *opening,
        f"TEP peaks at {peaks} ms; {found['real']} channels and peaks differ{sham}",
        f"the coil is nearest to {coil.nearest[0]}, by {coil.found_by}{place}",
        model,
        f"{verdict}: {best.measure} at {best.frequency_hz:g} Hz from {', '.join(best.neighbours)}; "
        f"on held-out data r = {result.test_r:.2f} over {len(result.folds)} folds, {said_p(result.p)}",
    ]


def sections(result: EffectiveResult) -> list[Section]:
    response = response_section(result.evoked, result.responses)
    model = Section(
        "MVAR model", figures=_model(result), tables=table_of(result.connections, "The strongest connections")
    )
    if not result.peaks_s:
        average = plot.bundle(1e3 * result.times_s, np.mean([result.teps[level] for level in result.levels], axis=0))
        figures = {"The average in every channel.": plot.figure([average], "time, ms", "µV")}
        return [response, Section("Average", figures=figures, tables=table_of(result.people, "People")), model]
    names, near = [f"{1e3 * each:.0f} ms" for each in result.peaks_s], result.channels.index(result.coil.nearest[0])
    real = np.mean([result.teps[level] for level in result.levels], axis=0)
    peaks = {
        name: real[:, np.abs(result.times_s - each).argmin()] for name, each in zip(names, result.peaks_s, strict=True)
    }
    times_ms, marks = 1e3 * result.times_s, [plot.upright(1e3 * each) for each in result.peaks_s]
    lines = [
        plot.line(times_ms, tep[near], name, **plot.style(at)) for at, (name, tep) in enumerate(result.teps.items())
    ]
    teps = {
        "The average TEP in every channel, and its peaks.": plot.figure(
            [plot.bundle(times_ms, real)], "time, ms", "µV", shapes=marks
        ),
        f"By condition, in {result.coil.nearest[0]}.": plot.figure(lines, "time, ms", "µV", shapes=marks),
        "The topography at each peak.": _maps(result, peaks, "µV", signed=True),
        "The Bhattacharyya distance between the conditions.": _maps(
            result, dict(zip(names, result.tep_maps, strict=True)), "distance"
        ),
    }
    return [
        response,
        Section(
            "TEPs",
            figures=teps,
            tables=table_of(result.people, "People")
            + table_of([row for row in result.contrasts if row.significant], "Significant"),
        ),
        model,
        Section("Search and test", figures=_search(result), tables=table_of(result.folds)),
    ]


def _maps(result: EffectiveResult, maps: dict[str, Array], unit: str, *, signed: bool = False) -> Figure:
    drawn = scalp.topographies(result.channels, maps, unit, signed=signed) or region_maps(
        None, result.channels, maps, unit, signed=signed
    )
    drawn["layout"] |= {"meta": "wide", "height": 300}
    return drawn


def _model(result: EffectiveResult) -> dict[str, Figure | None]:
    source = result.coil.nearest[0] if result.coil.nearest else result.connections[0].source
    near = result.channels.index(source)
    others = np.arange(len(result.channels)) != near
    spectra = [
        plot.line(result.frequencies_hz, values[:, :, others, near].mean(axis=(0, 2)), name, **plot.style(at))
        for at, (name, values) in enumerate(result.measures.items())
    ]
    bic = plot.line(np.arange(len(result.bic)) + 1, result.bic)
    gpdc = result.measures["gpdc"].mean(axis=1) * (1 - np.eye(len(result.channels)))
    return {
        "The order, by BIC.": plot.figure([bic], "order", "BIC", shapes=[plot.upright(result.order)]),
        f"The six measures from {source} to the other channels.": plot.figure(spectra, "frequency, Hz", "mean size"),
        **{
            f"GPDC over 1 to 50 Hz, where {result.condition} is {level}.": matrix(
                own, result.channels, "GPDC", "to", "from", among=gpdc
            )
            for level, own in zip(result.levels, gpdc, strict=True)
        },
    }


def _search(result: EffectiveResult) -> dict[str, Figure | None]:
    fold, best = min(result.folds, key=lambda own: own.p), result.best
    scores = plot.heatmap(
        result.frequencies_hz, list(result.measures), best.scores, "r", colorscale=plot.DIVERGING, zmid=0
    )
    counts, edges = np.histogram(best.null, 40)
    null = {"type": "bar", "x": (edges[1:] + edges[:-1]) / 2, "y": counts, "marker": {"color": plot.GREY}}
    others = ~np.isin(result.channels, fold.neighbours)
    shapes = {
        name: np.where(others, own, own[others].mean()) / (own[others].max() or 1)
        for name, own in zip(
            (f"TEP at {1e3 * fold.peak_s:.0f} ms", f"{fold.measure} at {fold.frequency_hz:g} Hz"),
            best.maps,
            strict=True,
        )
    }
    return {
        f"Fold {fold.fold}, training: each measure's correlation with the TEP's map.": plot.figure(
            [scores], "frequency, Hz"
        ),
        "Its test: the null, and the held-out correlation.": plot.figure(
            [null], "r", "draws", shapes=[plot.upright(fold.test_r, plot.VERMILION, "solid")]
        ),
        "The two maps in its test set, each over its largest value. The coil's neighbourhood is left out.": _maps(
            result, shapes, "distance"
        ),
    }

"""The report of `pathways`."""

import numpy as np

from closedloop.analysis.causal_pathways.analysis import PathwaysResult
from closedloop.analysis.causal_pathways.directions import WHOLE
from closedloop.report import plot
from closedloop.report.analyses.figures import matrix, region_maps, response_section, said_response, table_of
from closedloop.report.page import Section
from closedloop.report.plot import Figure

TITLE = "modules, states and their directions (Xiao et al. 2025)"


def summary(result: PathwaysResult) -> list[str]:
    if not result.modules:
        return [said_response(result.evoked), "no modules, states or pathways are reported"]
    starts = ", ".join(f"{1e3 * state.start_s:.0f}" for state in result.states)
    kept = [link for link in result.links if link.stage == WHOLE and link.kept]
    strongest = ", ".join(f"{link.leader} to {link.follower}" for link in kept[:5])
    return [
        said_response(result.evoked),
        f"{result.rank} modules of at most {result.sparsity:.0%} of the {len(result.regions)} regions: "
        f"error {result.error:.0%}, stability {result.stability:.2f}",
        f"{len(result.states)} states, which begin at {starts} ms",
        f"{len(kept)} pathways, {sum(link.significant for link in kept)} of them significant; "
        f"the strongest: {strongest or 'none'}",
    ]


def sections(result: PathwaysResult) -> list[Section]:
    response = response_section(result.evoked, result.responses)
    if not result.modules:
        return [response]
    names, indices = [str(module.module) for module in result.modules], np.array(list(result.psi.values()))
    maps = {
        f"{module.module}: {1e3 * module.peak_s:.0f} ms": own
        for module, own in zip(result.modules, result.patterns.T, strict=True)
    }
    modules = {
        "The modules, with the times of their peaks.": region_maps(result.centroids_mm, result.regions, maps, "weight")
    }
    choice = {
        f"{name.capitalize()} in split halves. The cross marks the choice.": _grid(result, name)
        for name in ("stability", "error")
    }
    distances = plot.line(np.arange(len(result.t_distances)) + 2, result.t_distances)
    states = {
        "Each module's weight. Dotted lines part the states.": _weights(result),
        "How well each number of states fits.": plot.figure(
            [distances], "states", "t-distance", shapes=[plot.upright(len(result.states))]
        ),
    }
    pathways: dict[str, Figure | None] = {}
    for stage, index in result.psi.items():
        pathways[f"Pathways, {stage}: orange ones are significant."] = _graph(result, stage)
        pathways[f"The phase slope index, {stage}."] = matrix(
            index, names, "PSI", "leader", "follower", signed=True, among=indices
        )
    return [
        response,
        Section("Modules", figures=modules | choice, tables=table_of(result.modules, "Modules")),
        Section("States", figures=states, tables=table_of(result.states, "States")),
        Section(
            "Pathways", figures=pathways, tables=table_of([link for link in result.links if link.kept], "Pathways")
        ),
    ]


def _grid(result: PathwaysResult, name: str) -> Figure:
    ranks, shares = (sorted({getattr(own, key) for own in result.candidates}) for key in ("rank", "sparsity"))
    values = np.reshape([getattr(own, name) for own in result.candidates], (len(ranks), -1))
    chosen = plot.dots([100 * result.sparsity], [result.rank], colour=plot.VERMILION, size=14, symbol="x")
    return plot.figure(
        [plot.heatmap(100 * np.array(shares), ranks, values, name), chosen], "regions in a module, %", "modules"
    )


def _weights(result: PathwaysResult) -> Figure:
    traces = [
        plot.line(1e3 * result.times_s, own, str(at + 1), width=2, **plot.style(at))
        for at, own in enumerate(result.weights)
    ]
    shapes = [plot.upright(1e3 * state.start_s) for state in result.states[1:]]
    return plot.figure(traces, "time, ms", "weight", shapes=shapes, meta="wide")


def _graph(result: PathwaysResult, stage: str) -> Figure:
    """On a ring, clockwise in the order of their peaks."""
    angles = 2 * np.pi * np.arange(result.rank) / result.rank
    x, y = np.sin(angles), np.cos(angles)
    links = [link for link in result.links if link.stage == stage and link.kept]
    arrows = [
        {"x": x[link.follower - 1], "y": y[link.follower - 1], "ax": x[link.leader - 1], "ay": y[link.leader - 1]}
        | {"axref": "x", "ayref": "y", "standoff": 17, "startstandoff": 17, "arrowhead": 2, "text": ""}
        | {
            "arrowwidth": 1 + 2 * link.psi / (links[0].psi or 1),
            "arrowcolor": plot.ORANGE if link.significant else plot.GREY,
        }
        for link in links
    ]
    nodes = plot.dots(
        x, y, size=30, mode="markers+text", text=[str(at + 1) for at in range(result.rank)], hoverinfo="skip"
    )
    return plot.figure(
        [nodes], xaxis=plot.HIDDEN, yaxis=plot.HIDDEN | {"scaleanchor": "x"}, annotations=arrows, height=440
    )

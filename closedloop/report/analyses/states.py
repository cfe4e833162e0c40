"""The report of `states`."""

from collections import Counter
from typing import Any

import numpy as np

from closedloop.analysis.state_dependence.analysis import Node, StatesResult
from closedloop.analysis.state_dependence.ongoing import PhaseControl
from closedloop.core.arrays import Array
from closedloop.report import plot
from closedloop.report.analyses.figures import bars, from_above, region_maps, said_p, table_of
from closedloop.report.page import Section
from closedloop.report.plot import Figure, Trace

TITLE = "the network's state before the pulse (Marzetti et al. 2024)"
_BINS = 8
_DRAWN_ONLY = ("first_error_percent", "second_error_percent")  # the table would be wider than the page


def summary(result: StatesResult) -> list[str]:
    trials, coupled = sum(own.trials for own in result.people), result.seed_map.significant
    lines = [f"{trials} trials; {coupled.sum()} of {len(coupled)} sources are coupled to the seed"]
    leads = {row.target: row for row in result.directions if row.trials == "all"}
    for node in result.targets:
        lead = leads[node.node]
        direction = (
            ("the seed leads" if lead.z > 0 else "it leads the seed") if lead.significant else "no clear direction"
        )
        lines.append(f"{_named(node)}: iPLV {node.iplv:.2f}, {said_p(node.p)}; {direction} (z = {lead.z:.1f})")
    lines += [
        f"{result.response}: {row.first_percent:+.0f}% when the network's iPLV is high "
        f"and {row.second_percent:+.0f}% when low, {said_p(row.p)}"
        for row in result.splits
        if row.split == "network"
    ]
    if result.gates:
        preferred, gate = Counter(row.model for row in result.regressions if row.preferred), result.gates[0]
        models = ", ".join(f"{model} ({count})" for model, count in preferred.most_common())
        better = sum(row.preferred and row.significant for row in result.regressions)
        lines.append(f"preferred by AIC: {models}; {better} of these fit significantly better than a constant")
        lines += [_said_control(result.phase_control)] if result.phase_control else []
        when = [f"{gate.state} iPLV"] * bool(gate.links) + (
            [] if gate.phase_deg is None else [f"{gate.phase_deg:.0f}°"]
        )
        verdict = "best gate in cross-validation" if gate.significant else "no gate is better than chance; the first"
        lines.append(f"{verdict}: {gate.gate}, at {' and '.join(when)}, {said_p(gate.p)}")
    return lines


def _said_control(control: PhaseControl) -> str:
    if control.p is None:
        return "the phase's effect on the TEP could not be told from the ongoing rhythm"
    how = "more" if control.significant else "no more"
    return f"the TEP follows the phase {how} than the ongoing rhythm explains, {said_p(control.p)}"


def _named(node: Node) -> str:
    return node.node + (f" at {', '.join(f'{each:.0f}' for each in node.place_mm)} mm" if node.place_mm else "")


def sections(result: StatesResult) -> list[Section]:
    network = {
        "iPLV with the seed (the cross), from above. Rings mark the targets.": _seed_map(
            result, result.seed_map.iplv, "iPLV"
        ),
        "The lagged power with the seed, whose peaks are the targets.": _seed_map(
            result, result.seed_map.lagged_power, "lagged power"
        ),
        "Multivariate phase slope index, as z ± 1 SD. Above 0 the seed leads; grey is chance.": _directions(result),
    }
    tables = table_of(result.people, "People") + table_of(result.targets) + table_of(result.directions, "Directions")
    if not result.gates:
        return [Section("Network", figures=network, tables=tables)]
    responses = {
        "The response's change from its mean, ± its standard error. The splits on the right are controls.": _splits(
            result
        ),
        "The response against the seed's phase, ± its standard error; 180° is the trough.": _phases(result),
    }
    return [
        Section("Network", figures=network, tables=tables),
        Section("Responses", figures=responses, tables=table_of(result.splits, without=_DRAWN_ONLY)),
        Section(
            "Regressions",
            figures={"AIC above each person's best. Below the line, a model is plausible.": _aics(result)},
            tables=table_of(result.regressions, "Models"),
        ),
        Section(
            "The next session",
            ["protocol.toml is gated on the first of these."] * bool(result.protocol),
            tables=table_of(result.gates),
        ),
    ]


def _seed_map(result: StatesResult, values: Array, name: str) -> Figure:
    drawn = region_maps(result.places_mm, result.regions, {name: values}, "")
    if result.places_mm is not None:
        at = from_above(np.array([node.place_mm for node in (result.seed, *result.targets)]))
        names: dict[str, Any] = {
            "mode": "markers+text",
            "text": [plot.text(node.node) for node in result.targets],
            "textposition": "top center",
        }
        drawn["data"] += [
            plot.dots(at[:1, 0], at[:1, 1], colour="black", size=14, symbol="x"),
            plot.dots(
                at[1:, 0],
                at[1:, 1],
                colour="black",
                size=18,
                symbol="circle-open",
                marker={"line": {"width": 3}},
                **names,
            ),
        ]
    return drawn


def _directions(result: StatesResult) -> Figure:
    traces = []
    for at, state in enumerate(dict.fromkeys(row.trials for row in result.directions)):
        rows = [row for row in result.directions if row.trials == state]
        targets, scores = [row.target for row in rows], [row.z for row in rows]
        traces.append(bars(targets, scores, f"{state} trials", plot.COLOURS[at], errors=[1.0] * len(rows)))
    chance = plot.span(0, 1) | {"xref": "paper", "yref": "y", "y0": -1.96, "y1": 1.96}
    return plot.figure(traces, y="z", xaxis={"type": "category"}, shapes=[chance])


def _splits(result: StatesResult) -> Figure:
    names = [row.split + " *" * row.significant for row in result.splits]
    first = bars(
        names,
        [row.first_percent for row in result.splits],
        "high, earlier or even",
        plot.ORANGE,
        errors=[row.first_error_percent for row in result.splits],
    )
    second = bars(
        names,
        [row.second_percent for row in result.splits],
        "low, later or odd",
        plot.SKY,
        errors=[row.second_error_percent for row in result.splits],
    )
    return plot.figure([first, second], y="change, %", xaxis={"type": "category"})


def _phases(result: StatesResult) -> Figure:
    responses, ongoing = np.transpose([(row.response, row.ongoing) for row in result.observations])
    traces = [_by_phase(result, responses - ongoing)]
    if result.phase_control:
        traces[0] |= {"name": "without the ongoing rhythm", "showlegend": True}
        traces.append(_by_phase(result, responses, plot.GREY) | {"name": "as measured", "showlegend": True})
    return plot.figure(traces, "phase, °", "change, %", xaxis={"range": [0, 360], "dtick": 90})


def _by_phase(result: StatesResult, responses: Array, colour: str = plot.SKY) -> Trace:
    people, phases_deg = (
        np.array([getattr(row, key) for row in result.observations]) for key in ("person", "phase_deg")
    )
    responses = responses.copy()
    for own in (people == person for person in set(people)):
        responses[own] = 100 * (responses[own] - responses[own].mean()) / np.abs(responses[own]).mean()
    bins, width = (phases_deg / 360 * _BINS).astype(int) % _BINS, 360 / _BINS
    filled = [at for at in range(_BINS) if np.count_nonzero(bins == at) > 1]
    means, errors = np.transpose(
        [(own.mean(), own.std(ddof=1) / np.sqrt(len(own))) for own in (responses[bins == at] for at in filled)]
    )
    return plot.dots(width * (np.array(filled) + 0.5), means, colour=colour, error_y={"array": errors, "color": colour})


def _aics(result: StatesResult) -> Figure:
    least = {row.person: row.aic for row in result.regressions if row.preferred}
    trace = plot.dots(
        [row.model for row in result.regressions],
        [row.aic - least[row.person] for row in result.regressions],
        text=[plot.text(row.person) for row in result.regressions],
    )
    line = plot.upright(0) | {"xref": "paper", "x1": 1, "yref": "y", "y0": 4, "y1": 4}
    return plot.figure([trace], y="AIC above the least", shapes=[line])

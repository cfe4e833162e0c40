"""The tests across units."""

import numpy as np

from closedloop.analysis.directed_flow.results import Change, Structure
from closedloop.analysis.directed_flow.units import Unit
from closedloop.analysis.directed_flow.windows import CONTROL, Plan
from closedloop.analysis.run import Run
from closedloop.analysis.statistics import FEWEST_UNITS, exceeded, fdr, paired, signed_rank
from closedloop.core.arrays import Array

Verdict = tuple[float | None, float | None, bool | None]


def sem(values: Array) -> Array | None:
    """Along the first axis."""
    return np.asarray(values.std(axis=0, ddof=1) / np.sqrt(len(values))) if len(values) > 1 else None


def one_sem(values: Array) -> float | None:
    return None if (error := sem(values)) is None else float(error)


def verdicts(p: Array, tested: bool, run: Run) -> list[Verdict]:
    """Each p, its adjusted value within this family, and whether that is significant."""
    pairs = zip(p.ravel().tolist(), fdr(p).ravel().tolist(), strict=True)
    return [(own, adjusted, adjusted < run.settings.alpha) if tested else (None, None, None) for own, adjusted in pairs]


def changes(values: Array, plan: Plan, measures: tuple[str, ...], regions: list[str], run: Run) -> list[Change]:
    """`values` are `(units, bands, windows, measures, regions)`, and one family for the FDR."""
    differences, tested = (values[:, :, 1:] - values[:, :, :1]).astype(float), len(values) >= FEWEST_UNITS
    p = np.ones(differences.shape[1:])
    if tested:  # a graph's measures take few values, so they go by rank
        p = paired(differences)[1] if len(measures) == 1 else signed_rank(differences)
    bands, rows = list(run.settings.flow.bands_hz), []
    for (band, window, measure, region), verdict in zip(np.ndindex(p.shape), verdicts(p, tested, run), strict=True):
        before, after = (values[:, band, at, measure, region] for at in (0, window + 1))
        names = measures[measure], bands[band], plan.names[window + 1], regions[region]
        errors = one_sem(before), one_sem(after), one_sem(after - before)
        rows.append(Change(*names, float(before.mean()), float(after.mean()), *verdict, *errors))
    return rows


def structure_rows(units: list[Unit], graph: list[Change], plan: Plan, times_s: Array, run: Run) -> list[Structure]:
    """A row for each band, from the tests in `graph`."""
    tests = [row for row in graph if (row.measure, row.window) == ("structure", "post")]
    courses = np.mean([unit.likeness for unit in units], axis=(0, -1))
    chance, distance = (np.mean([getattr(unit, name) for unit in units], axis=0) for name in ("chance", "distance"))
    placed, p = bool(distance.size), np.ones(len(tests))
    if placed:
        p = np.array([exceeded(row.value - 1e-6, own.mean(axis=0)) for row, own in zip(tests, distance, strict=True)])
    rows = []
    for at, (test, verdict) in enumerate(zip(tests, verdicts(p, placed, run), strict=True)):
        nulls = np.array([np.quantile(own[at], [0.025, 0.975]) for own in (chance, distance) if own.size])
        later = courses[at, 1 : len(plan.names)].ravel()
        rows.append(
            Structure(
                band=test.band,
                chance_low=float(nulls[0, 0]),
                chance_high=float(nulls[0, 1]),
                baseline=test.baseline,
                after=test.value,
                peak=float(later.max()),
                peak_s=float(times_s[len(plan.times) + later.argmax()]),
                share_beyond_chance=float(np.mean((later < nulls.min()) | (later > nulls.max()))),
                baseline_sem=test.baseline_sem,
                after_sem=test.value_sem,
                p_fdr=test.p_fdr,
                significant=test.significant,
                control=float(courses[at, -1].mean()) if CONTROL in plan.pulses else None,
                distance_low=float(nulls[1, 0]) if placed else None,
                distance_high=float(nulls[1, 1]) if placed else None,
                distance_p_fdr=verdict[1],
                beyond_distance=verdict[2],
            )
        )
    return rows

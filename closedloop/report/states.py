"""Figures of the brain states in which pulses were given."""

import math

import numpy as np

from closedloop.core.records import Trial
from closedloop.report import plot
from closedloop.report.evoked import condition_of, in_order, in_protocol_order
from closedloop.report.plot import Figure
from closedloop.session.reader import Session

PHASE_LABELS = {0: "peak", 180: "trough"}
_BIN_DEG = 20
_PATTERNS = ("", "/", ".", "x", "-")


def phases_hit(session: Session) -> Figure | None:
    groups: dict[float | str, list[float]] = {}
    for trial in session.trials:
        if trial.phase_deg is not None:
            condition = trial.values.get("phase_condition")
            groups.setdefault("ungated" if condition is None else condition, []).append(trial.phase_deg)
    if not groups:
        return None
    centres_deg, traces, total = np.arange(0, 360, _BIN_DEG), [], np.zeros(360 // _BIN_DEG)
    for number, condition in enumerate(sorted(groups, key=lambda each: in_order(str(each)))):
        bins = np.round(np.array(groups[condition]) / _BIN_DEG).astype(int) % len(centres_deg)
        counts = np.bincount(bins, minlength=len(centres_deg))
        marker = {"color": plot.style(number)["colour"], "pattern": {"shape": _PATTERNS[number % len(_PATTERNS)]}}
        name = f"{condition:g}°" if isinstance(condition, float) else condition
        traces.append({"type": "barpolar", "theta": centres_deg, "r": counts, "width": _BIN_DEG, "marker": marker})
        traces[-1] |= {"name": plot.text(f"{name} (n = {len(bins)})"), "showlegend": True}
        total += counts
    aimed = [condition for condition in groups if isinstance(condition, float)]
    traces += [
        plot.polar(
            plot.line([each] * 2, [0, 1.1 * total.max()], "" if number else "target", plot.VERMILION, dash="dash")
        )
        for number, each in enumerate(aimed)
    ]
    ticks = plot.compass(PHASE_LABELS, clockwise=True)
    counts_axis = {"showline": False, "dtick": math.ceil(total.max() / 2), **plot.RADII}
    return plot.figure(traces, polar={"angularaxis": ticks, "radialaxis": counts_axis})


def levels_at_pulses(session: Session) -> Figure | None:
    """Each gated value at each pulse, by condition."""
    trials = [trial for trial in session.trials if trial.given]
    keys = [key for key in dict.fromkeys(key for trial in trials for key in trial.values) if _is_level(key)]
    groups: dict[str, list[Trial]] = {}
    for trial in trials:
        groups.setdefault(condition_of(trial, session.stages), []).append(trial)
    rows = [
        (
            key,
            [
                plot.dots([trial.onset for trial in groups[name]], [trial.values.get(key) for trial in groups[name]])
                | {"name": plot.text(name), "showlegend": key == keys[0]}
                | {"marker": {"color": plot.style(number)["colour"], "symbol": number % 7, "size": 8}}
                for number, name in enumerate(in_protocol_order(trials, session.stages))
            ],
        )
        for key in keys
    ]
    return plot.stacked(rows, "time, s") if rows else None


def _is_level(key: str) -> bool:
    return key in ("amplitude_uv", "power_uv2", "erd_percent") or key.startswith("iplv_")

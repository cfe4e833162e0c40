"""Where the coil was: its drift over the session, and its sentences in the methods."""

import numpy as np

from closedloop.core.records import Trial
from closedloop.gates.on_target.settings import OnTargetSettings
from closedloop.report import plot
from closedloop.report.page import Section, Table
from closedloop.session.reader import Session

CAPTION = "The coil at each pulse: its distance from the target, and the anticlockwise turn that was left to it."
_NAVIGATORS = {"invesalius": "InVesalius", "brainsight": "Brainsight", "localite": "Localite"}
_ROWS = {"off_target_mm": "distance from the target, mm", "off_target_deg": "turn to the target, °"}
_SIZES = _ROWS | {"coil_tilt_deg": "tilt, °", "coil_lift_mm": "lift, mm"}


def section(session: Session) -> Section:
    """Empty unless there was a navigator."""
    given = [trial for trial in session.trials if trial.given]
    if not (given and session.header.settings.navigator.present):
        return Section("Coil")
    columns = {name: np.array([trial.values.get(name) for trial in given], float) for name in _SIZES}
    seen = int(np.isfinite(columns["off_target_mm"]).sum())
    said = [f"The navigator gave the coil's distance from its target in {seen} of {len(given)} trials."]
    rows = [
        [title, *np.nanpercentile(np.abs(columns[name]), [50, 95, 100]).round(1).tolist()]
        for name, title in _SIZES.items()
        if np.isfinite(columns[name]).any()
    ]
    tables = [Table(["size of", "median", "95th percentile", "most"], rows)] if rows else []
    return Section("Coil", said, {CAPTION: drift(session)}, tables)


def drift(session: Session) -> plot.Figure | None:
    given = [trial for trial in session.trials if trial.given]
    onsets = np.array([trial.onset for trial in given])
    limits = np.array([_tolerances(session, trial) for trial in given]).reshape(-1, 2).T
    rows: list[tuple[str, list[plot.Trace]]] = []
    for (name, title), limit in zip(_ROWS.items(), limits, strict=True):
        values = np.array([trial.values.get(name) for trial in given], float)
        if not np.isfinite(values).any():
            continue
        bounds = [limit, -limit][: 1 + name.endswith("_deg")] if np.isfinite(limit).any() else []
        names = ["tolerance" * (not rows), ""]
        lines = [plot.line(onsets, each, names[at], plot.ORANGE, 2, "dash") for at, each in enumerate(bounds)]
        rows.append((title, [plot.dots(onsets, values, size=7), *lines]))
    if not rows:
        return None
    return plot.stacked(rows, "time, s", yaxis={"rangemode": "tozero"}, showlegend=True, meta="wide", height=420)


def _tolerances(session: Session, trial: Trial) -> tuple[float, float]:
    """The tightest that held the pulse back, in mm and degrees; NaN if none did."""
    stage, coil = session.stages[trial.stage - 1], session.header.settings.coil
    stage = next((each for each in stage.conditions if each.condition == trial.condition), stage)
    pairs = [(coil.tolerance_mm, coil.tolerance_deg)] * coil.by_hand
    if "on_target" in stage.when:
        gate = stage.table(OnTargetSettings)
        pairs.append((gate.tolerance_mm, gate.tolerance_deg))
    return min((mm for mm, _ in pairs), default=np.nan), min((deg for _, deg in pairs), default=np.nan)


def coil_sentences(session: Session) -> list[str]:
    coil, navigator = session.header.settings.coil, session.header.settings.navigator
    virtual = session.header.mode != "run"
    name = "a virtual navigator" if virtual else f"a navigator ({_NAVIGATORS.get(navigator.kind, navigator.kind)})"
    if not coil.by_hand:
        return [f"The coil's pose was recorded with {name}."] * navigator.present
    moved = f"The coil was moved by {'a virtual operator' if virtual else 'hand'}"
    if not navigator.present:
        return [
            f"{moved} with no navigator, in steps of {coil.step_mm:g} mm and {coil.step_deg:g}° from a starting pose. "
            "The operator confirmed each placement, and the pose that was really held was not measured."
        ]
    return [
        f"{moved}, guided by {name}. A pulse was given once the coil was within {coil.tolerance_mm:g} mm and "
        f"{coil.tolerance_deg:g}° of its target, within {coil.tilt_deg:g}° and {coil.lift_mm:g} mm of lying on the "
        f"scalp, and had been still for {coil.settle_s:g} s. Each trial was recorded with the pose that was held."
    ]

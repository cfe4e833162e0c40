"""The phases that were hit, by condition."""

from collections.abc import Iterable

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.records import PhaseResult, Trial
from closedloop.core.target import wrap_deg


def phase_results(trials: Iterable[Trial]) -> list[PhaseResult]:
    hits: dict[str, list[tuple[float, float]]] = {}
    for trial in trials:
        condition, target_deg = trial.values.get("phase_condition"), trial.values.get("phase_target_deg")
        if trial.phase_deg is not None:
            name = f"{condition:g}" if isinstance(condition, float) else condition or "ungated"
            hits.setdefault(name, []).append((trial.phase_deg, target_deg if isinstance(target_deg, float) else np.nan))
    return [_result(name, *np.array(own).T) for name, own in sorted(hits.items())]


def _result(condition: str, hit_deg: Array, target_deg: Array) -> PhaseResult:
    mean = np.exp(1j * np.radians(hit_deg)).mean()
    error_deg = float(np.abs(wrap_deg(hit_deg - target_deg)).mean())
    return PhaseResult(
        condition=condition,
        pulses=len(hit_deg),
        mean_deg=float(np.degrees(np.angle(mean)) % 360),
        locking=float(abs(mean)),
        mean_error_deg=None if np.isnan(error_deg) else error_deg,
    )

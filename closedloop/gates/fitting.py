"""Fit the gates of several stages to one calibration."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from closedloop.core.errors import InputError
from closedloop.gates.base import BaseGate
from closedloop.gates.resting import Resting, StageFit
from closedloop.stages.resolved import ResolvedStage


def fit_gates(
    gates: Mapping[int, Sequence[BaseGate]], prepare: Callable[[ResolvedStage], Resting]
) -> dict[int, StageFit]:
    """By stage number. Stages with like settings share one fit, since each takes about a second."""
    restings: dict[str, Resting] = {}
    models: dict[str, Any] = {}
    fits = {}
    for number, own in gates.items():
        stage = own[0].stage
        cleaning = repr((stage.clean, stage.sources))
        keys = [repr((cleaning, gate.name, gate.signals, gate.fit_settings)) for gate in own]
        try:
            resting = restings[cleaning] = restings.get(cleaning) or prepare(stage)
            models |= {key: gate.fit(resting) for key, gate in zip(keys, own, strict=True) if key not in models}
        except InputError as error:
            raise stage.error(error) from None
        fitted = {gate.name: models[key] for key, gate in zip(keys, own, strict=True) if models[key] is not None}
        fits[number] = StageFit(resting.limits, resting.step, fitted)
    return fits

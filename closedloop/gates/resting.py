"""Resting EEG as the gates fit to it, and what they find in it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.rest import LeadField, Rhythm
from closedloop.gates.shared.artefacts import ArtefactLimits, fit_limits
from closedloop.gates.shared.signals import SignalMaker
from closedloop.gates.shared.working import Working
from closedloop.settings.calibration import SignalSettings
from closedloop.stages.calibration import Calibration
from closedloop.stages.resolved import ResolvedStage

_USUAL_WAIT_S = 0.005  # for a block and for the target phase
_SAME_AGE_S = 0.006  # costs under 1°, so a quick rig's fit does not depend on the host's jitter


@dataclass
class Findings:
    """What the gates add to the calibration's report. Where stages differ, the first one's stands."""

    rhythm: Rhythm | None = None
    phase_error_deg: float | None = None
    thresholds: dict[str, float] = field(default_factory=dict)
    signals: dict[str, Array] = field(default_factory=dict)
    ica_components: int | None = None
    warnings: list[str] = field(default_factory=list)
    doubt: str = ""
    """Why no pulse may follow without the operator's word."""

    def add_thresholds(self, **thresholds: float) -> None:
        for name, value in thresholds.items():
            self.thresholds.setdefault(name, value)


@dataclass(frozen=True)
class StageFit:
    """All that one stage's gates have learnt from a calibration."""

    limits: ArtefactLimits
    step: int
    """Stream samples per working sample."""
    models: dict[str, Any]
    """By gate. Each has a `matrix` of `(channels, signals)`, which says what it reads."""


class Resting:
    """A calibration, cleaned by one stage's `[clean]` and with its `[sources]`."""

    def __init__(
        self,
        calibration: Calibration,
        stage: ResolvedStage,
        findings: Findings,
        *,
        stream_rate_hz: float,
        required: set[int],
        own_head: LeadField | None,
        age_s: float | None = None,
    ) -> None:
        expected_s = stage.eeg.arrival_s + _USUAL_WAIT_S
        self.age_s = expected_s if age_s is None or abs(age_s - expected_s) <= _SAME_AGE_S else age_s
        """Of the samples that decide a pulse, without `timing.lead_s`."""
        rest, self.good, self.findings = calibration.rest, calibration.good, findings
        eyes = [index for index in rest.stream.of_kind("eog") if np.isfinite(rest.samples[:, index]).mean() > 0.8]
        watched = [index for index in self.good + eyes if index not in calibration.bad]
        if not watched:
            raise InputError(f"{rest.stream.name!r} has no good EEG channel")
        self.limits, clean = fit_limits(rest.samples, rest.stream.rate_hz, watched, required, stage.clean)
        self.working = Working.of(rest, clean)
        self.step = round(stream_rate_hz / self.working.rate_hz)
        self._maker = SignalMaker(rest.stream, self.good, self.working, stage.sources, own_head, findings.warnings)

    def weights(self, name: str, signal: SignalSettings) -> Array:
        """One per channel of the stream."""
        weights = self._maker.weights(name, signal)
        self.findings.signals.setdefault(name, weights)
        if self.findings.ica_components is None:
            self.findings.ica_components = self._maker.ica_components
        return weights

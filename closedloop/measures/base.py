"""What the engine asks of a measure."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.records import Trial, Values
from closedloop.core.status import Level
from closedloop.stages.calibration import Calibration
from closedloop.stages.component import Component
from closedloop.stages.epoch import Epoch
from closedloop.stages.resolved import ResolvedStage
from closedloop.stages.scores import Scores
from closedloop.stages.signal import Signal


@dataclass(frozen=True)
class Measurement:
    """What a measure makes of one pulse."""

    response: float | None = None
    rejection: str = ""
    values: Values = field(default_factory=dict)
    rescored: Scores = field(default_factory=dict)
    """From a measure that learns: this trial's score, and those of the others that have changed."""


class BaseMeasure(Component):
    """Turns the samples around a pulse into a response, or rejects the trial."""

    window_s = (0.0, 0.0)
    """What it needs around the pulse."""
    required_channels: tuple[int, ...] = ()
    reads_muscle = False
    """It reads the second stream, if there is one."""
    muscles: tuple[str, ...] = ()
    """The labels that it takes for EMG, whatever they look like."""
    fills_in = False
    """It can do without a few EEG channels that are invalid in a trial."""
    unit = ""
    """Of its response."""

    @property
    def scale(self) -> str:
        """The settings that decide what its response means. Stages are compared only if theirs are equal."""
        return repr(self.stage.plugins.options)

    def check_clear(self, until_s: float) -> None:
        """Refuse a pattern that has another pulse within that long after its test pulse."""
        for pattern in (each.pattern for each in self.stage.variants):
            later_s = [offset_s - pattern.test_s for offset_s in pattern.offsets_s[pattern.test_place + 1 :]]
            if later_s and later_s[0] <= until_s:
                raise InputError(
                    f"a pulse comes {1e3 * later_s[0]:g} ms after the test pulse, within the {1e3 * until_s:g} ms that "
                    f"the measure {self.name} reads; make it the test pulse (pattern.test)"
                )

    def connect(self, stream: Stream) -> None:
        """Find its channels, or refuse the stream."""

    def calibration_warning(self, calibration: Calibration) -> str:
        return ""

    def prepare(self, calibration: Calibration | None, bad: frozenset[int]) -> None:
        """On the slow path, before each pulse: fit whatever has not been fitted yet."""

    def waiting_for(self, signal: Signal) -> str:
        """On the fast path, when a pulse is due: what must first happen in its stream, or an empty string."""
        return ""

    def levels(self, signal: Signal) -> list[Level]:
        """What the operator sees of that."""
        return []

    def measure(self, epoch: Epoch, stage: ResolvedStage) -> Measurement:
        """On the slow path. `stage` is the trial's condition, with the operator's changes."""
        raise NotImplementedError

    def learnt_from(self, trial: Trial) -> bool:
        """Whether that trial bears on later responses, so that a resumed stage must `recall` it."""
        return False

    def recall(self, epochs: Iterable[Epoch]) -> Scores:
        """Learn from those trials' EEG again, and return them as in `Measurement.rescored`."""
        return {}

    def leave_out(self, attempts: frozenset[int]) -> Scores:
        """Learn from all but those trials from now on, and return the others as in `Measurement.rescored`."""
        return {}

    def damage(self, epoch: Epoch, flat: frozenset[int]) -> str:
        """Why it cannot use these samples, or an empty string. The `flat` channels are among the epoch's bad ones."""
        labels, eeg = epoch.stream.channels, not self.reads_muscle
        for index in sorted({*self.required_channels, *(epoch.good_eeg if eeg and not self.fills_in else ())}):
            if index in epoch.bad:
                return f"{labels[index]} is {'flat or saturated' if index in flat else 'a bad channel'}"
            if not np.isfinite(epoch.data[index]).all():
                return f"invalid samples in {labels[index]}"
        return f"{len(flat)} channels are flat or saturated" if eeg and 3 * len(flat) > len(epoch.good_eeg) else ""

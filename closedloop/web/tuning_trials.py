"""Which trials are averaged together while a TEP is tuned, and their samples."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.core.errors import InputError
from closedloop.core.records import Trial
from closedloop.core.target import PARAMETERS
from closedloop.dsp.filters import block_means
from closedloop.session.reader import Session

AVERAGE, RECORDED = "average", "recorded"
BASELINE_MS = (-210.0, -10.0)  # whole cycles of both 50 and 60 Hz
LONGEST_CUT_MS = (-10.0, 30.0)
MOST_TRIALS = 200
_END_MS = 250.0
_LONGEST_PATTERN_S = 0.5  # beyond that, the baseline says little of the offset and the hum
_KEPT_HZ = 1000.0
_SMOOTH_MS = 1.5


@dataclass(frozen=True)
class Choice:
    """How one viewer wants the averages made."""

    reference: str = AVERAGE
    """`average`, `recorded`, or channels with commas between them."""
    cut_ms: tuple[float, float] | None = None
    """None: the stage's `tep.bridge_s`."""

    def __post_init__(self) -> None:
        first, last = LONGEST_CUT_MS
        if self.cut_ms and not first <= self.cut_ms[0] <= 0 <= self.cut_ms[1] <= last:
            raise InputError(f"the cut must start between {first:g} and 0 ms, and end between 0 and {last:g} ms")


def runs(session: Session) -> list[list[Trial]]:
    """The real pulses that followed one another at one target, accepted or not. The run of the last pulse is last.

    Conditions are shuffled, so each has runs of its own. So has each take of a stage that is repeated.
    """
    found: list[list[Trial]] = []
    current: dict[tuple[int, int, str], list[Trial]] = {}
    for trial in map(Trial.as_asked, session.trials):  # a hand never holds the same pose twice
        if trial.status == "delivered" and not trial.values.get("sham") and _can_be_read(trial):
            run = current.get((trial.stage, trial.take, trial.condition))
            if not run or any(getattr(trial, name) != getattr(run[0], name) for name in PARAMETERS):
                run = current[trial.stage, trial.take, trial.condition] = []
                found.append(run)
            run.append(trial)
    return sorted((run[-MOST_TRIALS:] for run in found), key=lambda run: run[-1].attempt)


def _can_be_read(trial: Trial) -> bool:
    pattern = trial.pattern
    return pattern is None or pattern.test_s == pattern.duration_s <= _LONGEST_PATTERN_S


def around_the_pattern(trial: Trial, cut_ms: tuple[float, float]) -> tuple[float, float]:
    """A cut starts from a pattern's first pulse, and ends from its test pulse."""
    return round(cut_ms[0] - 1e3 * _lead_s(trial), 3), cut_ms[1]


def _lead_s(trial: Trial) -> float:
    return min(trial.pattern.test_s, _LONGEST_PATTERN_S) if trial.pattern else 0.0


class Cutter:
    """Cuts a session's EEG into epochs at about 1 kHz, and prepares them as a viewer chooses."""

    def __init__(self, session: Session) -> None:
        self._eeg, self._rate_hz = session.stream.of_kind("eeg"), session.stream.rate_hz
        self.labels = [session.stream.channels[index] for index in self._eeg]
        self._step = max(1, int(self._rate_hz // _KEPT_HZ))
        self._step_ms = 1e3 * self._step / self._rate_hz
        blocks = np.arange(math.floor(BASELINE_MS[0] / self._step_ms), math.ceil(_END_MS / self._step_ms) + 1)
        self._first = int(blocks[0]) * self._step - self._step // 2
        self._length = len(blocks) * self._step
        self.times_ms = 1e3 * block_means(self._first + np.arange(self._length)[:, None], self._step)[:, 0]
        self.times_ms /= self._rate_hz
        self._before = self.times_ms < BASELINE_MS[1]
        self._fit = np.linalg.pinv(_terms(self.times_ms[self._before]))

    def is_recorded(self, session: Session, trial: Trial) -> bool:
        return self._lead(trial) * self._step <= self._start(trial) <= session.samples - self._length

    def epoch(self, session: Session, trial: Trial) -> Array:
        """`(channels, times)`, less the offset and the hum that the baseline shows.

        Pulses at a fixed interval can be locked to the mains, whose hum would then survive the average.
        """
        start, lead = self._start(trial), self._lead(trial)
        samples = session.read(start - lead * self._step, start + self._length)
        data = block_means(samples[:, self._eeg].astype(float), self._step).T
        data = np.where(np.isfinite(data), data, np.nan)
        weights = data[:, np.flatnonzero(self._before)] @ self._fit  # before a pattern's first pulse
        # The slope is fitted so that it does not pass for hum. Carried on past the pulse it would add noise.
        return np.asarray(
            data[:, lead:] - weights[:, :-1] @ _terms(self.times_ms + lead * self._step_ms)[:-1], np.float32
        )

    def is_cut(self, cut_ms: tuple[float, float]) -> Array:
        """Whether each time holds a sample of that stretch."""
        margin_ms = 1e3 * (self._step - 1) / 2 / self._rate_hz + 1e-6
        return np.asarray((self.times_ms >= cut_ms[0] - margin_ms) & (self.times_ms <= cut_ms[1] + margin_ms))

    def smoothed(self, data: Array, cut_ms: tuple[float, float]) -> Array:
        """NaN within the cut. Each side is smoothed alone, so that nothing of the artefact spreads."""
        cut, result = self.is_cut(cut_ms), np.full_like(data, np.nan)
        for side in (~cut & (self.times_ms < 0), ~cut & (self.times_ms >= 0)):
            if side.any():
                result[..., side] = gaussian_filter1d(data[..., side], _SMOOTH_MS / self._step_ms, mode="nearest")
        return result

    def reference_rows(self, session: Session, reference: str) -> list[int]:
        """Of the channels whose mean is subtracted."""
        if reference == RECORDED:
            return []
        if reference == AVERAGE:
            return [row for row, label in enumerate(self.labels) if label not in session.bad_channels]
        columns = [session.stream.index(name.strip(), "the reference") for name in reference.split(",")]
        for label in (session.stream.channels[column] for column in columns):
            if label not in self.labels or label in session.bad_channels:
                raise InputError(f"the reference: {standard_name(label)} is not a good EEG channel")
        return sorted({self._eeg.index(column) for column in columns})

    def referenced(self, session: Session, data: Array, reference: str) -> Array:
        """`(..., channels, times)`, with NaN in the bad channels."""
        rows = self.reference_rows(session, reference)
        data = np.where([[label in session.bad_channels] for label in self.labels], np.nan, data)
        return data - mean_of_known(data[..., rows, :], axis=-2)[..., None, :] if rows else data

    def _start(self, trial: Trial) -> int:
        return round(trial.onset * self._rate_hz) + self._first

    def _lead(self, trial: Trial) -> int:
        return math.ceil(1e3 * _lead_s(trial) / self._step_ms)


def _terms(times_ms: Array) -> Array:
    """An offset, the hum at 50 and 60 Hz, and a slope."""
    cycles = 2e-3 * np.pi * np.outer([50, 60], times_ms)
    return np.vstack([np.ones(len(times_ms)), np.sin(cycles), np.cos(cycles), times_ms + 110])


def mean_of_known(data: Array, axis: int = 0) -> Array:
    """NaN, with no warning, where nothing is known."""
    count = np.isfinite(data).sum(axis=axis)
    return np.asarray(np.nansum(data, axis=axis) / np.where(count, count, np.nan), data.dtype)

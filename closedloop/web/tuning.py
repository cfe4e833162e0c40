"""What an operator reads while tuning a TEP: for each target, the size of the average and what dominates it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.core.errors import InputError
from closedloop.core.records import Trial
from closedloop.core.target import PARAMETERS, Target
from closedloop.dsp import head
from closedloop.measures.tep.settings import TepSettings
from closedloop.report.evoked import stage_of
from closedloop.report.responses import nearest_first
from closedloop.session.reader import Session
from closedloop.web import tuning_numbers as numbers
from closedloop.web.tuning_trials import (
    AVERAGE,
    LONGEST_CUT_MS,
    Choice,
    Cutter,
    around_the_pattern,
    mean_of_known,
    runs,
)
from closedloop.wording import describe_target

BLIND = "the session is blind, and a TEP could give a condition away"
_VERTEX_COSINE = 0.85  # within about 30° of Cz


@dataclass(frozen=True)
class TepReading:
    """The average of the trials that followed one another at one target."""

    stage: int
    """The number of the stage, from 1."""
    condition: str
    """The name of the trials' condition, if the stage has conditions."""
    target: Target
    """The target of the trials."""
    unit: str
    """The unit of the target's intensity."""
    trials: int
    """The number of trials in the average."""
    left_out: int
    """The number of real pulses at this target that were not accepted."""
    channel: str
    """The label of the channel in which the size is measured."""
    cut_ms: tuple[float, float]
    """The stretch around the pulse that is left out."""
    window_ms: tuple[float, float]
    """The stretch in which the size is measured. It is 15 to 50 ms, and begins later if the cut ends later."""
    peak_to_peak_uv: float | None
    """The size of the average, or `None` with fewer than five trials. It is corrected for noise, so it can be
    negative."""
    standard_error_uv: float | None
    """The standard error of that size."""
    findings: dict[str, str]
    """A sentence for each of `decay`, `muscle` and `vertex` that dominates."""
    labels: list[str] = field(repr=False)
    """The label of each row of `mean_uv`."""
    times_ms: Array = field(repr=False, compare=False)
    """The time of each column of `mean_uv`, from the pulse."""
    mean_uv: Array = field(repr=False, compare=False)
    """The average, of shape `(labels, times)`. It is NaN within the cut and in bad channels."""
    take: int = 1
    """This is 1, or 2 once the operator has repeated the stage, and so on."""

    @property
    def title(self) -> str:
        """The take, the condition and the target, as text."""
        take = f"take {self.take}" * (self.take > 1)
        return ", ".join(filter(None, [take, self.condition, describe_target(self.target, self.unit)]))

    @property
    def size(self) -> str:
        """The size and its standard error, as text."""
        if self.peak_to_peak_uv is None:
            return f"needs {numbers.FEWEST_TRIALS} trials"
        return f"{self.peak_to_peak_uv:.1f} ± {self.standard_error_uv:.1f} µV"

    @property
    def basis(self) -> str:
        """The channel, the window and the number of trials, as text."""
        count = f"{self.trials} trial{'s' * (self.trials != 1)}" + f", {self.left_out} left out" * bool(self.left_out)
        return f"{standard_name(self.channel)}, {self.window_ms[0]:g}–{self.window_ms[1]:g} ms, {count}"

    @property
    def words(self) -> list[str]:
        """The findings as sentences, and one more if the size could be noise."""
        size, error = self.peak_to_peak_uv, self.standard_error_uv
        doubt = size is not None and error is not None and size <= 2 * error
        return [*self.findings.values(), *["The early response cannot be told from noise."] * doubt]

    def __str__(self) -> str:
        return "\n  ".join([f"stage {self.stage}, {self.title}: {self.size} ({self.basis})", *self.words])


def read_teps(
    session: Session, *, reference: str = AVERAGE, cut_ms: tuple[float, float] | None = None, last: int | None = None
) -> list[TepReading]:
    """Measure the average TEP at each target, as `closedloop console tep` does.

    Trials that followed one another at the same target are averaged together. The size of the average is its
    peak-to-peak amplitude from 15 to 50 ms after the pulse, in the good channel that is nearest to `tep.channel`,
    or to the coil if the stage measures no TEP.

    Args:
        session: A stored session from `load_session`, or a running one from `live_session`.
        reference: `"average"` for the average reference, `"recorded"` for the amplifier's own, or channel names
            with commas between them, such as `"TP9,TP10"`.
        cut_ms: The start and the end of the stretch around the pulse that is left out, in milliseconds from the
            pulse. The default is the stage's `tep.bridge_s`.
        last: Return only this many of the newest readings. The default is all of them.

    Returns:
        One reading for each run of trials at one target, with the newest last. Printing a reading gives its summary.
        It has the `target`, the number of `trials` in the average, `peak_to_peak_uv` and its `standard_error_uv`
        (both None with fewer than five trials), and `findings`, which holds a sentence for each artefact that
        dominates. The average itself is `mean_uv`, with one row for each of `labels` and one column for each of
        `times_ms`.

    Raises:
        InputError: The session is blind, a reference channel does not exist, no good channel is left, or `cut_ms` or
            `last` is out of range.
    """
    if session.header.settings.blind:
        raise InputError(BLIND)
    if last is not None and last < 1:
        raise InputError("last must be at least 1")
    cutter, choice = Cutter(session), Choice(reference, cut_ms)
    cutter.reference_rows(session, reference)
    recorded = [[trial for trial in run if cutter.is_recorded(session, trial)] for run in runs(session)]
    chosen = [run for run in recorded if run][-(last or 0) :]
    return [read_run(session, cutter, run, lambda trial: cutter.epoch(session, trial), choice) for run in chosen]


def cut_of(session: Session, trial: Trial, choice: Choice) -> tuple[float, float]:
    start_ms, end_ms = (round(1e3 * each, 3) for each in stage_of(trial, session.stages).table(TepSettings).bridge_s)
    return choice.cut_ms or (min(max(start_ms, LONGEST_CUT_MS[0]), 0), min(max(end_ms, 0), LONGEST_CUT_MS[1]))


def read_run(
    session: Session, cutter: Cutter, run: list[Trial], epoch_of: Callable[[Trial], Array], choice: Choice
) -> TepReading:
    cut_ms = around_the_pattern(run[-1], cut_of(session, run[-1], choice))
    row = _measured_row(session, cutter, run[-1], choice)
    epochs, accepted = np.array([epoch_of(trial) for trial in run]), np.array([trial.accepted for trial in run])
    trials = cutter.referenced(session, epochs[accepted], choice.reference)
    window_ms = max(numbers.EARLY_MS[0], cut_ms[1]), numbers.EARLY_MS[1]
    early = cutter.smoothed(trials[:, row], cut_ms)[
        :, numbers.within(cutter.times_ms, window_ms) & ~cutter.is_cut(cut_ms)
    ]
    early = early[np.isfinite(early).all(axis=1)].astype(float)
    size, error = numbers.peak_to_peak(early) if len(early) >= numbers.FEWEST_TRIALS else (None, None)
    # A large artefact gets every trial rejected, which is when the operator most needs to hear of it.
    judged = epochs[accepted] if accepted.any() else epochs
    return TepReading(
        stage=run[-1].stage,
        take=run[-1].take,
        condition=run[-1].condition,
        target=Target(**{name: getattr(run[-1], name) for name in PARAMETERS}),
        unit=session.header.device.intensity_unit,
        trials=len(trials),
        left_out=len(run) - len(trials),
        channel=cutter.labels[row],
        cut_ms=cut_ms,
        window_ms=window_ms,
        peak_to_peak_uv=size,
        standard_error_uv=error,
        findings=_findings(cutter, cutter.referenced(session, judged, AVERAGE), cut_ms, size or 0.0),
        labels=cutter.labels,
        times_ms=cutter.times_ms,
        mean_uv=cutter.smoothed(mean_of_known(trials), cut_ms),
    )


def _measured_row(session: Session, cutter: Cutter, trial: Trial, choice: Choice) -> int:
    """The nearest good channel that is not itself the reference."""
    stage, reference = stage_of(trial, session.stages), cutter.reference_rows(session, choice.reference)
    rows = nearest_first(cutter.labels, stage.table(TepSettings).channel if "tep" in stage.measure else stage.site)
    usable = [row for row in rows if cutter.labels[row] not in session.bad_channels and [row] != reference]
    if not usable:
        raise InputError("no good EEG channel is left to measure against the reference")
    return usable[0]


def _findings(cutter: Cutter, trials: Array, cut_ms: tuple[float, float], early_uv: float) -> dict[str, str]:
    kept, found = ~cutter.is_cut(cut_ms), {}
    mean, times_ms = np.nan_to_num(mean_of_known(trials))[:, kept].astype(float), cutter.times_ms[kept]

    def worst(sizes_uv: Array) -> str:
        return f"{sizes_uv.max():.0f} µV in {standard_name(cutter.labels[sizes_uv.argmax()])}"

    if (decay := numbers.decay_uv(mean, times_ms)).any():
        found["decay"] = f"Decay dominates: {worst(decay)}. Lower that electrode's impedance, or turn its lead."
    if (muscle := numbers.muscle_uv(mean, times_ms)).any():
        found["muscle"] = f"Muscle dominates: {worst(muscle)}. Turn the coil, or move it towards the midline."
    near = [row for row in nearest_first(cutter.labels, "Cz") if _is_at_vertex(cutter.labels[row]) and mean[row].any()]
    if near and (vertex := numbers.vertex_uv(trials[:, near[0]], cutter.times_ms, early_uv)):
        size = f"{vertex:.0f} µV in {standard_name(cutter.labels[near[0]])}"
        found["vertex"] = f"A vertex N100-P200 dominates: {size}. Check the noise masking."
    return found


def _is_at_vertex(label: str) -> bool:
    return head.has_position(label) and float(np.dot(*head.directions(["Cz", label]))) > _VERTEX_COSINE

"""Records as lines of text for people."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from closedloop.core.patterns import timing_in_words
from closedloop.core.records import Best, Event, Summary, Threshold, Trial
from closedloop.core.rest import CalibrationReport
from closedloop.core.status import Count, Dose, Health, Status
from closedloop.core.target import Target
from closedloop.response_wording import all_takes, describe_stages, stage_name

EARLY_ENDINGS = {
    "no_target": "stopped early, with no target",
    "over_limit": "stopped early, before a dose over the limits",
}
"""The stop reasons of a session whose own results ruled out a later stage."""
PLUGIN_COLUMNS = ("gate_", "planner_", "measure_")
"""How the columns of a lab's own components begin."""


@dataclass(frozen=True)
class Units:
    """What a trial's numbers are in. A trial does not say so itself."""

    intensity: str = ""
    responses: Mapping[int, str] = field(default_factory=dict)
    """By the stage's number."""

    @classmethod
    def of(cls, status: Status) -> "Units":
        return cls(status.dose.unit if status.dose else "", status.response_units)


@dataclass(frozen=True)
class Finding:
    """One number of a result, to be shown large."""

    label: str
    value: str
    interval: str
    """The 90% interval, or an empty string."""
    reliable: bool


_NO_UNITS = Units()
_STATE_NAMES = {"erd_condition": "ERD "}  # its `20%` would not say what it is a share of
_LABELS = {"x_mm": "to the right", "y_mm": "to the front"}


def printable(text: str) -> str:
    """Without the control characters that a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def describe(record: Trial | Event, units: Units = _NO_UNITS) -> str:
    if isinstance(record, Event):
        return printable(f"{record.onset:7.1f} s  {record.kind}: {record.text}")
    target = describe_target(record, units.intensity)
    what = f"trial {record.attempt} ({given})" if (given := describe_pattern(record)) else f"pulse {record.attempt}"
    return printable(f"{record.onset:7.1f} s  {what} at {target}: {outcome(record, units)}")


def describe_pattern(trial: Trial) -> str:
    """An empty string for a single pulse."""
    timing = timing_in_words(trial.pattern.offsets_s) if trial.pattern else ""
    nerve = "" if trial.nerve_s is None else f"nerve at {1e3 * trial.nerve_s:g} ms"
    return ", ".join(filter(None, [timing, nerve]))


def outcome(trial: Trial, units: Units = _NO_UNITS) -> str:
    if trial.accepted:
        unit = units.responses.get(trial.stage, "")
        words = ["delivered" if trial.response is None else f"{trial.response:.2f} {unit}".strip(), trial.condition]
        # A gate's state is a word.
        words += [
            _STATE_NAMES.get(key, "") + value
            for key, value in trial.values.items()
            if isinstance(value, str) and value and key != "hidden"
        ]
        words += ["sham" * bool(trial.values.get("sham"))]
        words += [] if trial.phase_deg is None else [f"phase {trial.phase_deg:.0f}°"]
        words += [
            f"{key.partition('_')[2]} {value:.3g}"
            for key, value in trial.values.items()
            if key.startswith(PLUGIN_COLUMNS) and isinstance(value, float)
        ]
    else:
        words = ["not used" if trial.status == "delivered" else trial.status, trial.condition, trial.reason]
    return ", ".join(filter(None, words))


def describe_calibration(report: CalibrationReport) -> str:
    if report.rhythm is None:
        return ""
    rhythm = f"peak at {report.rhythm.peak_hz:.1f} Hz, SNR {report.rhythm.snr_db:.1f} dB"
    return f"{rhythm}; expect a phase error of {report.phase_error_deg:.0f}°"


def describe_health(signal: Health) -> str:
    if signal.problem:
        return f"EEG: {signal.problem}"
    level = "" if signal.rms_uv is None else f", {signal.rms_uv:.1f} µV"
    bad = f", bad: {' '.join(signal.bad_channels)}" if signal.bad_channels else ""
    shape = f"{signal.channels} channels at {signal.rate_hz:.1f} Hz"
    return f"EEG ok: {shape}{level}, {signal.gaps} gaps{bad} ({signal.stream})"


def describe_count(count: Count) -> str:
    counted = "trials" if count.of_trials else "pulses"
    if not count.most:
        return f"{count.pulses} {counted}"
    return f"{count.pulses} of {'at most ' * (count.fewest < count.most)}{count.most} {counted}"


def describe_state(status: Status) -> str:
    """Of the stage, which the session's end need not have let finish."""
    return f"cut off at {status.progress:.0%}" if status.cut_off else status.state


def describe_dose(dose: Dose) -> list[str]:
    """The next pulse's, the highest that may follow, and each pattern that is still to come."""
    if dose.next is None and dose.highest is None:
        return ["next dose: no pulse is left"]
    next_dose = "hidden (blind)" if dose.next_hidden else _intensity(dose.next, dose.unit, dose.next_percent_mt)
    highest = _intensity(dose.highest, dose.unit, dose.highest_percent_mt)
    lines = [f"next dose: {next_dose}", f"highest dose: {highest}", *(f"pattern: {words}" for words in dose.patterns)]
    return [printable(line) for line in lines]


def _intensity(value: float | None, unit: str, percent_mt: float | None) -> str:
    if value is None:
        return "not known yet"
    share = "no motor threshold known" if percent_mt is None else f"{round(percent_mt, 1):g}% of motor threshold"
    return f"{value:.4g} {unit} ({share})"


def describe_target(target: Target, unit: str = "") -> str:
    place = f", x {target.x_mm:.0f} mm, y {target.y_mm:.0f} mm" if target.x_mm or target.y_mm else ""
    where = "a hidden place" if is_hidden(target, "x_mm") else f"{target.orientation_deg:.0f}°{place}"
    intensity = "hidden" if is_hidden(target, "intensity") else f"{target.intensity:.4g} {unit}".strip()
    return f"{where}, intensity {intensity}"


def is_hidden(target: Target, parameter: str) -> bool:
    """Whether a blind session has left this out of a trial, which then holds 0 in its place."""
    return isinstance(target, Trial) and parameter in str(target.values.get("hidden", "")).split()


def describe_best(best: Best, unit: str = "") -> str:
    parts = [_estimate(name, getattr(best, name), best.intervals.get(name), unit) for name in best.searched]
    doubt = f"UNRELIABLE ({best.doubt}): " if best.doubt else "UNRELIABLE: "
    return ("" if best.reliable else doubt) + "; ".join(parts)


def describe_threshold(threshold: Threshold, unit: str = "") -> str:
    text = _estimate("intensity", threshold.intensity, threshold.interval, unit)
    doubt = "" if threshold.reliable else f"UNRELIABLE ({threshold.doubt}): "
    return f"{'active ' * threshold.active}motor threshold: {doubt}{text}"


def findings(best: Best | None, threshold: Threshold | None, unit: str) -> list[Finding]:
    """`unit` is the intensities'."""
    found = []
    for name in best.searched if best else ():
        if best and (value := getattr(best, name)) is not None:
            label = _LABELS.get(name, name.partition("_")[0])
            found.append(Finding(label, *_numbers(name, value, best.intervals.get(name), unit), best.reliable))
    if threshold:
        numbers = _numbers("intensity", threshold.intensity, threshold.interval, unit)
        found.append(Finding(f"{'active ' * threshold.active}motor threshold", *numbers, threshold.reliable))
    return found


def doubts(best: Best | None, threshold: Threshold | None) -> list[str]:
    results = {"estimate": best, "threshold": threshold}
    return [
        f"UNRELIABLE {name}{f': {each.doubt}' if each.doubt else ''}"
        for name, each in results.items()
        if each and not each.reliable
    ]


def _numbers(name: str, value: float, interval: tuple[float, float] | None, unit: str) -> tuple[str, str]:
    if name.endswith("_deg"):
        return f"{value:.1f}°", _arc(*interval) if interval else ""
    span = f"{interval[0]:.1f} to {interval[1]:.1f}" if interval else ""
    return f"{value:.1f} {name.partition('_')[2] or unit}".strip(), span


def _arc(from_deg: float, to_deg: float) -> str:
    if to_deg - from_deg >= 359:
        return "any angle"
    first, last = round(from_deg) % 360, round(to_deg) % 360
    return f"{first}° through 0° to {last}°" if 0 < last < first else f"{first}° to {last}°"


def _estimate(name: str, value: float | None, interval: tuple[float, float] | None, unit: str = "") -> str:
    label = name.partition("_")[0]
    if value is None:
        return f"{label} unknown"
    text, span = _numbers(name, value, interval, unit)
    return f"{label} {text} (90% interval {span})" if span else f"{label} {text}"


def describe_ending(summary: Summary) -> str:
    reason = EARLY_ENDINGS.get(summary.stop_reason, summary.stop_reason)
    return reason + (f" ({summary.detail})" if summary.detail else "")


def _earlier_results(summary: Summary, unit: str) -> list[str]:
    """Those that a later stage's have replaced as the session's."""
    lines, names = [], {(stage.number, stage.take): stage_name(stage) for stage in all_takes(summary)}
    for result in summary.results:
        name = names.get((result.stage, result.take), f"stage {result.stage}")
        if result.best and result.best != summary.best:
            lines.append(f"{name} found {describe_best(result.best, unit)}")
        if result.threshold and result.threshold != summary.threshold:
            lines.append(f"{name}, {describe_threshold(result.threshold, unit)}")
        if result.map and result.map != summary.map:
            lines.append(f"{name}, map: maxima at {' and '.join(f'{angle:.0f}°' for angle in result.map.maxima_deg)}")
    return lines


def describe_summary(summary: Summary, unit: str = "", *, responses: bool = True) -> list[str]:
    """`unit` is that of the intensities, which a summary does not hold."""
    ending = describe_ending(summary)
    lines = [f"{summary.pulses} pulses, {summary.accepted} trials accepted, in {summary.duration_s:.0f} s: {ending}"]
    lines += _earlier_results(summary, unit)
    if summary.best:
        lines.append(f"found {describe_best(summary.best, unit)}")
    if summary.best and (other := summary.best.opposite):
        place = _estimate("orientation_deg", other.orientation_deg, other.interval_deg)
        lines.append(f"opposite maximum: {place}, the higher with probability {other.probability:.2f}")
    if summary.threshold:
        lines.append(describe_threshold(summary.threshold, unit))
    lines += [curve.describe() for curve in summary.recruitment]
    if summary.map:
        snr = "unknown" if summary.map.snr is None else f"{summary.map.snr:.2f}"
        lines.append(f"map: maxima at {' and '.join(f'{angle:.0f}°' for angle in summary.map.maxima_deg)}, SNR {snr}")
    for hit in summary.phase:
        error = "" if hit.mean_error_deg is None else f", mean error {hit.mean_error_deg:.0f}°"
        lines.append(
            f"phase {hit.condition}: {hit.pulses} trials hit {hit.mean_deg:.0f}°, locking {hit.locking:.2f}{error}"
        )
    if summary.missed_cues:
        lines.append(f"{summary.missed_cues} cues got no pulse")
    return [printable(line) for line in lines + (describe_stages(summary) if responses else [])]

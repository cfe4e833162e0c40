"""Records as lines of text for people."""

from closedloop.core.records import Best, Event, Summary, Trial
from closedloop.core.rest import CalibrationReport
from closedloop.core.target import Target, wrap_deg


def printable(text: str) -> str:
    """Without the control characters that a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def describe(record: Trial | Event) -> str:
    if isinstance(record, Event):
        return printable(f"{record.onset:7.1f} s  {record.kind}: {record.text}")
    return printable(
        f"{record.onset:7.1f} s  pulse {record.attempt} at {record.orientation_deg:.0f}°: {outcome(record)}"
    )


def outcome(trial: Trial) -> str:
    if trial.accepted:
        states = [trial.values.get(key) for key in ("network_state", "power_state", "erd_condition")]
        states += [trial.values.get("sham") and "sham", trial.phase_deg is not None and f"phase {trial.phase_deg:.0f}°"]
        return ", ".join(
            ["delivered" if trial.response is None else f"{trial.response:.2f}", *map(str, filter(None, states))]
        )
    return f"{'not used' if trial.status == 'delivered' else trial.status}, {trial.reason}"


def describe_calibration(report: CalibrationReport) -> str:
    if report.rhythm is None:
        return ""
    rhythm = f"peak at {report.rhythm.peak_hz:.1f} Hz, SNR {report.rhythm.snr_db:.1f} dB"
    return f"{rhythm}; expect a phase error of {report.phase_error_deg:.0f}°"


def describe_best(best: Best) -> str:
    text = f"{best.orientation_deg:.1f}°"
    if best.interval_deg:
        low_deg, high_deg = best.interval_deg
        text += f" (90% interval {low_deg % 360:.0f}° to {high_deg % 360:.0f}°)"
    return text if best.reliable else f"{text}, UNRELIABLE"


def describe_summary(summary: Summary, truth: Target | None = None) -> list[str]:
    ending = summary.stop_reason + (f" ({summary.detail})" if summary.detail else "")
    lines = [f"{summary.pulses} pulses, {summary.accepted} accepted, in {summary.duration_s:.0f} s: {ending}"]
    if summary.best:
        lines.append(f"found orientation: {describe_best(summary.best)}")
    if summary.map:
        snr = "unknown" if summary.map.snr is None else f"{summary.map.snr:.2f}"
        lines.append(f"map: maxima at {' and '.join(f'{angle:.0f}°' for angle in summary.map.maxima_deg)}, SNR {snr}")
    for hit in summary.phase:
        error = "" if hit.mean_error_deg is None else f", mean error {hit.mean_error_deg:.0f}°"
        lines.append(
            f"phase {hit.condition}: {hit.pulses} pulses hit {hit.mean_deg:.0f}°, locking {hit.locking:.2f}{error}"
        )
    if summary.missed_cues:
        lines.append(f"{summary.missed_cues} cues got no pulse")
    if truth and (summary.best or summary.map):
        lines.append(_describe_truth(truth, summary.best))
    return [printable(line) for line in lines]


def _describe_truth(truth: Target, best: Best | None) -> str:
    opposite_deg = (truth.orientation_deg + 180) % 360
    text = f"true orientation: {truth.orientation_deg:.1f}°, with a second maximum at {opposite_deg:.1f}°"
    if best is None:
        return text
    return f"{text}; error to the nearer: {abs(wrap_deg(2 * (best.orientation_deg - truth.orientation_deg))) / 2:.1f}°"

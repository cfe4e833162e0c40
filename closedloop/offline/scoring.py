"""How far a simulated session's estimates lie from the subject's truth, in numbers and in words."""

import math

from closedloop.core.records import Summary
from closedloop.core.target import Target, wrap_deg
from closedloop.planners.search.settings import SearchSettings
from closedloop.protocol.config import Config
from closedloop.protocol.registry import planner_of
from closedloop.protocol.resolve import resolve


def search_settings(summary: Summary, config: Config) -> SearchSettings:
    """Those of the search that made the summary's estimate: the last that gave a pulse."""
    reached = {stage.number for stage in summary.stages if stage.pulses}
    searches = [stage for stage in resolve(config) if stage.number in reached and planner_of(stage).finds == "place"]
    return searches[-1].table(SearchSettings) if searches else config.search


def misses(summary: Summary, truth: Target, search: SearchSettings) -> dict[str, float]:
    """The truth is the place and orientation of the largest response, with the motor threshold as its intensity."""
    best, found = summary.best if search.goal != "minimise" else None, {}
    if best and "orientation_deg" in best.searched:
        turns = 2 if search.either_way else 1
        found["error_deg"] = abs(wrap_deg(turns * (best.orientation_deg - truth.orientation_deg))) / turns
    if best and (places := [name for name in best.searched if name.endswith("_mm")]):
        found["error_mm"] = math.hypot(*(getattr(best, name) - getattr(truth, name) for name in places))
    if summary.threshold and not summary.threshold.active:  # the truth is the resting one
        found["threshold_error_percent"] = 100 * abs(summary.threshold.intensity / truth.intensity - 1)
    return found


def describe_truth(summary: Summary, truth: Target, search: SearchSettings) -> list[str]:
    errors, lines = misses(summary, truth, search), []
    if summary.map or "error_deg" in errors:
        text = f"true orientation: {truth.orientation_deg:.1f}°"
        if search.either_way:
            text += f", with a second maximum at {(truth.orientation_deg + 180) % 360:.1f}°"
        if "error_deg" in errors:
            text += f"; error{' to the nearer' * search.either_way}: {errors['error_deg']:.1f}°"
        lines.append(text)
    if "error_mm" in errors:
        lines.append(f"true place: x {truth.x_mm:.1f} mm, y {truth.y_mm:.1f} mm; error: {errors['error_mm']:.1f} mm")
    if summary.threshold and not summary.threshold.active:
        lines.append(f"true motor threshold: {truth.intensity:.1f}; error: {errors['threshold_error_percent']:.1f}%")
    return lines

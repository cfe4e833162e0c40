"""Pieces of the components' sentences."""

from collections.abc import Sequence

from closedloop.core.patterns import timing_in_words
from closedloop.stages.resolved import ResolvedStage


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def in_ms(span_s: tuple[float, float]) -> str:
    return f"{1e3 * span_s[0]:g} to {1e3 * span_s[1]:g} ms"


def in_hz(band_hz: tuple[float, float]) -> str:
    return f"{band_hz[0]:g}–{band_hz[1]:g} Hz"


def span(low: float, high: float) -> str:
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def pattern_in_words(stage: ResolvedStage, unit: str = "") -> str:
    """What one of its trials gives, if that is more than a single pulse; else an empty string."""
    settings, percents = stage.pattern, stage.pattern_percents_mt
    if settings.pulses == 1 and settings.nerve_s is None:
        return ""
    doses = percents or tuple(filter(None, settings.each("intensity")))
    numbers = listed([f"{dose:g}" for dose in doses]) if 1 < len(set(doses)) <= len(doses) <= 5 else ""
    words = timing_in_words(settings.offsets_s)
    if doses:
        words += f", at {numbers or span(min(doses), max(doses))}{'% of motor threshold' if percents else f' {unit}'}"
    if settings.nerve_s is not None:
        when = f"{abs(1e3 * settings.nerve_s):g} ms {'before' if settings.nerve_s < 0 else 'after'}"
        words = f"{words.rstrip()}, with a nerve stimulus {when} the {'test ' * (settings.pulses > 1)}pulse"
    return words.rstrip()

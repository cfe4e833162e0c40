"""Pieces of the components' sentences."""

from collections.abc import Sequence


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def in_ms(span_s: tuple[float, float]) -> str:
    return f"{1e3 * span_s[0]:g} to {1e3 * span_s[1]:g} ms"


def in_hz(band_hz: tuple[float, float]) -> str:
    return f"{band_hz[0]:g}–{band_hz[1]:g} Hz"


def span(low: float, high: float) -> str:
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"

"""What a marker stream's samples mean."""

import math
from typing import Any


def marker_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return value if isinstance(value, str) else f"{value:.10g}"


class HeldMarkers:
    """Some apps send an empty text with every sample, and some repeat a trigger for as long as it is held."""

    def __init__(self, hold_s: float) -> None:
        self._hold_s, self._last_s, self._last = hold_s, -math.inf, ""

    def is_new(self, stamp_s: float, text: str) -> bool:
        if not text or not math.isfinite(stamp_s):
            return False
        held = text == self._last and 0 <= stamp_s - self._last_s < self._hold_s
        self._last_s, self._last = stamp_s, text
        return not held

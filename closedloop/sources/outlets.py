"""What the daemon publishes on LSL. An outlet with no name publishes nothing."""

import os
from collections.abc import Callable
from typing import Any

import pylsl

from closedloop.core.errors import ClosedLoopError


def feedback_outlet(name: str) -> Callable[[float], None]:
    """A function that publishes an ERD value."""
    if not name:
        return lambda value: None
    outlet = _outlet(name, "Feedback", "float32", "ERD", "percent")
    return lambda value: outlet.push_sample([value])


def marker_outlet(name: str) -> Callable[[str, float], None]:
    """A function that publishes a text with its time."""
    if not name:
        return lambda text, at_s: None
    outlet = _outlet(name, "Markers", "string", "event", "JSON")
    return lambda text, at_s: outlet.push_sample([text], at_s)


def _outlet(name: str, kind: str, number_format: str, label: str, unit: str) -> Any:
    info = pylsl.StreamInfo(name, kind, 1, pylsl.IRREGULAR_RATE, number_format, f"{name}-{os.getpid()}")
    info.set_channel_labels([label])
    info.set_channel_units(unit)
    return open_outlet(info)


def open_outlet(info: Any, **options: int) -> Any:
    try:
        return pylsl.StreamOutlet(info, **options)
    except RuntimeError:
        raise ClosedLoopError(
            f"cannot publish the LSL stream {info.name()!r}; are all of LSL's ports in use?"
        ) from None

"""Arrays that a caller gives."""

from typing import Any

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError


def numbers(values: Any, name: str, *shapes: str) -> Array:
    """As floats, with one of the `shapes`, such as `"regions, times"`."""
    try:
        array = np.asarray(values)
        array = array if array.dtype.kind == "f" else array.astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a regular array of real numbers") from None
    if array.ndim not in [shape.count(",") + 1 for shape in shapes] or not array.size:
        raise InputError(f"{name} has the shape {array.shape}, not {' or '.join(f'({shape})' for shape in shapes)}")
    if not np.isfinite(array).all():
        first = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise InputError(f"{name} holds NaN or infinite values, the first at {first}")
    return array


def as_trials(values: Any, name: str) -> Array:
    array = numbers(values, name, "channels, times", "trials, channels, times")
    return array.reshape(-1, *array.shape[-2:])


def check_band(band_hz: tuple[float, float], rate_hz: float) -> None:
    if not (rate_hz > 0 and 0 <= band_hz[0] <= band_hz[1] <= rate_hz / 2):
        raise InputError(
            f"the band {band_hz[0]:g} to {band_hz[1]:g} Hz must rise, and end below half of {rate_hz:g} Hz"
        )

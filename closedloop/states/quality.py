"""Is this resting EEG usable, and which channels are not?"""

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.errors import InputError

_PLAUSIBLE_UV = (0.02, 2000.0)
_MOST_INVALID = 0.2


def spread_uv(samples: Array, rate_hz: float) -> Array:
    """Each channel's typical SD over a quarter of a second, which offsets, drift and blinks hardly move."""
    length = min(len(samples), max(2, round(rate_hz / 4)))
    pieces = samples[: len(samples) // length * length].reshape(-1, length, samples.shape[1])
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(np.median(np.nan_to_num(pieces.std(axis=1, dtype=float)), axis=0))


def dead_channels(samples: Array, stream: Stream) -> dict[int, str]:
    """EEG channels of `(samples, channels)` that are flat or not numbers. Refuses an implausible scale."""
    eeg = stream.of_kind("eeg")
    spread = spread_uv(samples, stream.rate_hz)
    invalid = 1 - np.isfinite(samples).mean(axis=0)
    live = [index for index in eeg if spread[index] > 0]
    typical_uv = float(np.median(spread[live])) if live else 0.0
    if live and not _PLAUSIBLE_UV[0] <= typical_uv <= _PLAUSIBLE_UV[1]:
        raise InputError(
            f"the EEG of {stream.name!r} varies by {typical_uv:.3g} µV, which no scalp does; "
            "set eeg.unit to the unit that the amplifier really sends"
        )
    flat = {index: "flat" for index in eeg if spread[index] <= 1e-3 * typical_uv}
    return flat | {index: "not a number" for index in eeg if invalid[index] > _MOST_INVALID}
